package ledger

import (
	"time"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/refund"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// maxHistories bounds the buckets that have a history. The refunds of any other assume the worst.
	maxHistories = 1 << 16
	// historyRetention is how long a history is kept after its bucket has filled.
	historyRetention = 5 * time.Second
	// historiesPerTick is how many histories one tick checks for expiry.
	historiesPerTick = 256
)

// refundState is what the leader knows of the past, to size refunds by.
type refundState struct {
	// histories has an entry for a rolling bucket that has had an estimate or a refund.
	histories     detmap.Map[bucket.Ref, *history]
	historyCursor int
	resets        refund.Resets
}

type history struct {
	refund.History
	ref bucket.Ref
	// expires is by the time of day.
	expires bucket.Time
}

// onSpend charges or refunds a spend, unless the node's receipt shows that it was charged before.
func (l *Ledger) onSpend(s *session, m *wire.Message) {
	item := m.First()
	e := l.read(item.Ref)
	receipt := l.receipt(s)
	l.warmUntil = l.now.Add(leaseIdleTimeout)
	l.urgent = l.urgent || e.strict()
	if m.ID <= receipt.Spend {
		// The node has not heard that this spend is committed. Writing the receipt again sends another
		// Settled.
		s.receiptChanged = true
		return
	}
	receipt.Spend = m.ID
	l.needsHousekeeping = true
	s.receiptChanged = true
	switch {
	case e.account == nil:
	case item.Amount < 0 && m.Flags.Has(wire.Dated):
		l.credit(&e, l.refundable(&e, m))
	case item.Amount < 0:
		l.refund(&e, -item.Amount)
	default:
		l.put(&e, e.state.Plus(item.Amount))
		l.checkThresholds(&e)
		if grants := l.grants.Get(e.ref); grants != nil && !wire.HasHeadroom(e.remaining(), item.Amount) {
			l.recall(e.ref, grants)
		}
	}
}

// refundable returns the tokens that a Dated spend gives back, and takes them out of the bucket's history.
// If they were paid in a period that has ended, it takes them out of the book and returns zero.
func (l *Ledger) refundable(e *bucketView, m *wire.Message) float64 {
	item := m.First()
	amount := -float64(item.Amount)
	paidAt := l.wall().Add(-m.Span)
	if m.N != 0 {
		// Span leaves out the time that the messages took. N is exact, unless another leader's clock gave it.
		paidAt = min(paidAt, bucket.Time(m.N))
	}
	if l.resets.Since(item.Ref, paidAt) {
		return 0
	}
	if !e.shape.Rolling() {
		if e.shape.Refilled(paidAt, e.state.At) {
			l.refundClosed(e, -item.Amount, paidAt)
			return 0
		}
		return amount
	}
	// Under an earlier revision the bucket may have refilled at any rate, so only its history can tell.
	var atLeast float64
	if item.Revision == e.revision() {
		atLeast = refund.Unrefilled(e.shape, amount, l.wall().Sub(paidAt))
	}
	if h := l.openHistory(e); h != nil {
		return h.Refund(amount, atLeast, e.state.Spent, paidAt)
	}
	return atLeast
}

func (l *Ledger) refund(e *bucketView, amount int64) { l.credit(e, float64(amount)) }

// credit gives tokens back to a bucket, and has the nodes drop the refusals that this may make wrong.
func (l *Ledger) credit(e *bucketView, tokens float64) {
	if tokens <= 0 {
		return
	}
	// Only requests have costs above one, so only they are refused by a bucket that is not empty.
	mayHaveRefused := e.remaining() < 1 || measure.Of(e.account.Measure).TakesCost()
	state := e.state
	state.Spent = max(0, state.Spent-tokens)
	l.put(e, state)
	l.retryDue = true
	if mayHaveRefused {
		l.sendForget(e.ref, false)
	}
}

// paymentTime returns the N of a Verdict or a Grant whose tokens were debited ago.
func (l *Ledger) paymentTime(ago time.Duration) int64 {
	if wire.Dated.At(l.level) == 0 {
		return 0
	}
	return int64(l.wall().Add(-ago))
}

// expectRefunds starts a history for each bucket to which an ask is about to pay an estimate.
func (l *Ledger) expectRefunds(items []wire.Item) {
	for i := range l.entries {
		if e := &l.entries[i]; items[i].Flags.Has(wire.Estimate) && e.account != nil && e.shape.Rolling() {
			l.openHistory(e)
		}
	}
}

// openHistory returns the history of e's bucket, or nil if it has none and there is no room.
func (l *Ledger) openHistory(e *bucketView) *history {
	h := l.histories.Get(e.ref)
	if h == nil && l.histories.Len() < maxHistories {
		h = &history{ref: e.ref, expires: l.wall().Add(historyRetention)}
		l.histories.Put(e.ref, h)
	}
	return h
}

// recordHistory notes that e's bucket is about to change to next.
func (l *Ledger) recordHistory(e *bucketView, next bucket.State) {
	if h := l.histories.Get(e.ref); h != nil {
		h.Record(e.state.Spent, next.Spent, l.wall())
		h.expires = l.wall().Add(e.shape.TimeFor(next.Spent) + historyRetention)
	}
}

func (l *Ledger) expireHistories() {
	for range min(historiesPerTick, l.histories.Len()) {
		l.historyCursor = (l.historyCursor + 1) % l.histories.Len()
		if h := l.histories.At(l.historyCursor); l.wall() >= h.expires || l.quotas.ByID(h.ref.Quota) == nil {
			l.histories.Delete(h.ref)
		}
	}
}
