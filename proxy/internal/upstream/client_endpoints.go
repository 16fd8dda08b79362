package upstream

import (
	"container/list"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"
)

// A PROXY header speaks for a whole connection. So with proxy_protocol_for_http, each connection of a
// client's gets an endpoint of its own, and no other client's request ever follows its header.

const (
	// clientIdleTimeout is short, because nothing tells an endpoint that its client has gone.
	clientIdleTimeout = 5 * time.Second
	maxIdlePerClient  = 4
)

// clientAddresses are the two ends of a client's connection.
type clientAddresses struct{ source, destination netip.AddrPort }

// clientEndpoints holds the endpoints of the clients that came last.
type clientEndpoints struct {
	// mu guards the fields below.
	mu       sync.Mutex
	byClient map[clientAddresses]*list.Element
	// recent holds each *endpoint, the last used at the front.
	recent list.List
}

// endpoint returns the endpoint whose connections the attempt may use. A health check has no client.
func (x *Exchange) endpoint() *endpoint {
	shared := x.attempt.destination.endpoint
	if !x.attempt.settings.ProxyProtocolForHTTP || !x.Request.ClientAddr.IsValid() {
		return shared
	}
	own, evicted := shared.forClient(x.Request.clientAddresses())
	if evicted != nil {
		evicted.retireConnections()
	}
	return own
}

// clientAddresses gives the port 0 to a client behind a trusted proxy. The header has one address family, so a
// destination of the other one is left unspecified.
func (r *Request) clientAddresses() clientAddresses {
	client := r.ClientAddr.Unmap().WithZone("")
	var sourcePort uint16
	if peer, err := netip.ParseAddrPort(r.Peer); err == nil && peer.Addr().Unmap().WithZone("") == client {
		sourcePort = peer.Port()
	}
	var local netip.AddrPort
	if tcp, ok := r.Context.Value(http.LocalAddrContextKey).(*net.TCPAddr); ok {
		local = tcp.AddrPort()
	}
	destination := local.Addr().Unmap().WithZone("")
	if client.Is4() && !destination.Is4() {
		destination = netip.IPv4Unspecified()
	} else if client.Is6() && !destination.Is6() {
		destination = netip.IPv6Unspecified()
	}
	return clientAddresses{netip.AddrPortFrom(client, sourcePort), netip.AddrPortFrom(destination, local.Port())}
}

// forClient keeps the endpoints of up to max_idle_connections clients. evicted may be nil.
func (e *endpoint) forClient(client clientAddresses) (own, evicted *endpoint) {
	c := &e.clients
	c.mu.Lock()
	defer c.mu.Unlock()
	if element := c.byClient[client]; element != nil {
		c.recent.MoveToFront(element)
		return element.Value.(*endpoint), nil
	}
	key := e.endpointKey
	key.idleTimeout = min(key.idleTimeout, clientIdleTimeout)
	key.maxIdle = min(key.maxIdle, maxIdlePerClient)
	own = newEndpoint(key, e.fast != nil)
	own.client = client
	own.nameWatch = e.nameWatch
	own.source = e.source
	if c.byClient == nil {
		c.byClient = map[clientAddresses]*list.Element{}
	}
	c.byClient[client] = c.recent.PushFront(own)
	if c.recent.Len() > max(e.maxIdle, 1) {
		evicted = c.recent.Remove(c.recent.Back()).(*endpoint)
		delete(c.byClient, evicted.client)
	}
	return own, evicted
}

func (c *clientEndpoints) retire() {
	c.mu.Lock()
	retired := c.byClient
	c.byClient = nil
	c.recent.Init()
	c.mu.Unlock()
	for _, element := range retired {
		element.Value.(*endpoint).retireConnections()
	}
}
