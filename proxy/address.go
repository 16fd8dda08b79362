package proxy

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const forwardedFor = "X-Forwarded-For"

// findAddress sets the client's address: the socket's, or the one that a trusted proxy states.
func (d *decision) findAddress() {
	peer, err := netip.ParseAddrPort(d.Request.RemoteAddr)
	d.peer = peer.Addr().Unmap().WithZone("")
	if err != nil {
		// A peer on a Unix socket has no address, and is on this host.
		d.peer = loopback
	}
	d.Address = d.peer
	d.peerTrusted = d.listener.TrustedProxies.Contains(d.peer)
	if d.peerTrusted {
		d.Address = d.addressIn(cmp.Or(d.listener.RealIPHeader, forwardedFor))
	}
}

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

func (d *decision) addressIn(header policy.HeaderName) netip.Addr {
	return rightmostUntrusted(d.Request.Header[string(header)], d.listener.TrustedProxies, d.Address)
}

// rightmostUntrusted returns the last address in a list of hops that is not a trusted proxy. The
// entries to its left came from the client, and may be forged. If the list ends or has an invalid
// entry first, the result is the leftmost trusted proxy that was reached.
func rightmostUntrusted(lines []string, trusted schema.Networks, nearest netip.Addr) netip.Addr {
	for _, line := range slices.Backward(lines) {
		for line != "" {
			comma := strings.LastIndexByte(line, ',')
			hop, ok := parseHop(strings.TrimSpace(line[comma+1:]))
			if !ok {
				return nearest
			}
			if !trusted.Contains(hop) {
				return hop
			}
			nearest = hop
			line = line[:max(0, comma)]
		}
	}
	return nearest
}

// parseHop also takes the port and the brackets that some load balancers write.
func parseHop(text string) (netip.Addr, bool) {
	if bracketed, found := strings.CutPrefix(text, "["); found {
		text, _, _ = strings.Cut(bracketed, "]")
	} else if strings.Count(text, ":") == 1 {
		text, _, _ = strings.Cut(text, ":")
	}
	addr, err := netip.ParseAddr(text)
	return addr.Unmap().WithZone(""), err == nil
}

// filterAddress refuses a client that filter, which may be nil, does not admit.
func (d *decision) filterAddress(filter *policy.IPFilter) *refusal {
	if filter == nil {
		return nil
	}
	address := d.Address
	if filter.RealIPHeader != "" && d.peerTrusted {
		address = d.addressIn(filter.RealIPHeader)
	}
	if filter.Deny.Contains(address) || (len(filter.Allow) > 0 && !filter.Allow.Contains(address)) {
		return addressDenied
	}
	return nil
}
