package agent

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/waitq"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// trimInterval is how often a node returns the slots that it has not needed since the last time.
const trimInterval = 500 * time.Millisecond

// slots is this node's part of one key's slots.
type slots struct {
	// owned is the slots that the ledger counts for this node. They may be filled only before
	// Agent.slotsUntil.
	owned int
	// inUse counts the requests that have a slot. It can exceed owned only for consistency "node", or
	// until claimSlots has told a ledger of slots taken from a share or in an earlier session.
	inUse int
	// peak is the greatest inUse since the last trimSlots.
	peak int
	// elsewhere is the slots of other nodes, as of the last Slot message. It serves only to fill in
	// Remaining.
	elsewhere int
	// contended says that other requests may be waiting at the ledger, so a slot that comes free goes back
	// to it.
	contended bool
	// adaptiveLimit is the key's limit as the ledger last gave it, or zero.
	adaptiveLimit int
	// A new request takes no slot while there are any waiters.
	waiters waitq.Queue[*Request]
	// queued counts the waiters whose queuedUntil is set. The others have had no answer yet.
	queued int
}

func (ks *keyState) takeSlot(charge *quota.Charge) {
	s := ks.slots
	s.inUse++
	s.peak = max(s.peak, s.inUse)
	charge.Limit = ks.maxSlots()
	charge.Remaining = int64(max(0, charge.Limit-s.elsewhere-s.inUse))
}

// hasFreeSlot reports whether a request can take a slot of ks at once. It needs only the shard's lock.
func (a *Agent) hasFreeSlot(ks *keyState, now bucket.Time) bool {
	if ks == nil || ks.slots == nil || ks.slots.waiters.Len() > 0 {
		return false
	}
	if ks.rule.Consistency == quota.Node {
		return ks.slots.inUse < ks.rule.Max
	}
	return ks.slots.inUse < ks.slots.owned && int64(now) < a.slotsUntil.Load()
}

// slotCapacity returns how many slots the node may fill, and whether that number is final. If it is not,
// the ledger may assign more.
func (a *Agent) slotCapacity(ks *keyState) (int, bool) {
	switch {
	case ks.rule.Consistency == quota.Node:
		return ks.rule.Max, true
	case a.onShare && !isStrict(ks.rule.Definition):
		return a.shareOfSlots(ks), true
	case int64(a.now) >= a.slotsUntil.Load():
		return 0, false
	default:
		return ks.slots.owned, false
	}
}

// acquireSlots reports whether r has all its slots. If not, it is waiting for one, or is finished.
func (a *Agent) acquireSlots(r *Request) bool {
	for i, ks := range r.keys {
		if r.Charges[i].Quota.Measure != quota.Slots || r.acquired[i] || r.Charges[i].Refused {
			continue
		}
		if ks.slots == nil {
			ks.slots = &slots{adaptiveLimit: a.limits.Get(ks.ref).Limit}
			a.keysWithSlots.Put(ks.ref, ks)
		}
		s := ks.slots
		capacity, final := a.slotCapacity(ks)
		if s.waiters.Len() == 0 && s.inUse < capacity {
			ks.takeSlot(&r.Charges[i])
			r.acquired[i] = true
			continue
		}
		r.waitingOn = ks
		r.slotFor = i
		s.addWaiter(r)
		// The node refuses without asking if it can see that no slot is free and that the request cannot
		// queue.
		if knownFull := s.inUse >= ks.maxSlots() || s.queued > 0; final || (knownFull && !ks.mayFindRoom(r)) {
			a.queueOrRefuse(r)
		} else {
			a.sendTicket(r)
		}
		return false
	}
	return true
}

func (ks *keyState) mayQueue() bool { return ks.rule.QueueTimeout > 0 && !ks.rule.Shadow }

func (ks *keyState) hasRoomToQueue() bool { return ks.mayQueue() && ks.slots.queued < ks.rule.MaxQueue }

// sendTicket sends an Acquire for the slot that r waits for, unless one is open or there is no session.
func (a *Agent) sendTicket(r *Request) {
	ks := r.waitingOn
	a.startAnswerTimer(r, isStrict(ks.rule.Definition))
	if a.welcomed && r.ticket == 0 {
		r.ticket = a.nextSerial()
		r.ticketAt = a.now
		a.tickets[r.ticket] = r
		items := wire.TicketItems(wire.Item{Ref: ks.ref, Revision: ks.rule.Revision}, r.Charges[r.slotFor].Place)
		a.send(wire.Message{Kind: wire.Acquire, Flags: wire.Queue.If(ks.mayQueue()), ID: r.ticket, N: int64(a.version), Span: a.seniority(r), Items: items})
	}
}

func (a *Agent) cancelTicket(r *Request) {
	if r.ticket != 0 {
		a.sendItem(wire.Cancel, r.ticket, wire.Item{Ref: r.waitingOn.ref})
		a.forgetTicket(r)
	}
}

