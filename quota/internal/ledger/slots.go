package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/waitq"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// slotGrace is how long after the end of the ledger's lease a node may still fill the slots that it
	// owns.
	slotGrace = 200 * time.Millisecond
	// collectTimeout is how long a new leader waits to hear of every member's slots. By then the old
	// leader's lease and slotGrace have run out, so a member that it cannot hear has stopped filling them.
	collectTimeout = leaseDuration + slotGrace
	// pollTimeout is how long a round waits for the holders to return their idle slots.
	pollTimeout = 400 * time.Millisecond
)

// slotPool is the slots of one key. They are counted for each node, never as one
// shared number, so that a node's count can be replaced or taken back.
type slotPool struct {
	ref bucket.Ref
	// holders has one entry for each node that holds at least one slot.
	holders []holder
	// queue has the tickets that were told to wait, and those that have had no answer.
	queue waitq.Queue[*ticket]
	// queued counts the tickets in queue that were told to wait.
	queued int
	// fresh has the others, in the order in which they came. It may also have some that have left the queue.
	fresh []*ticket
	// version is the version of the quotas that the ledger must have before it serves the queue.
	version uint64
	// round is the ID of the poll under way, or zero.
	round     uint64
	roundEnds bucket.Time
	// polled holds the sessions that have not answered this round's Poll yet.
	polled []*session
}

type holder struct {
	node  string
	slots int64
}

// ticket is an Acquire that has no slot yet.
type ticket struct {
	// entry is dated by when the request arrived. That is earlier than the ticket if the request has queued for
	// another quota.
	entry waitq.Entry[*ticket]
	pool  *slotPool
	from  *session
	id    uint64
	// serial comes from the same counter as the IDs of rounds. Only a round that began after the ticket
	// arrived shows that no slot was idle for it.
	serial uint64
	// mayQueue says that the request is willing to wait for a slot.
	mayQueue bool
	// answered says that the node was told that no slot is free.
	answered bool
}

func (p *slotPool) totalHeld() (sum int64) {
	for _, h := range p.holders {
		sum += h.slots
	}
	return sum
}

func (p *slotPool) add(node string, slots int64) {
	at := slices.IndexFunc(p.holders, func(h holder) bool { return h.node == node })
	if at < 0 {
		at = len(p.holders)
		p.holders = append(p.holders, holder{node: node})
	}
	p.holders[at].slots += slots
	if p.holders[at].slots <= 0 {
		p.holders = slices.Delete(p.holders, at, at+1)
	}
}

func (p *slotPool) unanswered() bool { return p.queue.Len() > p.queued }

func (p *slotPool) remove(t *ticket) {
	p.queue.Remove(&t.entry)
	delete(t.from.tickets, t.id)
	if t.answered {
		p.queued--
	}
}

func (l *Ledger) pool(ref bucket.Ref) *slotPool {
	p := l.pools.Get(ref)
	if p == nil {
		p = &slotPool{ref: ref}
		l.pools.Put(ref, p)
	}
	return p
}

// dropSlots takes back a node's slots, and drops the tickets of the sessions that have ended.
func (l *Ledger) dropSlots(node string) {
	for _, p := range l.pools.All() {
		for _, t := range p.queue.Values() {
			if t.from.ended {
				p.remove(t)
			}
		}
		p.holders = slices.DeleteFunc(p.holders, func(h holder) bool { return h.node == node })
	}
}

func (l *Ledger) serveAllPools() {
	for _, p := range l.pools.All() {
		l.servePool(p)
	}
}

// slotValidity returns for how much longer a node may fill the slots that it owns.
func (l *Ledger) slotValidity() time.Duration { return max(0, l.leaseUntil.Add(slotGrace).Sub(l.now)) }

// extendSlots answers a Ping with ExtendSlots, if any slots are held and the ledger has its lease.
func (l *Ledger) extendSlots(s *session, echo int64) {
	if l.pools.Len() > 0 && l.mayDecide() {
		l.send(s, wire.Message{Kind: wire.ExtendSlots, N: echo, Span: l.slotValidity()})
	}
}

// beginSync drops the slots of a node's last session, when its new session begins to report them.
func (l *Ledger) beginSync(s *session) {
	if !s.syncing && !s.synced {
		s.syncing = true
		l.dropSlots(s.node)
	}
}

func (l *Ledger) onHold(s *session, item wire.Item) {
	l.beginSync(s)
	p := l.pool(item.Ref)
	p.add(s.node, item.Amount)
	l.servePool(p)
}

func (l *Ledger) onSynced(s *session) {
	l.beginSync(s)
	s.syncing = false
	s.synced = true
	s.roundTrips.answered(l.now)
	l.sendLimits(s)
	l.serveAllPools()
}

// collectingSlots reports whether slots may be in use that the ledger has not heard of yet. It assigns
// none meanwhile.
func (l *Ledger) collectingSlots() bool {
	for _, s := range l.sessions.All() {
		if s.syncing && l.responsive(s) {
			return true
		}
	}
	return l.awaitingMembers()
}

