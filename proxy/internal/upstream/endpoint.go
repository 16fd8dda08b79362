package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/authd-proxy/authd/internal/policy"
)

// endpointKey is all that decides whether two servers can share connections.
type endpointKey struct {
	network, address string
	// srv is set if address must first be looked up.
	srv        lookup
	dnsServers string
	// sourceNetwork holds the address to connect from. It is not valid if the system chooses.
	sourceNetwork netip.Prefix

	// credentials is nil without TLS.
	credentials   *credentials
	serverName    string
	proxyProtocol policy.ProxyProtocol

	connectTimeout, idleTimeout time.Duration
	maxIdle                     int
}

// endpoint holds the connections to one address. It lives while a server or a connection refers to it.
type endpoint struct {
	endpointKey
	// fast is nil if the fast lane is off or the system does not support it.
	fast *fastTransport
	// std is replaced by retireConnections.
	std atomic.Pointer[stdTransports]
	// nameWatch is nil unless the address is a name.
	nameWatch    *nameWatch
	http2Support http2Support
	// source is shared with the endpoints in clients.
	source  *atomic.Pointer[foundSource]
	clients clientEndpoints
	// client is set only in an endpoint that another holds in its clients.
	client clientAddresses
}

// stdTransports are the connections that net/http holds for an endpoint.
type stdTransports struct {
	// http1 and http2 create their transports on first use.
	http1   func() *stdTransport
	http2   func() *stdTransport
	uploads uploadTransport
}

func newStdTransports(e *endpoint) *stdTransports {
	return &stdTransports{
		http1:   sync.OnceValue(func() *stdTransport { return newStdTransport(e, false) }),
		http2:   sync.OnceValue(func() *stdTransport { return newStdTransport(e, true) }),
		uploads: uploadTransport{endpoint: e},
	}
}

func (ps *Pools) endpoint(s *settings, l policy.Location) *endpoint {
	key := endpointKey{
		network: "tcp", address: l.Address, dnsServers: strings.Join(s.DNSServers, " "), proxyProtocol: s.ProxyProtocol,
		connectTimeout: time.Duration(s.ConnectTimeout), idleTimeout: time.Duration(s.IdleTimeout), maxIdle: int(*s.MaxIdleConnections),
		sourceNetwork: s.SourceNetwork(),
	}
	if l.Scheme == "unix" {
		key.network = "unix"
	} else if l.SRV {
		key.srv = lookupOf(l)
	}
	if l.Scheme == "https" || (s.TLS != nil && (l.Scheme == "tcp" || l.Scheme == "unix")) {
		key.credentials = ps.credentialsFor(s.TLS)
		key.serverName = l.Hostname
	}
	return ps.endpoints.get(key, func() *endpoint { return newEndpoint(key, ps.options.FastLane) })
}

func newEndpoint(key endpointKey, fastLane bool) *endpoint {
	e := &endpoint{endpointKey: key, nameWatch: newNameWatch(key), source: new(atomic.Pointer[foundSource])}
	e.http2Support.asking = make(chan struct{}, 1)
	e.std.Store(newStdTransports(e))
	if fastLane && fastSupported {
		e.fast = &fastTransport{endpoint: e}
	}
	return e
}

// retireConnections closes the idle connections, and gives no new request to the busy ones.
func (e *endpoint) retireConnections() {
	old := e.std.Swap(newStdTransports(e))
	old.http1().inner.CloseIdleConnections()
	old.http2().inner.CloseIdleConnections()
	old.uploads.closeIdle()
	e.http2Support.forget()
	e.clients.retire()
	if e.fast != nil {
		e.fast.retireConnections()
	}
}

// dialOptions are the settings that differ between connections to one endpoint.
type dialOptions struct {
	// source and destination are the client's addresses, for the PROXY header.
	// If they are not set, the header is a LOCAL one.
	source      netip.AddrPort
	destination netip.AddrPort
	// protocol is offered by ALPN.
	protocol string
	// wrap, if set, wraps the socket underneath any TLS.
	wrap func(net.Conn) net.Conn
}

// dial returns a connection that is ready for use, or a *Failure.
func (e *endpoint) dial(parent context.Context, o dialOptions) (net.Conn, error) {
	ctx, cancel := detach(parent)
	defer cancel(nil)
	ctx, release := context.WithTimeout(ctx, e.connectTimeout)
	defer release()
	conn, err := e.open(ctx, o)
	if isTimeout(err) {
		return nil, &Failure{ConnectTimeout, err}
	} else if errors.Is(err, errWithdrawn) {
		return nil, &Failure{NoServer, err}
	} else if err != nil {
		return nil, &Failure{ConnectFailed, err}
	}
	return conn, nil
}

// detach returns a context that ends with parent but does not refer to it, for
// goroutines that may outlast a request whose context is then reused.
func detach(parent context.Context) (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(context.Background())
	stop := context.AfterFunc(parent, func() { cancel(nil) })
	return ctx, func(cause error) {
		stop()
		cancel(cause)
	}
}

func (e *endpoint) open(ctx context.Context, o dialOptions) (net.Conn, error) {
	var config *tls.Config
	if e.credentials != nil {
		var err error
		if config, err = e.credentials.config(ctx, e.serverName, o.protocol); err != nil {
			return nil, err
		}
	}
	conn, err := e.connect(ctx)
	if err != nil {
		return nil, err
	}
	if err = e.sendProxyHeader(conn, o); err == nil && o.wrap != nil {
		conn = o.wrap(conn)
	}
	if err == nil && config != nil {
		secure := tls.Client(conn, config)
		conn = secure
		err = secure.HandshakeContext(ctx)
		if err == nil && o.protocol == "h2" && secure.ConnectionState().NegotiatedProtocol != "h2" {
			err = errors.New("the server does not offer HTTP/2")
		}
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (e *endpoint) connect(ctx context.Context) (conn net.Conn, err error) {
	resolvers := resolversAt(strings.Fields(e.dnsServers))
	addresses := []address{{dial: e.address}}
	if e.srv.srv {
		if addresses, err = e.srv.resolve(ctx, resolvers); err != nil {
			return nil, err
		}
	}
	dialer, err := e.dialer()
	if err != nil {
		return nil, err
	}
	for _, a := range addresses {
		conn, err = tryResolvers(resolvers, func(r *net.Resolver) (net.Conn, error) {
			withResolver := dialer
			withResolver.Resolver = r
			return withResolver.DialContext(ctx, e.network, a.dial)
		})
		if err == nil {
			e.nameWatch.noteDialled(conn.RemoteAddr())
			break
		}
	}
	return conn, err
}

func (e *endpoint) sendProxyHeader(conn net.Conn, o dialOptions) error {
	if e.proxyProtocol == "" {
		return nil
	}
	header := &proxyproto.Header{Version: 2, Command: proxyproto.LOCAL, TransportProtocol: proxyproto.UNSPEC}
	if e.proxyProtocol == policy.ProxyProtocolV1 {
		header.Version = 1
	}
	if e.client.source.IsValid() {
		o.source = e.client.source
		o.destination = e.client.destination
	}
	if o.source.IsValid() && o.destination.IsValid() {
		header.Command = proxyproto.PROXY
		header.TransportProtocol = proxyproto.TCPv6
		header.SourceAddr = net.TCPAddrFromAddrPort(o.source)
		header.DestinationAddr = net.TCPAddrFromAddrPort(o.destination)
		if o.source.Addr().Unmap().Is4() && o.destination.Addr().Unmap().Is4() {
			header.TransportProtocol = proxyproto.TCPv4
		}
	}
	_, err := header.WriteTo(conn)
	return err
}