func (a *Agent) forgetTicket(r *Request) {
	delete(a.tickets, r.ticket)
	r.ticket = 0
}

// queueOrRefuse handles a waiter for which no slot is free. It passes if the quota is a shadow, queues if
// there is room and time, and else ends as Busy.
func (a *Agent) queueOrRefuse(r *Request) {
	ks := r.waitingOn
	deadline := r.arrived.Add(ks.rule.QueueTimeout)
	switch {
	case r.Charges[r.slotFor].Quota.Shadow:
		r.Charges[r.slotFor].Refused = true
		a.removeWaiter(r)
		a.runnable = append(a.runnable, r)
	case r.queuedUntil != 0:
		r.waitingSince = 0
	case a.now < deadline && a.makeRoomToQueue(r):
		r.queuedUntil = deadline
		r.waitingSince = 0
		ks.slots.queued++
		a.releaseSlotsToQueue(r)
	default:
		a.finishBusy(r, r.slotFor)
	}
}

func (a *Agent) finishBusy(r *Request, by int) {
	if at := slices.Index(a.runnable, r); at >= 0 {
		a.runnable[at] = nil
	}
	r.Charges[by].Refused = true
	r.Charges[by].Remaining = 0
	if ks := r.waitingOn; ks != nil {
		r.Charges[by].Limit = ks.maxSlots()
	}
	a.finish(r, quota.Decision{Outcome: quota.Busy, By: by, RetryAfter: time.Second})
}

func (a *Agent) removeWaiter(r *Request) {
	ks := r.waitingOn
	if ks == nil {
		return
	}
	a.lockShard(ks.shard)
	a.cancelTicket(r)
	s := ks.slots
	s.waiters.Remove(&r.entry)
	if r.queuedUntil != 0 {
		s.queued--
	}
	r.waitingOn = nil
	r.queuedUntil = 0
}

// assignSlot gives a waiter its slot, and makes it runnable.
func (a *Agent) assignSlot(r *Request) {
	r.waitingOn.takeSlot(&r.Charges[r.slotFor])
	r.acquired[r.slotFor] = true
	r.hadTurn = r.hadTurn || r.queuedUntil != 0
	a.removeWaiter(r)
	a.runnable = append(a.runnable, r)
}

// assignSlotFromShare decides one waiter as in degraded mode, and tells the ledger of the slot that it
// takes.
func (a *Agent) assignSlotFromShare(r *Request) {
	ks := r.waitingOn
	a.lockShard(ks.shard)
	if ks.slots.inUse >= a.shareOfSlots(ks) {
		a.queueOrRefuse(r)
		return
	}
	a.assignSlot(r)
	a.claimSlots(ks)
}

func (a *Agent) shareOfSlots(ks *keyState) int {
	return int(bucket.PerMember(int64(ks.maxSlots()), a.members))
}

// distributeFreeSlots returns the key's free slots to the ledger if the key is contended or the node is
// draining. Otherwise it gives them to the waiters on this node.
func (a *Agent) distributeFreeSlots(ks *keyState) {
	s := ks.slots
	if s.contended || a.draining {
		a.returnSlotsAbove(ks, s.inUse)
	}
	for capacity, _ := a.slotCapacity(ks); s.inUse < capacity && s.waiters.Len() > 0; {
		a.assignSlot(s.waiters.Next().Value)
	}
}

// returnSlotsAbove returns to the ledger the owned slots beyond n.
func (a *Agent) returnSlotsAbove(ks *keyState, n int) {
	if s := ks.slots; s.owned > n {
		a.sendItem(wire.Hold, 0, wire.Item{Ref: ks.ref, Amount: int64(n - s.owned)})
		s.owned = n
	}
}

// markContended returns the key's idle slots now, and each of the others when it comes free.
func (a *Agent) markContended(ks *keyState) {
	a.lockShard(ks.shard)
	ks.slots.contended = true
	a.distributeFreeSlots(ks)
}

// TryRelease frees an admitted charge's slot if nobody is waiting for it, or leaves it to Release.
func (a *Agent) TryRelease(charge *quota.Charge) bool {
	ref := refOf(charge)
	shard := &a.shards[a.shardOf(&ref)]
	shard.Lock()
	defer shard.Unlock()
	ks := shard.keys[ref]
	if ks == nil || ks.slots == nil || ks.slots.inUse == 0 || ks.slots.contended || ks.slots.waiters.Len() > 0 {
		return false
	}
	ks.slots.inUse--
	return true
}

// Release frees an admitted charge's slot.
func (a *Agent) Release(charge *quota.Charge, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	if ks := a.findKey(refOf(charge)); ks != nil && ks.slots != nil && ks.slots.inUse > 0 {
		ks.slots.inUse--
		a.distributeFreeSlots(ks)
	}
}

