package listen

import (
	"maps"
	"math"
	"net/netip"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
)

// connCaps enforces one port's max_connections and max_connection_rate, and their forms per address.
// enter and admit return the name of the setting that refuses a connection, or "".
type connCaps struct {
	// mu guards all fields. It is taken after a server's mu.
	mu sync.Mutex
	// open counts the calls of enter that succeeded and that leave has not yet matched.
	open   uint32
	bucket tokenBucket
	// clients is keyed by clientKey. A client with an open connection is never removed.
	clients map[netip.Addr]client
	// sweepAt is the size of clients at which the next sweep runs.
	sweepAt int
	// changed wakes port.awaitRoom. It has room for one signal, and needs no lock.
	changed chan struct{}
}

type client struct {
	open   uint32
	bucket tokenBucket
}

// maxClients is the size of clients at which a sweep also forgets idle clients whose buckets have not refilled.
const maxClients = 1 << 17

// tokenBucket is a token bucket that holds one second's worth, kept as the time at which it is full again.
type tokenBucket time.Duration

// take returns the bucket less one token, and whether it had one. A rate of 0 means no cap.
func (b tokenBucket) take(rate float64, now time.Duration) (tokenBucket, bool) {
	if rate == 0 {
		return b, true
	}
	step := time.Duration(float64(time.Second) / rate)
	full := max(time.Duration(b), now) + step
	return tokenBucket(full), full-now <= step*time.Duration(math.Ceil(rate))
}

// enter counts a connection whose client may not be known yet.
func (g *connCaps) enter(l *settings.Listener) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	if l.MaxConnections > 0 && g.open >= l.MaxConnections {
		return "max_connections"
	}
	g.open++
	return ""
}

// clientKey returns what a client is counted under: its IPv4 address or its IPv6
// /64. It is the zero address if no cap per address applies.
func clientKey(l *settings.Listener, address netip.Addr) netip.Addr {
	// A trusted proxy carries many clients.
	if (l.MaxConnectionsPerAddress == 0 && l.MaxConnectionRatePerAddress == 0) || l.TrustedProxies.Contains(address) {
		return netip.Addr{}
	}
	if address.Is6() {
		return netip.PrefixFrom(address, 64).Masked().Addr()
	}
	return address
}

// admit counts an entered connection against its client's caps and the
// port's rate. A refused connection takes no token.
func (g *connCaps) admit(l *settings.Listener, key netip.Addr, now time.Duration) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	c := g.clients[key]
	ownAllowed := true
	if key.IsValid() {
		c.bucket, ownAllowed = c.bucket.take(l.MaxConnectionRatePerAddress, now)
	}
	shared, sharedAllowed := g.bucket.take(l.MaxConnectionRate, now)
	switch {
	case l.MaxConnectionsPerAddress > 0 && c.open >= l.MaxConnectionsPerAddress:
		return "max_connections_per_address"
	case !ownAllowed:
		return "max_connection_rate_per_address"
	case !sharedAllowed:
		return "max_connection_rate"
	}
	g.bucket = shared
	if key.IsValid() {
		g.sweep(now)
		c.open++
		g.clients[key] = c
	}
	return ""
}

// sweep forgets the clients that have no open connection and a full
// bucket. It runs each time that the map has doubled.
func (g *connCaps) sweep(now time.Duration) {
	if g.clients == nil {
		g.clients = map[netip.Addr]client{}
	}
	if len(g.clients) < g.sweepAt {
		return
	}
	full := len(g.clients) >= maxClients
	maps.DeleteFunc(g.clients, func(_ netip.Addr, c client) bool { return c.open == 0 && (full || time.Duration(c.bucket) <= now) })
	g.sweepAt = 2*len(g.clients) + 1024
}

// leave undoes enter. If key is not zero, it also undoes admit.
func (g *connCaps) leave(key netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open--
	g.wake()
	if c, found := g.clients[key]; found {
		c.open--
		g.clients[key] = c
	}
}
