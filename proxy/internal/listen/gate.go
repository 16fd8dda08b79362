package listen

import (
	"maps"
	"math"
	"net/netip"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
)

// gate holds one port to its limits on connections. Each method returns the
// name of the setting that refuses a connection, or nothing.
type gate struct {
	mu      sync.Mutex
	open    uint32
	pace    pace
	clients map[netip.Addr]client
	// sweepAt is the number of clients at which to forget those that no longer matter.
	sweepAt int
}

type client struct {
	open uint32
	pace pace
}

// mostClients bounds the addresses that are remembered only for their rate.
const mostClients = 1 << 17

// pace is a token bucket that holds one second's worth, kept as the time at which it is full again.
type pace time.Duration

// after returns the bucket less one token, and whether it had one.
func (p pace) after(rate float64, now time.Duration) (pace, bool) {
	if rate == 0 {
		return p, true
	}
	step := time.Duration(float64(time.Second) / rate)
	full := max(time.Duration(p), now) + step
	return pace(full), full-now <= step*time.Duration(math.Ceil(rate))
}

// enter counts a connection whose client may not be known yet.
func (g *gate) enter(l *settings.Listener) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	if l.MaxConnections > 0 && g.open >= l.MaxConnections {
		return "max_connections"
	}
	g.open++
	return ""
}

// clientKey returns the zero address if the limits for each address do not apply to this one.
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

// admit counts an entered connection against its client's limits and the rate. A refusal spends nothing.
func (g *gate) admit(l *settings.Listener, key netip.Addr, now time.Duration) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	c := g.clients[key]
	ownRoom := true
	if key.IsValid() {
		c.pace, ownRoom = c.pace.after(l.MaxConnectionRatePerAddress, now)
	}
	shared, sharedRoom := g.pace.after(l.MaxConnectionRate, now)
	switch {
	case l.MaxConnectionsPerAddress > 0 && c.open >= l.MaxConnectionsPerAddress:
		return "max_connections_per_address"
	case !ownRoom:
		return "max_connection_rate_per_address"
	case !sharedRoom:
		return "max_connection_rate"
	}
	g.pace = shared
	if key.IsValid() {
		g.sweep(now)
		c.open++
		g.clients[key] = c
	}
	return ""
}

func (g *gate) sweep(now time.Duration) {
	if g.clients == nil {
		g.clients = map[netip.Addr]client{}
	}
	if len(g.clients) < g.sweepAt {
		return
	}
	crowded := len(g.clients) >= mostClients
	maps.DeleteFunc(g.clients, func(_ netip.Addr, c client) bool { return c.open == 0 && (crowded || time.Duration(c.pace) <= now) })
	g.sweepAt = 2*len(g.clients) + 1024
}

// leave undoes enter, and admit if that was given key and did not refuse.
func (g *gate) leave(key netip.Addr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open--
	if c, found := g.clients[key]; found {
		c.open--
		g.clients[key] = c
	}
}
