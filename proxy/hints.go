package proxy

import (
	"cmp"
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// A hint is a log line that names the setting which a request suggests is missing.

// hintInterval is long, because any client can cause a hint on a node that is set up as intended.
const hintInterval = 10 * time.Minute

// hintThrottle allows one line for each subject in hintInterval. It takes no lock, since every request
// may ask. Subjects with the same hash share a line. The zero value is ready.
type hintThrottle[Subject comparable] struct {
	// next holds the time since hintEpoch at which each slot may log again.
	next [32]atomic.Int64
}

var (
	hintSeed  = maphash.MakeSeed()
	hintEpoch = time.Now()
)

func (t *hintThrottle[Subject]) allow(subject Subject) bool {
	slot := &t.next[maphash.Comparable(hintSeed, subject)%uint64(len(t.next))]
	now := time.Since(hintEpoch)
	next := slot.Load()
	return int64(now) >= next && slot.CompareAndSwap(next, int64(now+hintInterval))
}

// hints holds the throttle of each hint.
type hints struct {
	untrustedPeer, invalidAddress hintThrottle[netip.Addr]
	openRoute                     hintThrottle[string]
}

// hintAtUntrustedPeer warns if a peer that is not a trusted proxy states a client's address.
func (d *decision) hintAtUntrustedPeer() {
	name := string(cmp.Or(d.listener.RealIPHeader, forwardedFor))
	if d.Request.Header[name] == nil {
		name = forwardedFor
	}
	if d.Request.Header[name] != nil && d.proxy.hints.untrustedPeer.allow(d.peer) {
		d.proxy.logger.Warn("ignoring "+name+" from a peer that is not in trusted_proxies; if it is a load balancer, all its clients share one address",
			"listener", d.listener.Name, "peer", d.peer)
	}
}

func (d *decision) hintAtInvalidAddress(header policy.HeaderName, entry string) {
	if d.proxy.hints.invalidAddress.allow(d.peer) {
		d.proxy.logger.Warn("cannot parse the client's address that a trusted proxy states, so the proxy's own is used; check real_ip_header",
			"listener", d.listener.Name, "peer", d.peer, "header", string(header), "value", clientText(entry))
	}
}

// hintAtOpenRoute warns that a route which needs no credential has refused one.
func (d *decision) hintAtOpenRoute() {
	if d.route.access.optional && !d.isDryRun() && d.proxy.hints.openRoute.allow(d.route.Name) {
		d.proxy.logger.Warn("an open route refused a credential that authd does not know; if it is meant for the backend, set ignore_invalid_credentials = true in the route's auth block",
			"route", d.route.Name)
	}
}
