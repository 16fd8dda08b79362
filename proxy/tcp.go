package proxy

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"runtime/debug"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// serveTCP passes a TCP listener's connection to its backend. Quotas and
// observers see it as the request "CONNECT /NAME", which no HTTP client can make.
func (p *Proxy) serveTCP(ctx context.Context, conn net.Conn, secure *tls.ConnectionState, l *settings.Listener) {
	x := &exchange{proxy: p, listener: l, tables: p.tables.Load(), w: noResponse{}}
	x.Start = x.now()
	x.Path = "/" + l.Name
	x.Request = (&http.Request{
		Method: http.MethodConnect, URL: &url.URL{Path: x.Path}, RequestURI: x.Path, Proto: "TCP",
		Header: http.Header{}, Body: http.NoBody, RemoteAddr: conn.RemoteAddr().String(), TLS: secure,
	}).WithContext(ctx)
	x.route = &compiledRoute{Route: &policy.Route{Name: l.Name, Namespace: l.Namespace, Backend: l.Backend}}
	x.Route = x.route.Route
	x.findAddress()

	inFlight := p.inFlight.Add(1)
	defer x.finishTCP()
	var refused *refusal
	switch {
	case x.tables == nil || (p.config.Ready != nil && !p.config.Ready()):
		refused = notReady
	case inFlight > int64(p.config.MaxConcurrentRequests):
		refused = overloaded
	default:
		refused = x.runTCP(conn)
	}
	if refused != nil {
		x.Ending = refused.ending
		x.Error = refused.message
		x.setStatus(refused.status)
	}
}

func (x *exchange) runTCP(conn net.Conn) *refusal {
	denied := x.filterAddress(x.tables.config.IPFilter)
	if denied == nil {
		denied = x.filterAddress(x.listener.IPFilter)
	}
	if refused := x.admit(denied); refused != nil {
		return refused
	}
	pool := x.proxy.pools.Backend(x.listener.Backend)
	ctx := x.Request.Context()
	if name := x.listener.Namespace; pool == nil || (name != "" && policy.Get[*policy.Namespace](x.tables.view.State, name) == nil) {
		x.logFailure("a TCP listener names a backend or a namespace that does not exist")
		return x.newRefusal(refusal{status: http.StatusNotFound, ending: traffic.NoRoute})
	}
	var server upstream.Conn
	var failure *upstream.Failure
	server, x.backend.Trace, failure = pool.Dial(ctx, addressOf(conn.RemoteAddr()), addressOf(conn.LocalAddr()))
	if failure != nil {
		return x.backendFailed(failure)
	}
	x.Status = http.StatusOK
	t := &splice{client: conn, server: server, idleTimeout: x.listener.TunnelTimeout.Or(defaultTunnelTimeout), allowHalfOpen: true}
	x.Ending = t.run(ctx, nil, nil,
		func(n int64) { x.body.size.Add(n); x.spend(quota.BytesIn, n) },
		func(n int64) { x.BytesOut += n; x.spend(quota.BytesOut, n) },
	)
	return nil
}

// finishTCP must be deferred.
func (x *exchange) finishTCP() {
	defer x.proxy.inFlight.Add(-1)
	if cause := recover(); cause != nil {
		x.proxy.logger.Error("a connection caused a panic", "panic", cause, "stack", string(debug.Stack()))
		x.Ending = traffic.Panicked
	}
	x.releaseSlots()
	x.record()
}

// addressOf takes a Unix socket for the loopback address.
func addressOf(address net.Addr) netip.AddrPort {
	if tcp, ok := address.(*net.TCPAddr); ok {
		return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap().WithZone(""), uint16(tcp.Port))
	}
	return netip.AddrPortFrom(loopback, 0)
}

// noResponse stands in for the response that a TCP connection does not have.
type noResponse struct{}

func (noResponse) Header() http.Header       { return nil }
func (noResponse) WriteHeader(int)           {}
func (noResponse) Write([]byte) (int, error) { return 0, http.ErrBodyNotAllowed }
