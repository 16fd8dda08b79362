package api

import (
	"cmp"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/quota"
)

// noteWait sets Exhausted and RetryAfter, for a request whose route has routeCost. Zero stands for any route.
func (u *KeyUsage) noteWait(d *quota.Definition, row billing.Row, routeCost int64) {
	needed := int64(1)
	if measure.Of(d.Measure).Charging == measure.ByCost {
		needed = cmp.Or(d.Cost, routeCost, 1)
	}
	isEmpty := row.Limit-row.Used < needed
	u.Exhausted = isEmpty || row.BlockedFor > 0
	if !isEmpty {
		u.RetryAfter = seconds(row.BlockedFor)
	} else if wait, known := timeUntilHolds(d, row, needed); known {
		u.RetryAfter = seconds(max(wait, row.BlockedFor, time.Millisecond))
	}
}

// timeUntilHolds returns how long a bucket takes to hold some tokens. It reports false if time alone does not bring them.
func timeUntilHolds(d *quota.Definition, row billing.Row, tokens int64) (time.Duration, bool) {
	rate := d.AllowanceFor(row.Key).Rate
	switch {
	case d.Measure == quota.Slots || d.Period == quota.Total || tokens > row.Limit || rate == 0:
		return 0, false
	case d.Period != quota.Rolling:
		return row.Reset, true
	}
	// The row has only whole tokens, but its Reset is exact.
	fromThereToFull := float64(row.Limit-tokens) / rate * float64(d.Interval)
	return row.Reset - time.Duration(fromThereToFull), true
}
