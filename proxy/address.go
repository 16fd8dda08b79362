package proxy

import (
	"cmp"
	"net/netip"

	"github.com/authd-proxy/authd/internal/policy"
)

const forwardedFor = "X-Forwarded-For"

// findAddress sets the client's address: the socket's, or the one that a trusted proxy states.
func (d *decision) findAddress() {
	d.peer = peerOf(d.Request.RemoteAddr)
	d.Address = d.peer
	// A decision listener has refused any peer that it does not trust.
	d.peerTrusted = d.decidesOnly || d.listener.TrustedProxies.Contains(d.peer)
	if d.peerTrusted {
		d.Address = d.addressIn(cmp.Or(d.listener.RealIPHeader, forwardedFor))
	} else {
		d.hintAtUntrustedPeer()
	}
}

func peerOf(remoteAddr string) netip.Addr {
	peer, err := netip.ParseAddrPort(remoteAddr)
	if err != nil {
		// A peer on a Unix socket has no address, and is on this host.
		return loopback
	}
	return peer.Addr().Unmap().WithZone("")
}

var loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

func (d *decision) addressIn(header policy.HeaderName) netip.Addr {
	client, invalid := rightmostUntrusted(d.Request.Header[string(header)], d.listener.TrustedProxies, d.Address)
	if invalid != "" {
		d.hintAtInvalidAddress(header, invalid)
	}
	return client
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
