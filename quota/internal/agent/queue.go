package agent

import (
	"cmp"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/waitq"
)

// A request may need slots of several quotas that are all busy. It waits in one queue at a time. If it
// always gave up its slots to join the next queue, it would never have them all at once. If it never did,
// two requests could wait for each other's slots, and a narrow quota's queue could fill a wide quota.
//
// So the quotas are ordered, the narrowest first, and a request that has had its turn in one queue keeps the
// slots that come before the one that it waits for. It also joins each further queue as of its arrival.

// addWaiter puts r among the waiters, in the place that its charge has.
func (s *slots) addWaiter(r *Request) {
	place := r.Charges[r.slotFor].Place
	r.entry = waitq.Entry[*Request]{Value: r, Class: place.Class, Caller: place.Caller, Arrival: int64(r.serial)}
	s.waiters.Add(&r.entry)
}

// mayFindRoom reports whether the waiter r could queue, if need be in place of one with a weaker claim.
func (ks *keyState) mayFindRoom(r *Request) bool {
	return ks.hasRoomToQueue() || (ks.mayQueue() && ks.slots.waiters.Victim(&r.entry) != &r.entry)
}

// makeRoomToQueue refuses waiters with a weaker claim than r until the queue has room, and reports whether it has.
func (a *Agent) makeRoomToQueue(r *Request) bool {
	ks := r.waitingOn
	for !ks.hasRoomToQueue() && ks.mayFindRoom(r) {
		victim := ks.slots.waiters.Victim(&r.entry).Value
		a.finishBusy(victim, victim.slotFor)
	}
	return ks.hasRoomToQueue()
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
