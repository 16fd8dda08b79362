package upstream

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// sourceLifetime is how long an address that was found on this node's interfaces is used without looking again.
const sourceLifetime = 10 * time.Second

// foundSource is this node's address in an endpoint's sourceNetwork.
type foundSource struct {
	address netip.Addr
	until   monotime.Time
}

// dialer returns a dialer that connects from the endpoint's source address, if it has one.
func (e *endpoint) dialer() (net.Dialer, error) {
	if !e.sourceNetwork.IsValid() || e.network != "tcp" {
		return net.Dialer{}, nil
	}
	address, err := e.sourceAddress()
	return net.Dialer{LocalAddr: &net.TCPAddr{IP: address.AsSlice()}, Control: deferPortChoice}, err
}

func (e *endpoint) sourceAddress() (netip.Addr, error) {
	if e.sourceNetwork.IsSingleIP() {
		return e.sourceNetwork.Addr(), nil
	}
	at := monotime.Now()
	if found := e.source.Load(); found != nil && at < found.until {
		return found.address, nil
	}
	all, err := net.InterfaceAddrs()
	if err != nil {
		return netip.Addr{}, fmt.Errorf("source_address: %w", err)
	}
	for _, own := range all {
		if prefix, err := netip.ParsePrefix(own.String()); err == nil && e.sourceNetwork.Contains(prefix.Addr()) {
			e.source.Store(&foundSource{prefix.Addr(), at.Add(sourceLifetime)})
			return prefix.Addr(), nil
		}
	}
	return netip.Addr{}, fmt.Errorf("source_address: this node has no address in %s", e.sourceNetwork)
}
