package ledger

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// leaseDuration is how long the ledger may decide after it cut a checkpoint that was
	// committed. It bounds what a crash forgets, and fences a deposed leader.
	leaseDuration = 500 * time.Millisecond
	// checkpointInterval is the pace of checkpoints while buckets change.
	checkpointInterval = 50 * time.Millisecond
	// Until keepWarm after its last decision, the ledger renews its lease at every renewEvery.
	leaseRenewInterval = 200 * time.Millisecond
	leaseIdleTimeout   = 10 * time.Second
)

// checkpointState is the ledger's progress in getting its changes committed, one checkpoint at a time.
type checkpointState struct {
	next     pendingCheckpoint
	inFlight *pendingCheckpoint
	// urgent says that somebody waits for the next checkpoint.
	urgent bool
	// swept says that the followers need a checkpoint to drop what the leader has.
	swept bool
	// justCommitted is set while the ledger answers those who waited for the commit that has just come.
	justCommitted                         bool
	cutAt, leaseUntil, warmUntil, retryAt bucket.Time
}

// pendingCheckpoint is what one checkpoint must hold, and what waits for it.
type pendingCheckpoint struct {
	changes     detmap.Map[uint64, *changes]
	oldestSpend bucket.Time
	replies     []deferredReply
	receipts    []nodeReceipt
	// applied says that the checkpoint has come back through the log.
	applied bool
}

// changes is the part of one quota that differs from its last checkpoint.
type changes struct {
	cleared bool
	// keys holds the state that each had before, to go back to if the change is never committed.
	keys detmap.Map[quota.Key, bucket.State]
}

type nodeReceipt struct {
	node    string
	receipt *store.Receipt
}

type deferredReply struct {
	to      *session
	message wire.Message
}

func (l *Ledger) changesTo(id uint64) *changes {
	c := l.next.changes.Get(id)
	if c == nil {
		c = &changes{}
		l.next.changes.Put(id, c)
	}
	return c
}

func (l *Ledger) markChanged(ref bucket.Ref, before bucket.State) {
	if keys := &l.changesTo(ref.Quota).keys; !keys.Has(ref.Key) {
		keys.Put(ref.Key, before)
	}
}

// needsCheckpoint reports whether state says anything beyond the time that a crash may forget.
func needsCheckpoint(shape *bucket.Shape, state bucket.State, now bucket.Time) bool {
	return state.BlockedUntil != 0 || !shape.Advance(state, now.Add(leaseDuration)).Idle()
}

// put changes the bucket that e has read.
func (l *Ledger) put(e *entry, state bucket.State) {
	if e.account.Consistency == quota.Strict || l.yielding() || needsCheckpoint(e.shape, state, l.now) || needsCheckpoint(e.shape, e.state, l.now) {
		l.markSpent(e)
	}
	e.state = state
	e.account.Put(e.ref.Key, state)
}

func (l *Ledger) markSpent(e *entry) {
	l.markChanged(e.ref, e.state)
	if l.next.oldestSpend == 0 {
		l.next.oldestSpend = l.now
	}
}

func (l *Ledger) sendAfterCommit(s *session, m wire.Message) {
	m.Items = slices.Clone(m.Items)
	l.next.replies = append(l.next.replies, deferredReply{s, m})
	l.urgent = true
}

// mayDecide reports whether the ledger may hand out anything now. If it lacks its lease, it goes for one.
func (l *Ledger) mayDecide() bool {
	if l.yielding() {
		return false
	}
	l.warmUntil = l.now.Add(leaseIdleTimeout)
	if l.now < l.leaseUntil || l.justCommitted {
		return true
	}
	l.urgent = true
	return false
}

// CheckpointDue reports whether Checkpoint would return one.
func (l *Ledger) CheckpointDue() bool {
	if l.term == 0 || l.inFlight != nil || l.now < l.retryAt {
		return false
	}
	age := l.now.Sub(l.cutAt)
	if l.next.changes.Len() > 0 {
		return l.urgent || l.yielding() || age >= checkpointInterval
	}
	return l.urgent || ((l.swept || l.now < l.warmUntil) && age >= leaseRenewInterval)
}

// Checkpoint returns what must go through the log in Term, or nil. There is no other until Committed.
func (l *Ledger) Checkpoint(now bucket.Time) []byte {
	l.advanceClock(now)
	if !l.CheckpointDue() {
		return nil
	}
	cut := l.next
	l.next = pendingCheckpoint{}
	l.inFlight = &cut
	l.cutAt = l.now
	l.urgent = false
	l.swept = false
	l.lastCheckpointID++
	c := store.NewCheckpoint(l.lastCheckpointID).Time(l.now)
	for id, changed := range cut.changes.All() {
		c = l.appendChanges(c, id, changed)
	}
	for node, s := range l.sessions.All() {
		if !s.receiptChanged {
			continue
		}
		receipt := l.receipt(s)
		c = c.Receipt(node, receipt)
		s.receiptChanged = false
		cut.receipts = append(cut.receipts, nodeReceipt{node, receipt.Clone()})
		if receipt.Spend > s.settled {
			cut.replies = append(cut.replies, deferredReply{s, wire.Message{Kind: wire.Settled, ID: receipt.Spend}})
		}
	}
	return c
}

func (l *Ledger) appendChanges(c store.Checkpoint, id uint64, changed *changes) store.Checkpoint {
	d := l.quotas.ByID(id)
	if d == nil {
		return c
	}
	if changed.cleared {
		c = c.Clear(id)
	}
	account := l.store.Open(d, l.now)
	c = c.Account(account)
	for key := range changed.keys.All() {
		state, _ := account.Get(key)
		c = c.Bucket(key, state)
	}
	return c
}

// Committed tells the outcome of the last Checkpoint, which was cut in term.
func (l *Ledger) Committed(term uint64, ok bool, now bucket.Time) {
	l.advanceClock(now)
	cut := l.inFlight
	if term != l.term || cut == nil {
		return
	}
	l.inFlight = nil
	if !ok && !cut.applied {
		l.requeue(cut)
		return
	}
	l.markApplied(cut)
	l.leaseUntil = l.cutAt.Add(leaseDuration)
	for _, reply := range cut.replies {
		if reply.message.Kind == wire.Settled {
			reply.to.settled = reply.message.ID
		}
		l.send(reply.to, reply.message)
	}
	// Where a commit takes longer than the lease lasts, those who waited for it still get their turn.
	l.justCommitted = l.now.Sub(l.cutAt) < askTimeout
	l.retryWaiting()
	l.justCommitted = false
}

// requeue puts what a failed checkpoint held into the next.
func (l *Ledger) requeue(cut *pendingCheckpoint) {
	for id, changed := range cut.changes.All() {
		next := l.changesTo(id)
		next.cleared = next.cleared || changed.cleared
		for key, before := range changed.keys.All() {
			next.keys.Put(key, before)
		}
	}
	if cut.oldestSpend != 0 {
		l.next.oldestSpend = cut.oldestSpend
	}
	l.next.replies = slices.DeleteFunc(append(cut.replies, l.next.replies...), func(each deferredReply) bool {
		return each.to.ended || each.message.Kind == wire.Settled
	})
	for _, s := range l.sessions.All() {
		s.receiptChanged = true
	}
	l.urgent = true
	l.retryAt = l.now.Add(checkpointInterval)
}

func (l *Ledger) lag() time.Duration {
	for _, p := range [...]*pendingCheckpoint{l.inFlight, &l.next} {
		if p != nil && p.oldestSpend != 0 {
			return l.now.Sub(p.oldestSpend)
		}
	}
	return 0
}
