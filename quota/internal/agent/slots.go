package agent

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// trimEvery is how often a node hands back the slots that it has not needed since the last time.
const trimEvery = 500 * time.Millisecond

// slots is this node's part of one key's slots.
type slots struct {
	// owned is the slots that the ledger counts for this node.
	owned, inUse, peak int
	// elsewhere is the slots of other nodes, when the ledger last said.
	elsewhere int
	// tight says that others are waiting, so a slot that comes free goes back to the ledger.
	tight bool
	// line is in order of arrival. Queued of its requests know that they must wait.
	line   []*Request
	queued int
}

func (c *cell) takeSlot(charge *quota.Charge) {
	s := c.slots
	s.inUse++
	s.peak = max(s.peak, s.inUse)
	charge.Remaining = int64(max(0, c.rule.Max-s.elsewhere-s.inUse))
}

// slotAtHand reports whether a request can take a slot of c without mu.
func (a *Agent) slotAtHand(c *cell, now bucket.Time) bool {
	if c == nil || c.slots == nil || len(c.slots.line) > 0 {
		return false
	}
	if c.rule.Consistency == quota.Node {
		return c.slots.inUse < c.rule.Max
	}
	return c.slots.inUse < c.slots.owned && int64(now) < a.slotsUntil.Load()
}

// capacity returns the slots that the node may fill, and whether it is final or the ledger may have more.
func (a *Agent) capacity(c *cell) (int, bool) {
	switch {
	case c.rule.Consistency == quota.Node:
		return c.rule.Max, true
	case a.onShare && !isStrict(c.rule.Definition):
		return a.shareOfSlots(c), true
	case int64(a.now) >= a.slotsUntil.Load():
		return 0, false
	default:
		return c.slots.owned, false
	}
}

// acquireSlots reports whether r has all its slots. If not, it is waiting for one, or is finished.
func (a *Agent) acquireSlots(r *Request) bool {
	for i, c := range r.cells {
		if r.Charges[i].Quota.Measure != quota.Slots || r.holds[i] || r.Charges[i].Refused {
			continue
		}
		if c.slots == nil {
			c.slots = &slots{}
			a.slotted.Put(c.ref, c)
		}
		s := c.slots
		capacity, final := a.capacity(c)
		if len(s.line) == 0 && s.inUse < capacity {
			c.takeSlot(&r.Charges[i])
			r.holds[i] = true
			continue
		}
		r.waitingOn = c
		r.slotFor = i
		s.line = append(s.line, r)
		if hopeless := s.inUse >= c.rule.Max || s.queued > 0; final || (hopeless && !c.hasRoomToQueue()) {
			a.noSlot(r)
		} else {
			a.sendTicket(r)
		}
		return false
	}
	return true
}

func (c *cell) mayQueue() bool { return c.rule.QueueTimeout > 0 && !c.rule.Shadow }

func (c *cell) hasRoomToQueue() bool { return c.mayQueue() && c.slots.queued < c.rule.MaxQueue }

func (a *Agent) sendTicket(r *Request) {
	c := r.waitingOn
	a.await(r, isStrict(c.rule.Definition))
	if a.welcomed && r.ticket == 0 {
		r.ticket = a.nextSerial()
		r.ticketAt = a.now
		a.tickets[r.ticket] = r
		a.send(wire.Message{
			Kind: wire.Acquire, Flags: wire.Queue.If(c.mayQueue()), ID: r.ticket, N: int64(a.version),
			Items: []wire.Item{{Ref: c.ref, Revision: c.rule.Revision}},
		})
	}
}

func (a *Agent) cancelTicket(r *Request) {
	if r.ticket != 0 {
		a.tell(wire.Cancel, r.ticket, wire.Item{Ref: r.waitingOn.ref})
		a.forgetTicket(r)
	}
}

func (a *Agent) forgetTicket(r *Request) {
	delete(a.tickets, r.ticket)
	r.ticket = 0
}