// onSlot handles the answer to an Acquire. Its request may have finished meanwhile, and then the slot goes
// to another waiter or back to the ledger.
func (a *Agent) onSlot(m *wire.Message) {
	item := m.First()
	r := a.tickets[m.ID]
	ks := a.findKey(item.Ref)
	if r != nil && r.waitingOn != ks {
		return
	}
	if r != nil && !m.Flags.Has(wire.Queue) {
		a.forgetTicket(r)
	}
	switch {
	case m.Flags.Has(wire.Refused) && r == nil:
	case m.Flags.Has(wire.Refused) && (m.Flags.Has(wire.Queue) || r.Charges[r.slotFor].Quota.Shadow):
		a.queueOrRefuse(r)
	case m.Flags.Has(wire.Refused):
		a.finishBusy(r, r.slotFor)
	case ks == nil || ks.slots == nil || ks.rule.Consistency == quota.Node:
		a.sendItem(wire.Hold, 0, wire.Item{Ref: item.Ref, Amount: -1})
	default:
		s := ks.slots
		s.owned++
		s.contended = m.Flags.Has(wire.Contended) || a.draining
		s.elsewhere = max(0, ks.maxSlots()-int(item.Remaining)-s.owned)
		if r != nil {
			a.extendSlots(r.ticketAt.Add(m.Span))
			if a.justStalled() && int64(a.now) >= a.slotsUntil.Load() {
				// The message went unread while this process was paused, and a new leader may have given
				// the slot to another node since. Ask again.
				a.sendTicket(r)
			} else {
				a.assignSlot(r)
			}
		}
		a.distributeFreeSlots(ks)
	}
}

func (a *Agent) extendSlots(until bucket.Time) {
	a.slotsUntil.Store(max(a.slotsUntil.Load(), int64(until)))
}

// onPoll returns the key's idle slots before it answers, so the ledger has them when it reads Polled.
func (a *Agent) onPoll(round uint64, ref bucket.Ref) {
	if ks := a.findKey(ref); ks != nil && ks.slots != nil {
		a.markContended(ks)
	}
	a.sendItem(wire.Polled, round, wire.Item{Ref: ref})
}

// recheckWaiters goes through the key's waiting requests again. Call it when the authority over the key's
// slots changes, as when the node enters degraded mode.
func (a *Agent) recheckWaiters(ks *keyState) {
	a.lockShard(ks.shard)
	a.distributeFreeSlots(ks)
	_, final := a.slotCapacity(ks)
	for _, r := range ks.slots.waiters.Values() {
		switch {
		case r.waitingOn != ks:
		case final:
			a.cancelTicket(r)
			a.queueOrRefuse(r)
		default:
			if r.ticket == 0 {
				a.sendTicket(r)
			}
		}
	}
}

// claimSlots tells the ledger of slots in use that it does not count yet.
func (a *Agent) claimSlots(ks *keyState) {
	a.lockShard(ks.shard)
	if s := ks.slots; a.welcomed && ks.rule.Consistency != quota.Node && s.inUse > s.owned {
		a.sendItem(wire.Hold, 0, wire.Item{Ref: ks.ref, Amount: int64(s.inUse - s.owned)})
		s.owned = s.inUse
		s.contended = true
	}
}

// rewriteSlots applies a new revision of the quota to a key's slots. Idle slots go back, since the limit
// may be lower.
func (a *Agent) rewriteSlots(ks *keyState) {
	if ks.slots == nil {
		return
	}
	ks.slots.contended = ks.rule.Consistency != quota.Node
	if !ks.slots.contended {
		a.returnSlotsAbove(ks, 0)
		ks.slots.elsewhere = 0
	}
	a.claimSlots(ks)
	a.recheckWaiters(ks)
}

// dropSlots gives up the owned slots and open tickets when the session ends. Requests in flight keep their
// slots, and onWelcome claims those from the next ledger.
func (a *Agent) dropSlots() {
	a.slotsUntil.Store(0)
	for _, ks := range a.keysWithSlots.All() {
		a.lockShard(ks.shard)
		ks.slots.owned = 0
		ks.slots.elsewhere = 0
		for _, r := range ks.slots.waiters.Values() {
			if r.ticket != 0 {
				a.forgetTicket(r)
				a.sendTicket(r)
			}
		}
	}
}

// trimSlots returns the slots above each key's recent peak, and forgets keys whose slots were not used at
// all.
func (a *Agent) trimSlots() {
	if a.now < a.trimAt {
		return
	}
	a.trimAt = a.now.Add(trimInterval)
	for ref, ks := range a.keysWithSlots.All() {
		a.lockShard(ks.shard)
		s := ks.slots
		a.returnSlotsAbove(ks, s.peak)
		if s.peak == 0 && s.waiters.Len() == 0 && ks.pins == 0 {
			ks.slots = nil
			a.keysWithSlots.Delete(ref)
		}
		s.peak = s.inUse
	}
}
