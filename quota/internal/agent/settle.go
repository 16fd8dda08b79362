package agent

import (
	"math"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/refund"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Settle replaces what a reservation has paid by cost, and ends its attempt. It may be called again.
func (a *Agent) Settle(r *quota.Reservation, cost int64, now bucket.Time) {
	before := *r
	owed := r.Settle(cost)
	if before.Paid.Attempt == 0 && (owed == 0 || (owed > 0 && a.TrySpend(r.Quota, r.Key, owed, now))) {
		return
	}
	a.lock(now)
	defer a.unlock()
	if owed < 0 {
		a.refund(before, -owed)
	} else {
		a.spend(a.currentDefinition(r.Quota), r.Key, owed)
	}
	// This follows the spend, so that no other attempt gets the token between the two.
	if number := before.Paid.Attempt; number != 0 {
		ended := attempt{number - 1, reservedRef(r)}
		a.attempts.Delete(ended)
		a.sendItem(wire.EndAttempt, ended.ask, wire.Item{Ref: ended.ref})
	}
}

type attempt struct {
	ask uint64
	ref bucket.Ref
}

// resumeAttempts tells a new session of the attempts that are not settled.
func (a *Agent) resumeAttempts() {
	for open := range a.attempts.All() {
		a.sendItem(wire.ResumeAttempt, open.ask, wire.Item{Ref: open.ref})
	}
}

func reservedRef(r *quota.Reservation) bucket.Ref { return bucket.Ref{Quota: r.Quota.ID, Key: r.Key} }

// termsFlags returns the flags that tell the ledger a charge's terms, if the cluster's level has them.
func (a *Agent) termsFlags(charge *quota.Charge) wire.Flags {
	flags := wire.Estimate.If(charge.Terms == quota.Estimate) | wire.Attempt.If(charge.Terms == quota.Attempt)
	return flags.At(a.level)
}

// notePayment dates the charges of an ask, if the ledger has admitted it.
func (a *Agent) notePayment(ask *pendingAsk, verdict *wire.Message) {
	if verdict.Flags.Has(wire.Refused) {
		return
	}
	charges := ask.request.Charges
	for i := range charges {
		charges[i].Paid = quota.Payment{At: int64(a.now)}
	}
	for n, i := range ask.charges {
		charges[i].Paid.LedgerAt = verdict.N
		// A strict verdict waits for its commit, so a reset that came after the charge can overtake it.
		if a.resets.Since(ask.items[n].Ref, ask.firstSent) {
			charges[i].Paid.At = int64(ask.firstSent)
		}
		if ask.items[n].Flags.Has(wire.Attempt) && !charges[i].Refused {
			a.attempts.Put(attempt{ask.id, ask.items[n].Ref}, struct{}{})
			// The IDs of asks start at zero.
			charges[i].Paid.Attempt = ask.id + 1
		} else if charges[i].Terms == quota.Attempt {
			// A ledger at feature level 1 counts no attempts, so each member may run its part of them.
			charges[i].Remaining = bucket.PerMember(charges[i].Remaining, a.members)
		}
	}
}

// refund gives back up to amount of what r has paid.
func (a *Agent) refund(r quota.Reservation, amount int64) {
	d := a.currentDefinition(r.Quota)
	if d.Measure == quota.Slots {
		return
	}
	ks := a.findKey(reservedRef(&r))
	switch {
	case d.Consistency == quota.Node:
		// A key that was dropped had a full bucket, or was evicted.
		if ks != nil && ks.nodeBucket != nil && !a.paymentLapsed(&r) {
			ks.nodeBucket.refund(float64(amount), bucket.Time(r.Paid.At), revisionPaid(&r) == ks.rule.Revision, a.now)
			a.unpark(ks)
		}
	case r.Paid.FromShare && a.onShare:
		if ks != nil && ks.share != nil {
			ks.share.add(-a.estimateRefund(&r, ks.share.shape, amount), a.now)
		}
	case len(a.unsettled) < maxUnsettled:
		if ks != nil {
			a.invalidateAfterSpend(ks, -amount)
		}
		// In degraded mode it waits here for the next ledger. A share would lose its date.
		a.queueSpend(pendingSpend{wire.Item{Ref: reservedRef(&r), Amount: -amount}, &r})
	default:
		a.spend(d, r.Key, -a.estimateRefund(&r, a.shapeAtPayment(&r), amount))
	}
}

// refundMessage returns the Spend for a refund. Call it for each sending, since the refund ages.
func (a *Agent) refundMessage(item wire.Item, r *quota.Reservation) wire.Message {
	m := wire.Message{Kind: wire.Spend}
	switch {
	case wire.Dated.At(a.level) == 0:
		item.Amount = -a.estimateRefund(r, a.shapeAtPayment(r), -item.Amount)
	// The ledger checks too. But a new leader knows of no earlier reset, nor of an earlier revision's periods.
	case a.paymentLapsed(r) && !a.refundsClosedPeriod(r):
		item.Amount = 0
	default:
		m.Flags = wire.Dated
		m.N = r.Paid.LedgerAt
		m.Span = a.now.Sub(bucket.Time(r.Paid.At))
		item.Revision = revisionPaid(r)
	}
	m.Items = []wire.Item{item}
	return m
}

// paymentLapsed reports whether r's bucket was reset, or its period has ended, since r was paid.
func (a *Agent) paymentLapsed(r *quota.Reservation) bool {
	paidAt := bucket.Time(r.Paid.At)
	return a.resets.Since(reservedRef(r), paidAt) || (r.Quota.Period != quota.Rolling && a.shapeAtPayment(r).Refilled(paidAt, a.now))
}

// refundsClosedPeriod reports whether the ledger can tell in which period r was paid, and so can take its refund
// off that period's count.
func (a *Agent) refundsClosedPeriod(r *quota.Reservation) bool {
	return r.Paid.LedgerAt != 0 && bucket.SamePeriods(r.Quota, a.currentDefinition(r.Quota)) &&
		!a.resets.Since(reservedRef(r), bucket.Time(r.Paid.At))
}

// shapeAtPayment returns the shape that r's bucket had when r was paid.
func (a *Agent) shapeAtPayment(r *quota.Reservation) *bucket.Shape {
	if qs := a.quotaStates.Get(r.Quota.ID); qs != nil && bucket.RevisionOf(qs.Definition, r.Key) == revisionPaid(r) {
		return qs.Shape(r.Key)
	}
	return bucket.NewLocalRule(r.Quota, &a.clockAhead).Shape(r.Key)
}

// estimateRefund sizes a refund that no ledger will. It returns no more than the bucket would still lack if
// nothing had happened since r was paid, which is too much only if other refunds have filled it sooner.
func (a *Agent) estimateRefund(r *quota.Reservation, shape *bucket.Shape, amount int64) int64 {
	switch {
	case a.paymentLapsed(r):
		return 0
	case !shape.Rolling():
		return amount
	}
	lacking := refund.Unrefilled(shape, shape.PerSecond()*r.Reset.Seconds(), a.now.Sub(bucket.Time(r.Paid.At)))
	return min(amount, bucket.FloorTokens(math.Round(lacking)))
}

// add spends amount, and keeps the bucket's history if it has one.
func (b *nodeBucket) add(amount int64, now bucket.Time) {
	if b.history != nil {
		before := b.read(now)
		b.history.Record(before.Spent, before.Plus(amount).Spent, now)
	}
	b.localBucket.add(amount, now)
}

// expectRefund starts the bucket's history if charge is an estimate, or may stop waiting for its tokens.
func (b *nodeBucket) expectRefund(charge *quota.Charge) {
	if (charge.Terms == quota.Estimate || charge.Quota.QueueTimeout > 0) && b.history == nil {
		b.history = &refund.History{}
	}
}

// refund gives back what has not refilled of amount. sameRate says that the quota has not been rewritten
// since paidAt.
func (b *nodeBucket) refund(amount float64, paidAt bucket.Time, sameRate bool, now bucket.Time) {
	state := b.read(now)
	if b.shape.Rolling() {
		var atLeast float64
		if sameRate {
			atLeast = refund.Unrefilled(b.shape, amount, now.Sub(paidAt))
		}
		amount = b.history.Refund(amount, atLeast, state.Spent, paidAt)
	}
	state.Spent = max(0, state.Spent-amount)
	// A rate.Limiter takes only whole tokens, so it is made anew.
	b.localBucket = newLocalBucket(b.shape, state, state.At)
}
