package agent

import (
	"cmp"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// A request may need slots of several quotas that are all busy. It waits in one queue at a time. If it
// always gave up its slots to join the next queue, it would never have them all at once. If it never did,
// two requests could wait for each other's slots, and a narrow quota's queue could fill a wide quota.
//
// So the quotas are ordered, the narrowest first, and a request that has had its turn in one queue keeps the
// slots that come before the one that it waits for. It also joins each further queue as of its arrival.

// addWaiter puts r among the waiters in order of arrival.
func (s *slots) addWaiter(r *Request) {
	at := len(s.waiters)
	for at > 0 && s.waiters[at-1].serial > r.serial {
		at--
	}
	s.waiters = slices.Insert(s.waiters, at, r)
}

// seniority returns by how much the ledger should date back r's ticket.
func (a *Agent) seniority(r *Request) time.Duration {
	if !r.hadTurn {
		return 0
	}
	return a.now.Sub(r.arrived)
}

// narrower reports whether x's quota comes before y's in the order in which slots may be kept.
func narrower(x, y *keyState) bool {
	return cmp.Or(cmp.Compare(x.rule.Max, y.rule.Max), cmp.Compare(x.ref.Quota, y.ref.Quota)) < 0
}

// releaseSlotsToQueue releases the slots that r may not keep while it queues.
func (a *Agent) releaseSlotsToQueue(r *Request) {
	for i, ks := range r.keys {
		if r.holdsSlot(i) && (!r.hadTurn || !narrower(ks, r.waitingOn)) {
			a.releaseSlot(r, i)
		}
	}
}

func (a *Agent) releaseAcquiredSlots(r *Request) {
	for i := range r.keys {
		if r.holdsSlot(i) {
			a.releaseSlot(r, i)
		}
	}
}

func (r *Request) holdsSlot(i int) bool {
	return r.acquired[i] && r.Charges[i].Quota.Measure == quota.Slots
}

func (a *Agent) releaseSlot(r *Request, i int) {
	ks := r.keys[i]
	a.lockShard(ks.shard)
	r.acquired[i] = false
	ks.slots.inUse--
	a.distributeFreeSlots(ks)
}
