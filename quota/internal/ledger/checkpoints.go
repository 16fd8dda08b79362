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
	// leaseDuration is how long the ledger may decide after the start of a checkpoint that was committed.
	// It bounds what a crash forgets, and how long a deposed leader goes on admitting.
	leaseDuration = 500 * time.Millisecond
	// checkpointInterval is the time between checkpoints while buckets change and nobody waits for one.
	checkpointInterval = 50 * time.Millisecond
	// leaseRenewInterval is the time between renewals, which have no changes and only extend the lease.
	leaseRenewInterval = 200 * time.Millisecond
	// leaseIdleTimeout is how long after its last decision the ledger keeps extending its lease.
	leaseIdleTimeout = 10 * time.Second
)

// checkpointState is the ledger's progress in committing its changes, one checkpoint at a time, and the
// lease that this earns.
type checkpointState struct {
	// next collects the changes made since the last checkpoint was started.
	next pendingCheckpoint
	// inFlight is the checkpoint that is being committed, or nil. There is at most one.
	inFlight *pendingCheckpoint
	// urgent says that a reply or a decision waits for the next checkpoint, so it is due at once.
	urgent bool
	// needsHousekeeping says that followers lack something that can wait: a receipt for spends that needed
	// no checkpoint, or the leader's time, without which they do not drop the buckets that it has swept.
	needsHousekeeping bool
	// storedAt is when the last checkpoint that was not a renewal was started.
	storedAt bucket.Time
	// storedKeys is the number of buckets in the store at storedAt.
	storedKeys int
	// justCommitted is set only within Committed, while the asks that waited for that commit are decided.
	// It stands in for the lease, which has already run out if the commit took longer than leaseDuration.
	justCommitted bool
	// cutAt is when the last checkpoint was started.
	cutAt bucket.Time
	// leaseUntil is when the ledger must stop deciding: leaseDuration after the start of the last
	// checkpoint that was committed, or after Lead. A deposed leader cannot commit, and so cannot extend
	// it.
	leaseUntil bucket.Time
	// warmUntil is when an idle ledger stops renewing the lease.
	warmUntil bucket.Time
	// retryAt holds back the next checkpoint after one has failed.
	retryAt bucket.Time
}

// pendingCheckpoint is what one checkpoint must hold, and what waits for it.
type pendingCheckpoint struct {
	// changes is keyed by quota ID.
	changes detmap.Map[uint64, *changes]
	// book is empty unless changes has an entry.
	book bookChanges
	// oldestSpend is when the first of the changes was decided, or zero. It serves only Stats.Lag.
	oldestSpend bucket.Time
	// replies are sent when the checkpoint is committed, and never before.
	replies []deferredReply
	// receipts go into the store when the checkpoint is committed.
	receipts []nodeReceipt
	// unconfirmedResets go into the checkpoint after this one, if this one is committed.
	unconfirmedResets []pendingCall
	// resets are in the checkpoint, and go into the store when it is committed. Both lists also hold blocks by hand.
	resets []pendingCall
	// applied says that Apply has seen the checkpoint. It is then committed, even if Committed reports a
	// failure.
	applied bool
	// mustStore says that the checkpoint must go through the log even if it has no changes.
	mustStore bool
	// flush says that the checkpoint was begun after the last Yield, and so holds all that was decided.
	flush bool
	// renewal says that the checkpoint need not go through the log: see Renewing.
	renewal bool
}

// changes is the part of one quota that differs from its last checkpoint.
type changes struct {
	// keys holds the state of each key before its first change. Follow restores it if the change is never
	// committed. The new state is in the store.
	keys detmap.Map[quota.Key, bucket.State]
}

type nodeReceipt struct {
	node    string
	receipt *store.Receipt
}

// deferredReply is a message that is held until a checkpoint is committed, until it is due, or both.
type deferredReply struct {
	to      *session
	message wire.Message
	// due is the earliest time to send it.
	due bucket.Time
}

func (l *Ledger) changesTo(id uint64) *changes {
	c := l.next.changes.Get(id)
	if c == nil {
		c = &changes{}
		l.next.changes.Put(id, c)
	}
	return c
}

// markChanged adds a bucket to the next checkpoint. Call it before the store is changed.
func (l *Ledger) markChanged(ref bucket.Ref, before bucket.State) {
	if keys := &l.changesTo(ref.Quota).keys; !keys.Has(ref.Key) {
		keys.Put(ref.Key, before)
	}
}

// needsCheckpoint reports whether a bucket is blocked, or will still not be full in leaseDuration. Any
// other is left out of checkpoints, since a crash may forget that much anyway.
func needsCheckpoint(shape *bucket.Shape, state bucket.State, now bucket.Time) bool {
	return state.BlockedUntil != 0 || !shape.Advance(state, now.Add(leaseDuration)).Idle()
}

// put stores a new state for e's bucket, and adds it to the next checkpoint if the old or the new state
// needs one.
func (l *Ledger) put(e *bucketView, state bucket.State) {
	if e.account.Consistency == quota.Strict || l.hasBook(e.account) || l.yielding() || needsCheckpoint(e.shape, state, l.wall()) || needsCheckpoint(e.shape, e.state, l.wall()) {
		l.markSpent(e)
	}
	l.recordHistory(e, state)
	e.state = state
	l.putNamed(e.account, e.ref.Key, state)
}

func (l *Ledger) markSpent(e *bucketView) {
	l.markChanged(e.ref, e.state)
	if l.next.oldestSpend == 0 {
		l.next.oldestSpend = l.now
	}
}

