package ledger

import (
	"math"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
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
	// queue has the tickets that were told to wait, by when their requests arrived, and then those that have
	// had no answer.
	queue []ticket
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
	from *session
	id   uint64
	// serial comes from the same counter as the IDs of rounds. Only a round that began after the ticket
	// arrived shows that no slot was idle for it.
	serial uint64
	// since is when the request arrived. It is earlier than the ticket if the request has queued for
	// another quota.
	since bucket.Time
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

func (p *slotPool) unanswered() bool { return len(p.queue) > 0 && !p.queue[len(p.queue)-1].answered }

func (l *Ledger) pool(ref bucket.Ref) *slotPool {
	p := l.pools.Get(ref)
	if p == nil {
		p = &slotPool{ref: ref}
		l.pools.Put(ref, p)
	}
	return p
}

func (l *Ledger) dropSlots(node string) {
	for _, p := range l.pools.All() {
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
	p.queue = append(p.queue, ticket{from: s, id: m.ID, serial: l.nextSerial(), since: l.now.Add(-m.Span), mayQueue: m.Flags.Has(wire.Queue)})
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
	if at := slices.IndexFunc(p.queue, func(t ticket) bool { return t.from == s && t.id == m.ID }); at >= 0 {
		p.queue = slices.Delete(p.queue, at, at+1)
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

// servePool assigns the free slots in order of arrival. It refuses a ticket, or tells it to queue, only
// after a round in which every responsive holder returned its idle slots.
func (l *Ledger) servePool(p *slotPool) {
	ready := len(p.queue) > 0 && p.version <= l.version && !l.collectingSlots() && l.mayDecide()
	if ready {
		l.assignFreeSlots(p)
		for p.unanswered() && l.poll(p) {
			l.endRound(p)
		}
	}
	if !p.unanswered() {
		p.round = 0
		p.polled = nil
	}
	if p.unanswered() || (len(p.queue) > 0 && !ready) {
		l.waitingPools.Put(p.ref, p)
		return
	}
	l.waitingPools.Delete(p.ref)
	if len(p.holders) == 0 && len(p.queue) == 0 {
		l.pools.Delete(p.ref)
	}
}

func (l *Ledger) assignFreeSlots(p *slotPool) {
	limit := int64(math.MaxInt32)
	if d := l.enforced(p.ref.Quota); d != nil {
		limit = int64(d.MaxFor(p.ref.Key))
	}
	for free := limit - p.totalHeld(); free > 0 && len(p.queue) > 0; p.queue = p.queue[1:] {
		if t := p.queue[0]; !t.from.ended {
			p.add(t.from.node, 1)
			contended := wire.Contended.If(int64(len(p.queue)) > free)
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
// is room, and else refused.
func (l *Ledger) endRound(p *slotPool) {
	first := len(p.queue)
	for first > 0 && !p.queue[first-1].answered {
		first--
	}
	kept := p.queue[:first]
	room := 0
	if d := l.enforced(p.ref.Quota); d != nil {
		room = d.MaxQueue
	}
	for _, t := range p.queue[first:] {
		if t.serial < p.round {
			t.answered = true
			t.mayQueue = t.mayQueue && len(kept) < room
			l.send(t.from, wire.Message{Kind: wire.Slot, Flags: wire.Refused | wire.Queue.If(t.mayQueue), ID: t.id, Items: []wire.Item{{Ref: p.ref}}})
		}
		switch {
		case !t.answered:
			kept = append(kept, t)
		case t.mayQueue:
			kept = insertByArrival(kept, t)
		}
	}
	p.queue = kept
	p.round = 0
	p.polled = nil
}

func insertByArrival(queue []ticket, t ticket) []ticket {
	at := len(queue)
	for at > 0 && queue[at-1].since > t.since {
		at--
	}
	return slices.Insert(queue, at, t)
}