// awaitingMembers reports whether the ledger is new, and some member has not brought it up to date yet.
func (l *Ledger) awaitingMembers() bool {
	return l.now.Sub(l.openedAt) < collectTimeout && slices.ContainsFunc(l.members, func(node string) bool {
		s := l.sessions.Get(node)
		return s == nil || !s.synced
	})
}

func (l *Ledger) onAcquire(s *session, m *wire.Message) {
	p := l.pool(m.First().Ref)
	t := &ticket{pool: p, from: s, id: m.ID, serial: l.nextSerial(), mayQueue: m.Flags.Has(wire.Queue)}
	place := m.Place()
	t.entry = waitq.Entry[*ticket]{Value: t, Class: place.Class, Caller: place.Caller, Arrival: int64(l.now.Add(-m.Span))}
	p.queue.Add(&t.entry)
	p.fresh = append(p.fresh, t)
	s.tickets[t.id] = t
	if l.lacksQuotaVersion(m) {
		p.version = max(p.version, uint64(m.N))
	}
	l.servePool(p)
}

func (l *Ledger) onCancel(s *session, m *wire.Message) {
	p := l.pools.Get(m.First().Ref)
	if p == nil {
		return
	}
	if t := s.tickets[m.ID]; t != nil && t.pool == p {
		p.remove(t)
	}
	l.servePool(p)
}

func (l *Ledger) onPolled(s *session, m *wire.Message) {
	if m.ID == s.roundTrips.round {
		s.roundTrips.answered(l.now)
	}
	if p := l.pools.Get(m.First().Ref); p != nil && p.round == m.ID {
		p.polled = slices.DeleteFunc(p.polled, func(each *session) bool { return each == s })
		l.servePool(p)
	}
}

// servePool assigns the free slots in the queue's order. It refuses a ticket, or tells it to queue, only
// after a round in which every responsive holder returned its idle slots.
func (l *Ledger) servePool(p *slotPool) {
	ready := p.queue.Len() > 0 && p.version <= l.version && !l.collectingSlots() && l.mayDecide()
	if ready {
		l.assignFreeSlots(p)
		for p.unanswered() && l.poll(p) {
			l.endRound(p)
		}
	}
	if !p.unanswered() {
		p.fresh = nil
		p.round = 0
		p.polled = nil
	}
	if p.unanswered() || (p.queue.Len() > 0 && !ready) {
		l.waitingPools.Put(p.ref, p)
		return
	}
	l.waitingPools.Delete(p.ref)
	if len(p.holders) == 0 && p.queue.Len() == 0 {
		l.pools.Delete(p.ref)
	}
}

func (l *Ledger) assignFreeSlots(p *slotPool) {
	for free := l.slotLimit(p.ref) - p.totalHeld(); free > 0 && p.queue.Len() > 0; {
		t := p.queue.Next().Value
		p.remove(t)
		if !t.from.ended {
			p.add(t.from.node, 1)
			contended := wire.Contended.If(int64(p.queue.Len()) >= free)
			free--
			l.send(t.from, wire.Message{Kind: wire.Slot, Flags: contended, ID: t.id, Span: l.slotValidity(), Items: []wire.Item{{Ref: p.ref, Remaining: free}}})
		}
	}
}

// poll starts a round if none is under way, and reports whether the round is over.
func (l *Ledger) poll(p *slotPool) bool {
	if p.round == 0 {
		p.round = l.nextSerial()
		p.roundEnds = l.now.Add(l.multiplier.Scale(pollTimeout))
		for _, h := range p.holders {
			if s := l.sessions.Get(h.node); s != nil && s.synced {
				l.send(s, wire.Message{Kind: wire.Poll, ID: p.round, Items: []wire.Item{{Ref: p.ref}}})
				p.polled = append(p.polled, s)
			}
		}
	}
	return l.now >= p.roundEnds || !slices.ContainsFunc(p.polled, l.responsive)
}

// endRound answers the tickets that arrived before the round began: each is queued if it may be and there
// is room, and else refused. A ticket with a weaker claim is refused to make room.
func (l *Ledger) endRound(p *slotPool) {
	room := 0
	if d := l.enforced(p.ref.Quota); d != nil {
		room = d.MaxQueue
	}
	for ; len(p.fresh) > 0 && p.fresh[0].serial < p.round; p.fresh = p.fresh[1:] {
		t := p.fresh[0]
		for t.entry.Queued() && t.mayQueue && p.queued >= room {
			l.refuseTicket(p.queue.Victim(&t.entry).Value)
		}
		switch {
		case !t.entry.Queued():
		case t.mayQueue:
			t.answered = true
			p.queued++
			l.send(t.from, wire.Message{Kind: wire.Slot, Flags: wire.Refused | wire.Queue, ID: t.id, Items: []wire.Item{{Ref: p.ref}}})
		default:
			l.refuseTicket(t)
		}
	}
	p.round = 0
	p.polled = nil
}

func (l *Ledger) refuseTicket(t *ticket) {
	t.pool.remove(t)
	l.send(t.from, wire.Message{Kind: wire.Slot, Flags: wire.Refused, ID: t.id, Items: []wire.Item{{Ref: t.pool.ref}}})
}
