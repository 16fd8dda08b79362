package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
)

// Options are a node's settings for all its pools.
type Options struct {
	Logger hclog.Logger
	// FastLane sends plain HTTP/1.1 requests without net/http.
	FastLane bool
}

// Pools holds a node's pools.
type Pools struct {
	state     atomic.Pointer[policy.State]
	transport *http.Transport
}

// New returns pools for no backends.
func New(Options) *Pools {
	return &Pools{transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 1024, ResponseHeaderTimeout: 5 * time.Minute}}
}

// Update follows a change of policy. It does not wait for the network.
func (ps *Pools) Update(state *policy.State) { ps.state.Store(state) }

// Backend returns the pool of a backend in the last Update, or nil.
func (ps *Pools) Backend(name string) *Pool {
	if b := policy.Get[*policy.Backend](ps.state.Load(), name); b != nil {
		return ps.URL(b.URLs[0])
	}
	return nil
}

// URL returns a pool of one server, with the default settings. It needs no closing.
func (ps *Pools) URL(address policy.URL) *Pool {
	u, _ := url.Parse(string(address))
	return &Pool{ps, u, newTarget(u, nil)}
}

// Close stops background work and closes idle connections.
func (ps *Pools) Close() { ps.transport.CloseIdleConnections() }

// Pool is a backend's servers.
type Pool struct {
	pools  *Pools
	url    *url.URL
	target target
}

// Do sends x.Request. If a server answers, it sets x.Response and adds the
// response's end-to-end fields to header.
func (p *Pool) Do(x *Exchange, header http.Header) *Failure {
	r := &x.Request
	x.Trace = Trace{Server: p.url.Host, Attempts: 1}
	u, err := url.Parse(p.url.Scheme + "://" + p.url.Host + string(p.target.appendQuery(p.target.appendPath(nil, r.Path), r.Query)))
	if err != nil {
		return &Failure{Reason: BadRequest}
	}
	out := &http.Request{Method: r.Method, URL: u, Host: r.Host, Header: r.Header, ContentLength: r.ContentLength, Trailer: r.Trailer}
	if r.ContentLength != 0 {
		out.Body = io.NopCloser(r.Body)
	}
	response, err := p.pools.transport.RoundTrip(out.WithContext(r.Context))
	if errors.Is(err, context.Canceled) {
		return &Failure{Reason: ClientGone}
	} else if err != nil {
		return &Failure{ConnectFailed, err}
	}
	for name, values := range response.Header {
		header[name] = append(header[name], values...)
	}
	x.reply, x.Response = response.Body, Response{Status: response.StatusCode, ContentLength: response.ContentLength, Trailer: response.Trailer}
	return nil
}

// Dial connects to one of the servers for a client at source who reached destination.
func (p *Pool) Dial(ctx context.Context, _, _ netip.AddrPort) (Conn, Trace, *Failure) {
	trace := Trace{Server: p.url.Host, Attempts: 1}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", p.url.Host)
	if err != nil {
		return nil, trace, &Failure{ConnectFailed, err}
	}
	return conn.(*net.TCPConn), trace, nil
}
