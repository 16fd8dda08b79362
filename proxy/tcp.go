package proxy

import (
	"cmp"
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
)

// serveTCP decides one connection to a TCP listener, and passes it to the listener's backend.
func (p *Proxy) serveTCP(ctx context.Context, conn net.Conn, secure *tls.ConnectionState, serverName string, listener *settings.Listener) {
	request := describeConnection(ctx, conn.RemoteAddr(), secure, listener)
	request.Host = serverName
	d := &decision{}
	d.begin(p, listener, request)
	defer finishTCP(d)

	d.refused = d.runTCP()
	refused := d.refused
	if refused == nil {
		refused = forwardTCP(d, conn)
	}
	if refused != nil {
		// TCP has no way to send a refusal. The client sees its connection close.
		d.Ending = refused.ending
		d.Error = refused.message
		d.setStatus(refused.status)
	}
}

// finishTCP ends the decision, however the connection ended. It must be deferred.
func finishTCP(d *decision) {
	if cause := recover(); cause != nil {
		d.proxy.logger.Error("a connection caused a panic", "panic", cause, "stack", string(debug.Stack()))
		d.Ending = traffic.Panicked
	}
	d.end()
}

// describeConnection returns the request that quotas and observers see for a TCP connection:
// "CONNECT /NAME", with the listener's name. No HTTP client can make it, since cleanPath refuses CONNECT.
func describeConnection(ctx context.Context, peer net.Addr, secure *tls.ConnectionState, listener *settings.Listener) *http.Request {
	path := "/" + listener.Name
	r := &http.Request{
		Method: http.MethodConnect, URL: &url.URL{Path: path}, RequestURI: path, Proto: "TCP",
		Header: http.Header{}, Body: http.NoBody, RemoteAddr: peer.String(), TLS: secure,
	}
	return r.WithContext(ctx)
}

// useListenerAsRoute gives a TCP connection the path and the route that quotas and observers expect.
func (d *decision) useListenerAsRoute() {
	l := d.listener
	d.Path = d.Request.URL.Path
	d.Route = &policy.Route{Name: l.Name, Namespace: l.Namespace, Backend: l.BackendFor(d.Request.Host)}
	d.route = &compiledRoute{Route: d.Route}
}

var unknownServerName = &refusal{status: http.StatusNotFound, ending: traffic.NoRoute, message: "no backend matches the TLS server name", chargesAddress: true}

// checkServerName denies a connection for which neither sni_backends nor backend names a backend.
func (d *decision) checkServerName() *refusal {
	if d.route.Backend == "" {
		return unknownServerName
	}
	return nil
}

// forwardTCP joins an admitted connection to a server of the listener's backend, and returns when both have closed.
func forwardTCP(d *decision, conn net.Conn) *refusal {
	l := d.listener
	pool := d.proxy.pools.Backend(d.route.Backend)
	if pool == nil || (l.Namespace != "" && policy.Get[*policy.Namespace](d.tables.view.State, l.Namespace) == nil) {
		d.logFailure("a TCP listener names a backend or a namespace that does not exist")
		return d.newRefusal(refusal{status: http.StatusNotFound, ending: traffic.NoRoute})
	}
	ctx := d.Request.Context()
	session := d.proxy.sessions.Begin(tcpSession{d})
	defer session.Finish()
	server, trace, failure := pool.Dial(ctx, session, addressOf(conn.RemoteAddr()), addressOf(conn.LocalAddr()))
	d.recordTrace(&trace)
	if failure != nil {
		return cmp.Or(d.interruption.Load(), d.backendRefusal(failure, trace.Server))
	}
	d.Status = http.StatusOK
	s := &splice{client: conn, server: server, idleTimeout: l.TunnelTimeout.Or(defaultTunnelTimeout), allowHalfOpen: true}
	// Some protocols pause a transfer by not reading, so the default is as long as for silence.
	s.sendTimeout = l.SendTimeout.Or(s.idleTimeout)
	session.OnEnd(s.interrupt)
	d.Ending = d.endingOr(s.run(ctx, nil, nil, d.countBytesIn, d.countBytesOut))
	return nil
}

// addressOf takes a Unix socket for the loopback address.
func addressOf(address net.Addr) netip.AddrPort {
	if tcp, ok := address.(*net.TCPAddr); ok {
		return netip.AddrPortFrom(tcp.AddrPort().Addr().Unmap().WithZone(""), uint16(tcp.Port))
	}
	return netip.AddrPortFrom(loopback, 0)
}