// noSlot deals with a request in line that has learnt that no slot is free.
func (a *Agent) noSlot(r *Request) {
	c := r.waitingOn
	deadline := r.arrived.Add(c.rule.QueueTimeout)
	switch {
	case r.Charges[r.slotFor].Quota.Shadow:
		r.Charges[r.slotFor].Refused = true
		a.leaveLine(r)
		a.runnable = append(a.runnable, r)
	case r.queuedUntil != 0:
		r.waitingSince = 0
	case c.hasRoomToQueue() && a.now < deadline:
		r.queuedUntil = deadline
		r.waitingSince = 0
		c.slots.queued++
		// Other quotas' slots would lie idle for as long as the request queues.
		a.releaseHeld(r)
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
	a.finish(r, quota.Decision{Outcome: quota.Busy, By: by, RetryAfter: time.Second})
}

func (a *Agent) leaveLine(r *Request) {
	c := r.waitingOn
	if c == nil {
		return
	}
	a.hold(c.shard)
	a.cancelTicket(r)
	s := c.slots
	if at := slices.Index(s.line, r); at == 0 {
		s.line[0] = nil
		s.line = s.line[1:]
	} else {
		s.line = slices.Delete(s.line, at, at+1)
	}
	if r.queuedUntil != 0 {
		s.queued--
	}
	r.waitingOn = nil
	r.queuedUntil = 0
}

// seat gives a request in line its slot.
func (a *Agent) seat(r *Request) {
	r.waitingOn.takeSlot(&r.Charges[r.slotFor])
	r.holds[r.slotFor] = true
	a.leaveLine(r)
	a.runnable = append(a.runnable, r)
}

// seatOnShare decides one request in line as if no leader were in reach.
func (a *Agent) seatOnShare(r *Request) {
	c := r.waitingOn
	a.hold(c.shard)
	if c.slots.inUse >= a.shareOfSlots(c) {
		a.noSlot(r)
		return
	}
	a.seat(r)
	a.claimSlots(c)
}

func (a *Agent) shareOfSlots(c *cell) int { return int(bucket.Part(int64(c.rule.Max), a.members)) }

// offer passes c's free slots to the ledger if others are waiting, and else to those in line here.
func (a *Agent) offer(c *cell) {
	s := c.slots
	if s.tight || a.draining {
		a.keepSlots(c, s.inUse)
	}
	for capacity, _ := a.capacity(c); s.inUse < capacity && len(s.line) > 0; {
		a.seat(s.line[0])
	}
}

// keepSlots hands back the slots beyond n.
func (a *Agent) keepSlots(c *cell, n int) {
	if s := c.slots; s.owned > n {
		a.tell(wire.Hold, 0, wire.Item{Ref: c.ref, Amount: int64(n - s.owned)})
		s.owned = n
	}
}

func (a *Agent) tighten(c *cell) {
	a.hold(c.shard)
	c.slots.tight = true
	a.offer(c)
}

func (a *Agent) releaseHeld(r *Request) {
	for i, c := range r.cells {
		if r.holds[i] && r.Charges[i].Quota.Measure == quota.Slots {
			a.hold(c.shard)
			r.holds[i] = false
			c.slots.inUse--
			a.offer(c)
		}
	}
}

// TryRelease frees an admitted charge's slot if nobody is waiting for it, or leaves it to Release.
func (a *Agent) TryRelease(charge *quota.Charge) bool {
	ref := refOf(charge)
	shard := &a.shards[a.shardOf(&ref)]
	shard.Lock()
	defer shard.Unlock()
	c := shard.cells[ref]
	if c == nil || c.slots == nil || c.slots.inUse == 0 || c.slots.tight || len(c.slots.line) > 0 {
		return false
	}
	c.slots.inUse--
	return true
}

// Release frees an admitted charge's slot.
func (a *Agent) Release(charge *quota.Charge, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	if c := a.find(refOf(charge)); c != nil && c.slots != nil && c.slots.inUse > 0 {
		c.slots.inUse--
		a.offer(c)
	}
}

func (a *Agent) onSlot(m *wire.Message) {
	item := m.First()
	r := a.tickets[m.ID]
	c := a.find(item.Ref)
	if r != nil && r.waitingOn != c {
		return
	}
	if r != nil && !m.Flags.Has(wire.Queue) {
		a.forgetTicket(r)
	}
	switch {
	case m.Flags.Has(wire.Refused) && r == nil:
	case m.Flags.Has(wire.Refused) && (m.Flags.Has(wire.Queue) || r.Charges[r.slotFor].Quota.Shadow):
		a.noSlot(r)
	case m.Flags.Has(wire.Refused):
		a.finishBusy(r, r.slotFor)
	case c == nil || c.slots == nil || c.rule.Consistency == quota.Node:
		a.tell(wire.Hold, 0, wire.Item{Ref: item.Ref, Amount: -1})
	default:
		s := c.slots
		s.owned++
		s.tight = m.Flags.Has(wire.Tight) || a.draining
		s.elsewhere = max(0, c.rule.Max-int(item.Remaining)-s.owned)
		if r != nil {
			a.extendSlots(r.ticketAt.Add(m.Span))
			if a.justStalled() && int64(a.now) >= a.slotsUntil.Load() {
				// The slot lay unread while this process stood still, and a new leader may have handed it out since.
				a.sendTicket(r)
			} else {
				a.seat(r)
			}
		}
		a.offer(c)
	}
}

func (a *Agent) extendSlots(until bucket.Time) {
	a.slotsUntil.Store(max(a.slotsUntil.Load(), int64(until)))
}

func (a *Agent) onPoll(round uint64, ref bucket.Ref) {
	if c := a.find(ref); c != nil && c.slots != nil {
		a.tighten(c)
	}
	a.tell(wire.Polled, round, wire.Item{Ref: ref})
}

// reconsiderLine is for when the one who decides on c's slots has changed.
func (a *Agent) reconsiderLine(c *cell) {
	a.hold(c.shard)
	a.offer(c)
	_, final := a.capacity(c)
	for _, r := range slices.Clone(c.slots.line) {
		switch {
		case r.waitingOn != c:
		case final:
			a.cancelTicket(r)
			a.noSlot(r)
		default:
			if r.ticket == 0 {
				a.sendTicket(r)
			}
		}
	}
}

// claimSlots tells the ledger of the slots in use that it does not count.
func (a *Agent) claimSlots(c *cell) {
	a.hold(c.shard)
	if s := c.slots; a.welcomed && c.rule.Consistency != quota.Node && s.inUse > s.owned {
		a.tell(wire.Hold, 0, wire.Item{Ref: c.ref, Amount: int64(s.inUse - s.owned)})
		s.owned = s.inUse
		s.tight = true
	}
}

func (a *Agent) rewriteSlots(c *cell) {
	if c.slots == nil {
		return
	}
	c.slots.tight = c.rule.Consistency != quota.Node
	if !c.slots.tight {
		a.keepSlots(c, 0)
		c.slots.elsewhere = 0
	}
	a.claimSlots(c)
	a.reconsiderLine(c)
}

// dropSlots is for when the ledger that counted them is gone. Those in use are claimed from the next.
func (a *Agent) dropSlots() {
	a.slotsUntil.Store(0)
	for _, c := range a.slotted.All() {
		a.hold(c.shard)
		c.slots.owned = 0
		c.slots.elsewhere = 0
		for _, r := range c.slots.line {
			if r.ticket != 0 {
				a.forgetTicket(r)
				a.sendTicket(r)
			}
		}
	}
}

func (a *Agent) trimSlots() {
	if a.now < a.trimAt {
		return
	}
	a.trimAt = a.now.Add(trimEvery)
	for ref, c := range a.slotted.All() {
		a.hold(c.shard)
		s := c.slots
		a.keepSlots(c, s.peak)
		if s.peak == 0 && len(s.line) == 0 && c.pins == 0 {
			c.slots = nil
			a.slotted.Delete(ref)
		}
		s.peak = s.inUse
	}
}
