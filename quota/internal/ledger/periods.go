package ledger

import (
	"math"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/store"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Only the leader moves the count of an ended period from its bucket into the quota's book: see books.go in
// package store. It does so before anything else touches the bucket, and a few more at each tick. Like a
// charge, the move is made at once, is carried by the next checkpoint, and is undone if that is never committed.

const (
	// closingsPerTick and closingStepsPerTick bound the work of one tick to about a millisecond.
	closingsPerTick     = 256
	closingStepsPerTick = 512
	// maxPendingEntries stops the closing while commits are slow, so that a checkpoint stays small.
	maxPendingEntries = 4096
)

// closingState is the leader's progress in closing the buckets that nobody asks for.
type closingState struct {
	// closing is the walk under way, or nil.
	closing *store.Closing
	// closingCursor is the place of the account that was last looked at.
	closingCursor int
}

// bookChanges is what one checkpoint changes in the books.
type bookChanges struct {
	// entries holds each changed entry as it was before its first change. The new one is in the store.
	entries detmap.Map[store.EntryRef, store.Entry]
	dropped []store.DroppedPeriod
}

// Statement captures a period of a quota, to be read while the ledger carries on. See store.Store.Statement.
func (l *Ledger) Statement(d *quota.Definition, period string, now bucket.Time) (billing.Statement, error) {
	l.advanceClock(now)
	return l.store.Statement(d, period, l.wall())
}

// CurrentPeriod is zero for a quota that has no period.
func (l *Ledger) CurrentPeriod(d *quota.Definition, now bucket.Time) billing.Period {
	l.advanceClock(now)
	return bucket.PeriodAt(bucket.NewRule(d), l.wall())
}

// hasBook reports whether an account's counts outlast their period.
func (l *Ledger) hasBook(account *store.Account) bool {
	return account.Period != quota.Rolling && l.store.KeepsPeriods && l.quotas.ByID(account.ID) != nil
}

// putEntry stores an entry, and adds it to the next checkpoint.
func (l *Ledger) putEntry(ref store.EntryRef, e store.Entry) {
	if !l.next.book.entries.Has(ref) {
		l.next.book.entries.Put(ref, l.store.Entry(ref))
	}
	// This makes the checkpoint due, and keeps it from being a renewal.
	l.changesTo(ref.Quota)
	if l.next.oldestSpend == 0 {
		l.next.oldestSpend = l.now
	}
	l.store.PutEntry(ref, e)
}

// closeBucket moves a bucket's count into the book, if its period has ended. stored is its state as last put.
func (l *Ledger) closeBucket(account *store.Account, key quota.Key, stored bucket.State) {
	if !account.AwaitsClosing(stored, l.wall()) || !l.hasBook(account) {
		return
	}
	ref := store.EntryRef{Ref: bucket.Ref{Quota: account.ID, Key: key}, Period: bucket.PeriodAt(account.Rule, stored.At)}
	shape := account.Shape(key)
	e := l.store.Entry(ref)
	// The entry has a count already if a leader's clock went back into a period that another had closed.
	e.Used += bucket.Used(stored)
	e.Limit = shape.Burst
	if name := account.WholeName(key); name != "" {
		e.Name = name
	}
	l.putEntry(ref, e)
	l.markChanged(ref.Ref, stored)
	l.putNamed(account, key, shape.Advance(stored, l.wall()))
}

func (l *Ledger) closeKey(account *store.Account, key quota.Key) {
	stored, _ := account.Get(key)
	l.closeBucket(account, key, stored)
}

// tickPeriods closes some more buckets.
func (l *Ledger) tickPeriods() {
	if l.yielding() {
		return
	}
	// Most ticks find no account to close, and a look is cheap.
	const looksPerTick = 64
	for i := 0; l.closing == nil && i < looksPerTick; i++ {
		l.closingCursor = (l.closingCursor + 1) % math.MaxInt32
		l.beginClosing(l.store.AccountAt(l.closingCursor))
	}
	l.closeSome(min(l.next.book.entries.Len()+closingsPerTick, maxPendingEntries), closingStepsPerTick)
}

// beginClosing starts a walk over an account, which may be nil, if it needs one.
func (l *Ledger) beginClosing(account *store.Account) {
	if account != nil && account.MayAwaitClosing(l.wall()) && l.hasBook(account) {
		l.closing = account.BeginClosing(l.wall())
	}
}

// closeSome takes the walk under way further, until the next checkpoint has maxEntries.
func (l *Ledger) closeSome(maxEntries, maxSteps int) {
	for ; l.closing != nil && maxSteps > 0 && l.next.book.entries.Len() < maxEntries; maxSteps-- {
		account := l.closing.Account
		if !account.InUse() || !l.closing.Step(l.wall(), func(key quota.Key) { l.closeKey(account, key) }) {
			l.closing = nil
		}
	}
}

// closeBeforeRewrite closes all of an account's ended buckets at once if next has other periods, in which
// their dates would mean something else.
func (l *Ledger) closeBeforeRewrite(account *store.Account, next *quota.Definition) {
	if !bucket.SamePeriods(account.Definition, next) {
		l.closing = nil
		l.beginClosing(account)
		l.closeSome(math.MaxInt, math.MaxInt)
	}
}

// closeBeforeReset closes the ended buckets that a Reset would drop. It reports false if they are too many
// for now, and the reset must wait.
func (l *Ledger) closeBeforeReset(m *wire.Message) bool {
	d := l.quotaToReset(m)
	if d == nil || d.Period == quota.Rolling {
		return true
	}
	account := l.store.Open(d, l.wall())
	if !m.Flags.Has(wire.All) {
		for _, item := range m.Items {
			l.closeKey(account, item.Key)
		}
		return true
	}
	if l.closing == nil || l.closing.Account != account {
		l.beginClosing(account)
	}
	l.closeSome(maxPendingEntries, closingStepsPerTick)
	return !account.MayAwaitClosing(l.wall())
}

// closeBeforeBlocks closes the buckets that the next checkpoint blocks by hand, since it records them as of now.
func (l *Ledger) closeBeforeBlocks() {
	for i := range l.next.resets {
		if call := &l.next.resets[i].call; call.Kind == wire.Block {
			l.closeBeforeReset(call)
		}
	}
}

// refundClosed takes a refund off the entry of the period in which it was paid, if that has ended.
// Reading e has closed its bucket.
func (l *Ledger) refundClosed(e *bucketView, amount int64, paidAt bucket.Time) {
	if e.account == nil || !l.hasBook(e.account) || !e.shape.Refilled(paidAt, l.wall()) {
		return
	}
	ref := store.EntryRef{Ref: e.ref, Period: bucket.PeriodAt(e.account.Rule, paidAt)}
	if entry := l.store.Entry(ref); entry.Used > 0 {
		entry.Used = max(0, entry.Used-amount)
		l.putEntry(ref, entry)
	}
}

// expireBooks needs no undo: a period that this leader drops is due to be dropped by the next.
func (l *Ledger) expireBooks() {
	if dropped := l.store.ExpireBooks(l.quotas, l.term != 0, l.wall()); len(dropped) > 0 {
		l.next.book.dropped = append(l.next.book.dropped, dropped...)
		l.changesTo(dropped[0].Quota)
	}
}

func (l *Ledger) appendBookChanges(c store.Builder, changed *bookChanges) store.Builder {
	for _, dropped := range changed.dropped {
		c = c.DropPeriod(dropped)
	}
	var last store.EntryRef
	for ref := range changed.entries.All() {
		if ref.Quota != last.Quota || ref.Period != last.Period {
			c = c.Period(ref.Quota, ref.Period)
			last = ref
		}
		c = c.Entry(l.store.Entry(ref))
	}
	return c
}

// takeOver adds the changes of an earlier checkpoint that has failed.
func (b *bookChanges) takeOver(failed *bookChanges) {
	for ref, before := range failed.entries.All() {
		b.entries.Put(ref, before)
	}
	b.dropped = append(failed.dropped, b.dropped...)
}

// undoEntries passes to restore each entry as it was before the changes that the log may lack, the oldest last.
func (l *Ledger) undoEntries(restore func(store.EntryRef, store.Entry)) {
	for _, p := range [...]*pendingCheckpoint{&l.next, l.inFlight} {
		if p == nil || p.applied {
			continue
		}
		for ref, before := range p.book.entries.All() {
			if l.quotas.ByID(ref.Quota) != nil {
				restore(ref, before)
			}
		}
	}
}
