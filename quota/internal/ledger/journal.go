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
	// lease is how long the ledger may decide after it cut a checkpoint that was
	// committed. It bounds what a crash forgets, and fences a deposed leader.
	lease = 500 * time.Millisecond
	// checkpointEvery is the pace of checkpoints while buckets change.
	checkpointEvery = 50 * time.Millisecond
	// Until keepWarm after its last decision, the ledger renews its lease at every renewEvery.
	renewEvery = 200 * time.Millisecond
	keepWarm   = 10 * time.Second
)

// journal is the ledger's progress in getting its changes committed, one checkpoint at a time.
type journal struct {
	next     pending
	inFlight *pending
	// urgent says that somebody waits for the next checkpoint.
	urgent bool
	// swept says that the followers need a checkpoint to drop what the leader has.
	swept bool
	// proven is set while the ledger answers those who waited for the commit that has just come.
	proven                               bool
	cutAt, leaseUntil, warmUntil, holdTo bucket.Time
}

// pending is what one checkpoint must hold, and what waits for it.
type pending struct {
	changes     detmap.Map[uint64, *changes]
	oldestSpend bucket.Time
	letters     []letter
	receipts    []receiptOf
	// applied says that the checkpoint has come back through the log.
	applied bool
}

// changes is the part of one quota that differs from its last checkpoint.
type changes struct {
	cleared bool
	// keys holds the state that each had before, to go back to if the change is never committed.
	keys detmap.Map[quota.Key, bucket.State]
}

type receiptOf struct {
	node    string
	receipt *store.Receipt
}

type letter struct {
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

func (l *Ledger) willChange(ref bucket.Ref, before bucket.State) {
	if keys := &l.changesTo(ref.Quota).keys; !keys.Has(ref.Key) {
		keys.Put(ref.Key, before)
	}
}

// lasting reports whether state says anything beyond the time that a crash may forget.
func lasting(shape *bucket.Shape, state bucket.State, now bucket.Time) bool {
	return state.BlockedUntil != 0 || !shape.Advance(state, now.Add(lease)).Idle()
}

// put changes the bucket that e has read.
func (l *Ledger) put(e *entry, state bucket.State) {
	if e.account.Consistency == quota.Strict || l.yielding() || lasting(e.shape, state, l.now) || lasting(e.shape, e.state, l.now) {
		l.record(e)
	}
	e.state = state
	e.account.Put(e.ref.Key, state)
}

func (l *Ledger) record(e *entry) {
	l.willChange(e.ref, e.state)
	if l.next.oldestSpend == 0 {
		l.next.oldestSpend = l.now
	}
}

func (l *Ledger) sendAfterCommit(s *session, m wire.Message) {
	m.Items = slices.Clone(m.Items)
	l.next.letters = append(l.next.letters, letter{s, m})
	l.urgent = true
}

// mayDecide reports whether the ledger may hand out anything now. If it lacks its lease, it goes for one.
func (l *Ledger) mayDecide() bool {
	if l.yielding() {
		return false
	}
	l.warmUntil = l.now.Add(keepWarm)
	if l.now < l.leaseUntil || l.proven {
		return true
	}
	l.urgent = true
	return false
}

// CheckpointDue reports whether Checkpoint would return one.
func (l *Ledger) CheckpointDue() bool {
	if l.term == 0 || l.inFlight != nil || l.now < l.holdTo {
		return false
	}
	age := l.now.Sub(l.cutAt)
	if l.next.changes.Len() > 0 {
		return l.urgent || l.yielding() || age >= checkpointEvery
	}
	return l.urgent || ((l.swept || l.now < l.warmUntil) && age >= renewEvery)
}

// Checkpoint returns what must go through the log in Term, or nil. There is no other until Committed.
func (l *Ledger) Checkpoint(now bucket.Time) []byte {
	l.advance(now)
	if !l.CheckpointDue() {
		return nil
	}
	cut := l.next
	l.next = pending{}
	l.inFlight = &cut
	l.cutAt = l.now
	l.urgent = false
	l.swept = false
	l.writer++
	c := store.NewCheckpoint(l.writer).Time(l.now)
	for id, changed := range cut.changes.All() {
		c = l.appendChanges(c, id, changed)
	}
	for node, s := range l.sessions.All() {
		if !s.unrecorded {
			continue
		}
		receipt := l.receipt(s)
		c = c.Receipt(node, receipt)
		s.unrecorded = false
		cut.receipts = append(cut.receipts, receiptOf{node, receipt.Clone()})
		if receipt.Spend > s.settled {
			cut.letters = append(cut.letters, letter{s, wire.Message{Kind: wire.Settled, ID: receipt.Spend}})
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
	l.advance(now)
	cut := l.inFlight
	if term != l.term || cut == nil {
		return
	}
	l.inFlight = nil
	if !ok && !cut.applied {
		l.requeue(cut)
		return
	}
	l.confirm(cut)
	l.leaseUntil = l.cutAt.Add(lease)
	for _, letter := range cut.letters {
		if letter.message.Kind == wire.Settled {
			letter.to.settled = letter.message.ID
		}
		l.send(letter.to, letter.message)
	}
	// Where a commit takes longer than the lease lasts, those who waited for it still get their turn.
	l.proven = l.now.Sub(l.cutAt) < holdLimit
	l.retry()
	l.proven = false
}

// requeue puts what a failed checkpoint held into the next.
func (l *Ledger) requeue(cut *pending) {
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
	l.next.letters = slices.DeleteFunc(append(cut.letters, l.next.letters...), func(each letter) bool {
		return each.to.ended || each.message.Kind == wire.Settled
	})
	for _, s := range l.sessions.All() {
		s.unrecorded = true
	}
	l.urgent = true
	l.holdTo = l.now.Add(checkpointEvery)
}

func (l *Ledger) lag() time.Duration {
	for _, p := range [...]*pending{l.inFlight, &l.next} {
		if p != nil && p.oldestSpend != 0 {
			return l.now.Sub(p.oldestSpend)
		}
	}
	return 0
}