// sendAfterCommit holds a reply until the next checkpoint is committed, and makes that checkpoint due at once.
func (l *Ledger) sendAfterCommit(reply deferredReply) {
	reply.message.Items = slices.Clone(reply.message.Items)
	l.next.replies = append(l.next.replies, reply)
	l.urgent = true
}

// mayDecide reports whether the ledger may now answer an ask, make a grant, or assign or extend slots.
// Each of those checks it first, which is what stops a deposed leader. It also keeps the lease being
// renewed and, if the lease has run out, makes a checkpoint due at once.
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
	// A ledger that yields needs no lease. With slow commits, renewals would follow each other without a
	// gap, and Yielded would never be true.
	if l.yielding() {
		return l.urgent
	}
	return l.urgent || ((l.housekeepingDue() || l.now < l.warmUntil) && age >= leaseRenewInterval)
}

// Checkpoint returns the next checkpoint, or nil if none is due. The driver must put it through the log in
// Term, and then call Committed. Until then Checkpoint returns nil.
func (l *Ledger) Checkpoint(now bucket.Time) []byte {
	l.advanceClock(now)
	if !l.CheckpointDue() {
		return nil
	}
	l.closeBeforeBlocks()
	cut := l.next
	cut.renewal = l.canRenew()
	cut.flush = l.yielding()
	l.next = pendingCheckpoint{}
	l.inFlight = &cut
	l.cutAt = l.now
	l.urgent = false
	l.lastCheckpointID++
	c := store.NewBuilder(l.lastCheckpointID, l.level).Time(l.wall())
	for _, s := range l.sessions.All() {
		l.settleSpends(&cut, s)
	}
	if cut.renewal {
		return c.Checkpoint()
	}
	l.storedAt = l.now
	l.storedKeys = l.store.Len()
	l.needsHousekeeping = false
	for id, changed := range cut.changes.All() {
		c = l.appendChanges(c, id, changed)
	}
	c = l.appendBookChanges(c, &cut.book)
	for i := range cut.resets {
		if r := &cut.resets[i]; r.call.Kind == wire.Block {
			c = l.appendBlock(c, r)
		} else {
			c = l.appendReset(c, &r.call)
		}
	}
	for node, s := range l.sessions.All() {
		if s.receiptChanged {
			receipt := l.receipt(s)
			c = c.Receipt(node, receipt)
			s.receiptChanged = false
			cut.receipts = append(cut.receipts, nodeReceipt{node, receipt.Clone()})
		}
	}
	return c.Checkpoint()
}

func (l *Ledger) appendChanges(c store.Builder, id uint64, changed *changes) store.Builder {
	var account *store.Account
	if d := l.quotas.ByID(id); d != nil {
		account = l.store.Open(d, l.wall())
	} else {
		// A rollback may bring the quota back under another leader, which needs its last charges.
		account = l.store.Deleted(id)
	}
	if account == nil {
		return c
	}
	c = c.Account(account)
	for key := range changed.keys.All() {
		state, _ := account.Get(key)
		c = c.Bucket(key, state).WholeName(key, account.WholeName(key))
	}
	return c
}

// Committed reports the outcome of the last Checkpoint, which was made in term. A success extends the
// lease, sends the deferred replies and decides the waiting asks. A failure extends nothing.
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
	l.committed = idRange{l.baseCheckpointID, l.lastCheckpointID}
	l.commitAlerts(l.lastCheckpointID)
	l.confirmResets(cut.unconfirmedResets)
	l.noteFlush(cut)
	// The lease counts from the start of the checkpoint: the commit proves only that this node led at some
	// time after that.
	l.leaseUntil = l.cutAt.Add(leaseDuration)
	for _, reply := range cut.replies {
		switch reply.message.Kind {
		case wire.Settled:
			reply.to.settled = reply.message.ID
		case wire.Welcome:
			reply.to.roundTrips.sentAt = l.now
		}
		l.sendWhenDue(reply)
	}
	// If every commit took longer than leaseDuration, no ask would ever be decided. So those that waited
	// for this commit are decided now, unless it took so long that their nodes have given up.
	l.justCommitted = l.now.Sub(l.cutAt) < l.multiplier.Scale(askTimeout)
	l.retryWaiting()
	l.justCommitted = false
}

// requeue moves the changes and replies of a failed checkpoint into the next. Settled replies are dropped,
// because Checkpoint makes them again from the receipts. The next is stored even if this was a renewal.
func (l *Ledger) requeue(cut *pendingCheckpoint) {
	for id, changed := range cut.changes.All() {
		next := l.changesTo(id)
		for key, before := range changed.keys.All() {
			next.keys.Put(key, before)
		}
	}
	l.next.book.takeOver(&cut.book)
	if cut.oldestSpend != 0 {
		l.next.oldestSpend = cut.oldestSpend
	}
	l.next.replies = slices.DeleteFunc(append(cut.replies, l.next.replies...), func(each deferredReply) bool {
		return each.to.ended || each.message.Kind == wire.Settled
	})
	// A reset that is in the log may yet be committed there, so the leader must not drop it. An unconfirmed
	// one is still subject to resetTimeout.
	l.next.resets = append(cut.resets, l.next.resets...)
	l.next.unconfirmedResets = append(cut.unconfirmedResets, l.next.unconfirmedResets...)
	for _, s := range l.sessions.All() {
		s.receiptChanged = true
	}
	l.next.mustStore = true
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
