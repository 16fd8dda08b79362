package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// sessionTimeout is how long a node may be silent before it loses its session and its slots.
	sessionTimeout = 4 * time.Second
	// responsiveTimeout is how long a node may be silent before polls and fan-outs stop waiting for it.
	responsiveTimeout = 600 * time.Millisecond
)

// session is the ledger's side of its exchange with one node.
type session struct {
	node string
	// run is the ID from Hello. It differs after each restart of the node, whose asks and spends are then
	// numbered afresh.
	run     uint64
	link    wire.Link
	heardAt bucket.Time
	// syncing is set from the session's first Hold until Synced. Before that Hold, the slots of the node's
	// last session still count.
	syncing bool
	// synced says that the node has reported all its slots in use.
	synced bool
	// ended says that the session was replaced or timed out. Asks, tickets and grants may still point to
	// it, but nothing is sent on it.
	ended bool
	// receiptChanged says that the next checkpoint must include the node's receipt.
	receiptChanged bool
	// settled is the number in the last Settled that was sent.
	settled    uint64
	roundTrips roundTrips
	// payments dates the asks that were charged in this session, until the node has their verdicts.
	payments []payment
	// tickets holds the session's tickets that are in a pool's queue, by their IDs.
	tickets map[uint64]*ticket
}

type payment struct {
	ask uint64
	at  bucket.Time
}

// paidAt returns when a withdrawn ask was charged. Its Span leaves out the time that the withdrawal was held
// up on its way, so it serves only for an ask of an earlier session.
func (s *session) paidAt(withdrawal *wire.Message, now bucket.Time) bucket.Time {
	if i := slices.IndexFunc(s.payments, func(p payment) bool { return p.ask == withdrawal.ID }); i >= 0 {
		return s.payments[i].at
	}
	return now.Add(-withdrawal.Span)
}

func (l *Ledger) send(s *session, m wire.Message) {
	if !s.ended {
		s.link.Send(m, l.now)
	}
}

// receipt returns the leader's working copy. The store's changes only when a checkpoint is committed.
func (l *Ledger) receipt(s *session) *store.Receipt {
	r := l.receipts[s.node]
	if r == nil || r.Run != s.run {
		r = l.store.Receipt(s.node, s.run)
		l.receipts[s.node] = r
	}
	return r
}

func (l *Ledger) responsive(s *session) bool {
	return !s.ended && l.now.Sub(s.heardAt) < l.multiplier.Scale(responsiveTimeout)
}

// Ready reports whether Flush has frames for node.
func (l *Ledger) Ready(node string) bool {
	s := l.sessions.Get(node)
	return s != nil && s.link.Ready()
}

// Flush appends the frames that are due to node.
func (l *Ledger) Flush(node string, b []byte, now bucket.Time) []byte {
	l.advanceClock(now)
	if s := l.sessions.Get(node); s != nil {
		return s.link.Flush(b, l.now)
	}
	return b
}

// Receive takes one frame from node. It ignores the frame if this ledger is not open, if the node already
// follows a later term, or if the frame is of an older session.
func (l *Ledger) Receive(node string, data []byte, now bucket.Time) error {
	l.advanceClock(now)
	f, err := wire.ParseFrame(data)
	if err != nil || l.term == 0 || f.Term > l.term {
		return err
	}
	s := l.sessions.Get(node)
	// The first frame of a newer session replaces the node's last session.
	if f.Number == 1 && (s == nil || f.Session > s.link.Session) {
		if s != nil {
			s.ended = true
		}
		s = &session{node: node, tickets: map[uint64]*ticket{}, receiptChanged: true, link: wire.Link{Term: l.term, Session: f.Session, Level: l.level}}
		l.sessions.Put(node, s)
	}
	if s == nil || s.link.Session != f.Session {
		return nil
	}
	s.heardAt = l.now
	err = s.link.Receive(f, l.now, func(m *wire.Message) { l.handle(s, m) })
	if l.retryDue {
		l.retryWaiting()
	}
	return err
}

func (l *Ledger) handle(s *session, m *wire.Message) {
	switch m.Kind {
	case wire.Hello:
		// The Welcome waits for a commit, so that a deposed leader cannot take a node out of degraded
		// mode.
		s.run = m.ID
		l.next.mustStore = true
		l.sendAfterCommit(deferredReply{to: s, message: wire.Message{Kind: wire.Welcome}})
	case wire.Ping:
		receipt := l.receipt(s)
		receipt.Paid = slices.DeleteFunc(receipt.Paid, func(id uint64) bool { return id < m.ID })
		s.payments = slices.DeleteFunc(s.payments, func(p payment) bool { return p.ask < m.ID })
		l.extendSlots(s, m.N)
		l.measureRoundTrip(s)
	case wire.Ask:
		l.onAsk(s, m)
	case wire.Name:
		l.onName(m)
	case wire.Want:
		l.onWant(s, m.First())
	case wire.Return:
		l.onReturn(m.ID, m.First())
	case wire.Spend:
		l.onSpend(s, m)
	case wire.ResumeAttempt:
		l.countAttempt(s, m.ID, m.First().Ref)
	case wire.EndAttempt:
		l.endAttempts(s, m)
	case wire.LeaveLine:
		l.leaveLines(s, m.ID)
	case wire.Latencies:
		l.onLatencies(m)
	case wire.ResumeLimit:
		l.onResumeLimit(m)
	case wire.Hold:
		l.onHold(s, m.First())
	case wire.Synced:
		l.onSynced(s)
	case wire.Acquire:
		l.onAcquire(s, m)
	case wire.Cancel:
		l.onCancel(s, m)
	case wire.Polled:
		l.onPolled(s, m)
	case wire.Usage:
		l.recallThenReport(s, m)
	case wire.Reset:
		l.onReset(s, m)
	case wire.Block:
		l.onBlock(s, m)
	case wire.Report:
		l.onReport(s, m)
	}
}

func (l *Ledger) tickSessions() {
	for node, s := range l.sessions.All() {
		s.link.Tick(l.now)
		if max(l.now.Sub(s.heardAt), s.link.OldestUnackedAge(l.now)) > l.multiplier.Scale(sessionTimeout) {
			s.ended = true
			l.sessions.Delete(node)
			l.dropSlots(node)
			l.serveAllPools()
		}
	}
}
