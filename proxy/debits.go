package proxy

import (
	"context"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

// maxDebitCost keeps sums of costs from overflowing. It is above every burst.
const maxDebitCost = 1 << 60

// debit is all that one check or rate-limit call asks of one bucket. A Cost of 0 only looks.
//
// Once it is decided, Refused says that the bucket refuses the call or, in shadow, would have, and Remaining may be negative.
type debit struct {
	quota.Charge
	// lookNeeds is the balance that a Cost of 0 needs to pass.
	lookNeeds int64
	refund    int64
	allowDebt bool
	// unrecorded keeps the debit out of the call's record.
	unrecorded bool
	// blocked says that the key is serving a block interval.
	blocked bool
	// minWait is the wait that the limiter has named, which may be longer than the bucket's own.
	minWait time.Duration
}

// debits holds each bucket once, because the limiter checks each charge against the balance before any of them.
type debits []debit

// add adds b to the debit for its bucket, and returns the index of that.
func (list *debits) add(b debit) int {
	i := slices.IndexFunc(*list, func(other debit) bool { return other.Quota == b.Quota && other.Key == b.Key })
	if i < 0 {
		*list = append(*list, b)
		return len(*list) - 1
	}
	sum := &(*list)[i]
	sum.Cost = min(sum.Cost+b.Cost, maxDebitCost)
	sum.refund = min(sum.refund+b.refund, maxDebitCost)
	return i
}

func (b *debit) refuses() bool { return b.Refused && !b.Quota.Shadow }

func (b *debit) allowance() quota.Allowance { return b.Quota.AllowanceFor(b.Key) }

// exceedsBurst reports whether the cost can never fit a bucket that a lower cost could.
func (b *debit) exceedsBurst() bool {
	burst := b.allowance().Burst
	return b.Cost > burst && burst > 0
}

func (b *debit) needs() int64 {
	if b.Cost == 0 {
		return b.lookNeeds
	}
	return b.Cost
}

// usable returns the tokens that a further call could take.
func (b *debit) usable() int64 {
	if b.blocked {
		return 0
	}
	return max(0, b.Remaining)
}

// retryAfter returns the time until the bucket could admit the debit, and at least a second.
func (b *debit) retryAfter() time.Duration {
	a := b.allowance()
	var wait time.Duration
	if b.Remaining < b.needs() {
		wait = b.Reset
	}
	if b.Quota.Period == quota.Rolling {
		wait -= b.timeToRefill(max(0, a.Burst-b.needs()))
	}
	return retryAfter(b.Quota, quota.Decision{RetryAfter: max(wait, b.minWait, time.Second)})
}

func (b *debit) timeToRefill(tokens int64) time.Duration {
	const maxWait = 1 << 61
	return time.Duration(min(float64(tokens)/b.allowance().Rate*float64(b.Quota.Interval), maxWait))
}

// outranks reports whether b says more about a call's limit than other, which may be nil.
func (b *debit) outranks(other *debit) bool {
	switch {
	case other == nil:
		return true
	case b.Quota.Shadow != other.Quota.Shadow:
		return other.Quota.Shadow
	case b.refuses() != other.refuses():
		return b.refuses()
	case b.refuses():
		return b.retryAfter() > other.retryAfter()
	}
	return b.usable() < other.usable()
}

func (list debits) refuses() bool {
	return slices.ContainsFunc(list, func(b debit) bool { return b.refuses() })
}

// chargeDebits charges the debits, all or none. It reports false if the limiter could not decide.
func (d *decision) chargeDebits(list debits) (decided bool) {
	for i := range list {
		if b := &list[i]; b.refund > 0 {
			d.proxy.config.Limiter.Spend(b.Quota, b.Key, -b.refund)
		}
	}
	if !d.look(list, func(b *debit) bool { return b.Cost == 0 }) {
		return false
	}
	spends := func(b *debit) bool { return b.Cost > 0 }
	if list.refuses() {
		return d.look(list, spends)
	}
	switch d.askAbout(list, quota.Final, spends) {
	case quota.Admitted:
		return true
	case quota.Unavailable:
		return false
	}
	// The limiter may have refused without reading the other buckets, or one that the cost could never fit.
	d.look(list, func(b *debit) bool { return spends(b) && (!b.Refused || b.exceedsBurst()) })
	return true
}

// look reads the chosen buckets, and marks those that would refuse. It reports false if the limiter could not read them.
func (d *decision) look(list debits, chosen func(*debit) bool) bool {
	return d.askAbout(list, quota.Look, chosen) != quota.Unavailable
}

// askAbout passes the chosen debits to the limiter on these terms, and copies its answers into them.
func (d *decision) askAbout(list debits, terms quota.Terms, chosen func(*debit) bool) quota.Outcome {
	charges := d.chargeBuf[:0]
	asked := make([]*debit, 0, 8)
	for i := range list {
		if b := &list[i]; chosen(b) {
			asked = append(asked, b)
			charges = append(charges, quota.Charge{Quota: b.Quota, Key: b.Key, Cost: b.Cost, Terms: terms, Name: b.Name})
		}
	}
	d.chargeBuf = charges
	if len(charges) == 0 {
		return quota.Admitted
	}
	start := d.elapsed()
	answer := d.callLimiter(d.chargingContext(), charges)
	d.Queue += d.elapsed() - start
	if answer.Outcome == quota.Unavailable {
		return answer.Outcome
	}
	for i, b := range asked {
		b.Charge = charges[i]
		if b.Quota.Period == quota.Total {
			b.Reset = min(b.Reset, topUpWait)
		}
		if terms == quota.Look {
			b.blocked = b.Refused
			b.Refused = b.blocked || b.Remaining < b.needs()
		}
	}
	if answer.Outcome != quota.Admitted {
		by := asked[answer.By]
		by.Refused = true
		by.blocked = answer.Outcome == quota.Blocked
		by.minWait = answer.RetryAfter
	}
	return answer.Outcome
}

// chargingContext returns the context of the request's own charges. A proxy that gives up on a decision listener may
// let the request pass, so its leaving must not withdraw them. The limiter bounds the wait.
func (d *decision) chargingContext() context.Context {
	if d.decidesOnly {
		return context.WithoutCancel(d.Request.Context())
	}
	return d.Request.Context()
}

// owesDebt reports whether a debit with allow_debt is still to be paid, in a call that was admitted or not.
func (b *debit) owesDebt(admitted bool) bool {
	return b.allowDebt && b.Cost > 0 && (!admitted || b.Refused)
}

// chargeDebts takes the costs that quotas with allow_debt were not paid.
func (d *decision) chargeDebts(list debits, admitted bool) {
	for i := range list {
		b := &list[i]
		if !b.owesDebt(admitted) {
			continue
		}
		d.proxy.config.Limiter.Spend(b.Quota, b.Key, b.Cost)
		b.Remaining -= b.Cost
		if b.Quota.Period == quota.Rolling {
			b.Reset += b.timeToRefill(b.Cost)
		}
	}
}

var undecided = unavailable(traffic.NoDecision, "the quota cannot be checked at the moment")

// recordDebits completes the record of a call that was decided. A look that passes is not counted as admitted.
func (d *decision) recordDebits(list debits) {
	d.Ending = traffic.Completed
	charges := d.chargeBuf[:0]
	var by *debit
	for i := range list {
		b := &list[i]
		if b.unrecorded || (b.Cost == 0 && !b.Refused) {
			continue
		}
		if b.refuses() && b.outranks(by) {
			by = b
			d.Decision = quota.Decision{Outcome: quota.Limited, By: len(charges), RetryAfter: b.retryAfter()}
		}
		if b.Refused && b.Quota.Shadow {
			d.recordShadow(b.Quota)
			d.logShadow(&b.Charge)
		}
		charges = append(charges, b.Charge)
	}
	d.chargeBuf = charges
	d.Charges = charges
	if by == nil {
		return
	}
	d.DecidedBy = &charges[d.Decision.By]
	d.Ending = traffic.RateLimited
	d.Error = "rate limit quota exceeded"
	if by.blocked {
		d.Decision.Outcome = quota.Blocked
		d.Ending = traffic.Blocked
	}
}
