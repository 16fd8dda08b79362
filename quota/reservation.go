package quota

import (
	"math"
	"time"
)

// Terms says whether a Charge is settled later.
type Terms uint8

const (
	// Final is a charge that is never refunded.
	Final Terms = iota
	// Estimate is a charge whose true cost is known later. The accounts then note how its bucket refills, so
	// that a refund is exact.
	Estimate
	// Attempt is a charge of no cost for work that may turn out to cost one token, such as checking a
	// password. A bucket allows as many unsettled attempts as it holds tokens. A further one is refused as
	// Busy, which starts no block. The leader counts them for the cluster. Where it does not, the caller
	// must: it may have as many unsettled as the charge's Remaining.
	Attempt
	// Look reads a bucket, and neither spends nor starts a block. Remaining is negative in debt, and Refused
	// says that the key is blocked. If one charge of a request is a Look, all must be.
	Look
)

// Payment says when and where a charge was paid. Its values mean something only to the node that admitted it.
type Payment struct {
	// At is the node's time, in Unix nanoseconds. With the quota, it gives the calendar period.
	At int64
	// LedgerAt is the leader's time, or zero if the node paid from its own bucket or its share.
	LedgerAt int64
	// FromShare says that the node was in degraded mode.
	FromShare bool
	// Attempt is the number under which the leader counts an unsettled attempt, or zero.
	Attempt uint64
}

// Reservation is an admitted charge whose true cost is known later.
//
// Settling it for more takes the difference, into debt if need be. Settling it for less leaves the bucket
// as if only that had been paid: tokens that have refilled since are not returned again, and none are
// returned after the bucket was reset or its period has ended.
type Reservation struct {
	Quota *Definition
	Key   Key
	// Amount is what has been paid so far.
	Amount int64
	// Remaining and Reset are those of the Charge, as if it had cost Amount.
	Remaining int64
	Reset     time.Duration
	Paid      Payment
}

// Reservation returns the reservation of a charge that was admitted, and is not marked Refused.
func (c *Charge) Reservation() Reservation {
	return Reservation{Quota: c.Quota, Key: c.Key, Amount: c.Cost, Remaining: c.Remaining, Reset: c.Reset, Paid: c.Paid}
}

// Settle records the true cost, ends an attempt, and returns what is owed: a refund if it is negative.
// It changes no bucket. The limiter calls it, and does that.
func (r *Reservation) Settle(cost int64) (owed int64) {
	// These caps keep sums of costs, and of times, from overflowing.
	const maxCost, maxReset = 1 << 60, 1 << 61
	cost = min(max(cost, 0), maxCost)
	owed = cost - r.Amount
	r.Amount = cost
	r.Paid.Attempt = 0
	if owed == 0 {
		return 0
	}
	allowance := r.Quota.AllowanceFor(r.Key)
	r.Remaining = min(max(r.Remaining-owed, 0), allowance.Burst)
	if r.Quota.Period == Rolling && allowance.Rate > 0 {
		reset := float64(r.Reset) + float64(owed)*float64(r.Quota.Interval)/allowance.Rate
		r.Reset = time.Duration(min(max(math.Floor(reset), 0), maxReset))
	}
	return owed
}
