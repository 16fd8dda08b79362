package proxy

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

var errCutOff = errors.New("a quota has cut the transfer off")

// paysInAdvance reports whether a charge's bytes are admitted before they pass, and not spent afterwards.
func paysInAdvance(c *quota.Charge) bool { return c.Quota.CutOff && !c.Quota.Shadow }

// meter charges for n bytes that are about to pass, and returns how many of them may. That is fewer
// only if a quota with cut_off has run out; the caller must then end the transfer after those.
// The two directions of a request may call it at the same time.
func (d *decision) meter(counted quota.Measure, n int) (allowed int) {
	allowed = n
	if d.charged && n > 0 {
		allowed = int(d.admitBytes(counted, int64(n)))
	}
	d.spend(counted, int64(allowed))
	return allowed
}

// admitBytes takes up to wanted bytes from the quotas with cut_off, and returns how many it got.
func (d *decision) admitBytes(counted quota.Measure, wanted int64) (taken int64) {
	var charges []quota.Charge
	// One charge may not exceed a bucket's burst.
	maxCost := int64(math.MaxInt64)
	for i := range d.Charges {
		if c := &d.Charges[i]; c.Quota.Measure == counted && paysInAdvance(c) {
			charges = append(charges, quota.Charge{Quota: c.Quota, Key: c.Key, Name: c.Name})
			maxCost = min(maxCost, c.Quota.AllowanceFor(c.Key).Burst)
		}
	}
	if len(charges) == 0 {
		return wanted
	}
	for taken < wanted {
		cost := min(wanted-taken, maxCost)
		outcome := d.admitCost(charges, cost)
		if outcome.Outcome == quota.Admitted {
			taken += cost
			continue
		}
		outcome.RetryAfter = retryAfter(charges[outcome.By].Quota, outcome)
		d.interruption.CompareAndSwap(nil, cutOffRefusal(outcome, d.chargeOf(charges[outcome.By].Quota)))
		// The last bytes in the bucket are the client's too. Left there, they would admit its next request.
		if rest := charges[outcome.By].Remaining; rest > 0 && rest < cost && d.admitCost(charges, rest).Outcome == quota.Admitted {
			taken += rest
		}
		break
	}
	return taken
}

func (d *decision) admitCost(charges []quota.Charge, cost int64) quota.Decision {
	for i, c := range charges {
		charges[i] = quota.Charge{Quota: c.Quota, Key: c.Key, Cost: cost, Name: c.Name}
	}
	return d.proxy.config.Limiter.Admit(d.Request.Context(), charges)
}

// chargeOf returns the request's charge to one of its quotas. It copies no charge, since recordCutOff may be writing to one.
func (d *decision) chargeOf(q *quota.Definition) *quota.Charge {
	for i := range d.Charges {
		if d.Charges[i].Quota == q {
			return &d.Charges[i]
		}
	}
	return nil
}

// cutOffRefusal is what the client gets if its response has not begun.
func cutOffRefusal(outcome quota.Decision, by *quota.Charge) *refusal {
	r := &refusal{status: http.StatusTooManyRequests, ending: traffic.CutOff, retryAfter: max(outcome.RetryAfter, time.Second)}
	r.quota = by.Quota.Name
	r.message = cmp.Or(by.Quota.Message, "rate limit quota exceeded during the transfer")
	if outcome.Outcome == quota.Unavailable {
		r.status = http.StatusServiceUnavailable
		r.message = "the quota cannot be checked at the moment"
		return r
	}
	r.cutOffBy = by
	return r
}

// recordCutOff names the quota that has cut the transfer off, if one has, for the headers and the observers.
// Only the request's own goroutine may call it. Decision.Outcome stays Admitted, since the other quotas were paid.
func (d *decision) recordCutOff() {
	r := d.interruption.Load()
	if d.Ending != traffic.CutOff || r == nil || r.cutOffBy == nil {
		return
	}
	d.DecidedBy = r.cutOffBy
	d.DecidedBy.Remaining = 0
	d.Decision.RetryAfter = r.retryAfter
}

// endingOr returns why authd broke the transfer off, or otherwise if it did not.
func (d *decision) endingOr(otherwise traffic.Ending) traffic.Ending {
	if r := d.interruption.Load(); r != nil {
		return r.ending
	}
	return otherwise
}
