package proxy

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

const (
	// topUpWait is the Retry-After of a quota that never resets. No wait is sure to help, but an operator may.
	topUpWait = time.Hour
	// maxBlock is the longest block_interval.
	maxBlock = 366 * 24 * time.Hour
)

// admit charges the request to its quotas, and returns the final refusal or nil. denied is the result
// of the access checks. A denial is charged only to the quotas that are keyed by the client's address,
// and one of those may replace it with its own refusal. Other refusals are free, except for the
// response of a route's rule.
func (d *decision) admit(denied *refusal) *refusal {
	if denied != nil && !denied.chargesAddress {
		if denied.ending == traffic.RuleAnswered && !denied.free {
			// A route's rule has answered an authorised caller. That is charged like a forwarded request.
			return cmp.Or(d.charge(nil, false), denied)
		}
		return denied
	}
	return d.charge(denied, true)
}

// charge is admit for a request that is not free. forwards says that the backend gets it, unless it is refused.
func (d *decision) charge(denied *refusal, forwards bool) *refusal {
	denied = d.resolveCharges(denied)
	// countAuthFailure has already charged the quotas that count auth_failures.
	charges := slices.DeleteFunc(d.chargeBuf, countsAuthFailures)
	if d.decidesOnly {
		var refused *refusal
		charges, refused = d.keepDecidable(charges)
		if refused != nil && denied == nil {
			return refused
		}
	}
	charges, refused := d.reserveUsage(charges, forwards && denied == nil)
	if refused != nil {
		return refused
	}
	if len(charges) == 0 {
		return denied
	}
	if denied == nil {
		if refused := d.checkGroupHeaders(charges); refused != nil {
			return refused
		}
		d.markEstimates(charges)
	}
	if refused := d.askLimiter(d.chargingContext(), charges); refused != nil {
		return refused
	}
	d.Charges = charges
	d.charged = true
	d.estimates = appendReservations(d.estimates, charges, quota.Estimate)
	if slices.ContainsFunc(charges, func(c quota.Charge) bool { return c.Quota.Measure == quota.Slots }) {
		d.holdsSlots.Store(true)
	}
	return denied
}

// describeForQuotas returns the request as quotas see it.
func (d *decision) describeForQuotas(denied bool) *quota.Request {
	d.Namespace = d.requestNamespace()
	d.quotaRequest = quota.Request{
		Namespace:      d.Namespace,
		RouteNamespace: d.route.namespace(),
		Path:           d.route.quotaPath(d.Path),
		AuthMounts:     d.route.isVault(),
		Method:         d.Request.Method,
		Address:        d.Address,
		Entity:         d.Caller.Entity(),
		Cost:           1,
		Denied:         denied,
		Values:         (*quotaValues)(d),
		Conditions:     (*quotaConditions)(d),
		Delegation:     policy.DelegationIn(d.tables.view.State),
	}
	if d.Caller != nil {
		d.quotaRequest.Roles = d.Caller.Roles
	}
	if d.route != nil && d.route.Cost > 0 {
		d.quotaRequest.Cost = int64(d.route.Cost)
	}
	return &d.quotaRequest
}

// askLimiter asks the limiter to admit charges, all or none, and returns the refusal if it does not.
func (d *decision) askLimiter(ctx context.Context, charges []quota.Charge) *refusal {
	start := d.elapsed()
	d.Decision = d.callLimiter(ctx, charges)
	d.Queue += d.elapsed() - start
	for i := range charges {
		if charges[i].Refused && charges[i].Quota.Shadow {
			d.recordShadow(charges[i].Quota)
			d.logShadow(&charges[i])
		}
	}
	if d.Decision.Outcome == quota.Admitted {
		return nil
	}
	refused := d.refuseByQuota(charges)
	if ctx.Err() != nil {
		return clientGone
	}
	return refused
}

// refuseByQuota records that the limiter has refused charges, as d.Decision says.
func (d *decision) refuseByQuota(charges []quota.Charge) *refusal {
	d.Charges = charges
	d.DecidedBy = &charges[d.Decision.By]
	d.Decision.RetryAfter = retryAfter(d.DecidedBy.Quota, d.Decision)
	return d.newRefusal(d.quotaRefusal(d.DecidedBy))
}

// retryAfter returns the wait to tell a client that a quota has refused.
func retryAfter(by *quota.Definition, refused quota.Decision) time.Duration {
	if by.Period == quota.Total && refused.RetryAfter > maxBlock {
		return topUpWait
	}
	return refused.RetryAfter
}

func (d *decision) quotaRefusal(by *quota.Charge) refusal {
	r := refusal{status: http.StatusTooManyRequests, ending: traffic.RateLimited, retryAfter: max(d.Decision.RetryAfter, time.Second)}
	reason := "rate limit quota exceeded"
	switch d.Decision.Outcome {
	case quota.Blocked:
		r.ending = traffic.Blocked
	case quota.Busy:
		r.ending = traffic.NoSlot
		reason = "concurrency quota exceeded"
	case quota.TooCostly:
		// The status is not 429, because a retry can never succeed.
		r = refusal{status: http.StatusBadRequest, ending: traffic.TooCostly}
		reason = fmt.Sprintf("the cost of %d is above the burst of %d that the rate limit quota allows, so waiting cannot help",
			by.Cost, by.Quota.AllowanceFor(by.Key).Burst)
	case quota.Unavailable:
		r.status = http.StatusServiceUnavailable
		r.ending = traffic.NoDecision
		reason = "the quota cannot be checked at the moment"
	}
	r.quota = by.Quota.Name
	if r.status == http.StatusTooManyRequests && by.Quota.Message != "" {
		r.message = by.Quota.Message
		return r
	}
	// The wording is Vault's, which its clients look for.
	const maxPathLength = 512
	path := d.route.quotaPath(d.Path)
	d.scratch = strconv.AppendQuote(append(d.scratch[:0], "request path "...), path[1:min(len(path), maxPathLength)])
	d.scratch = append(append(d.scratch, ": "...), reason...)
	r.message = string(d.scratch)
	return r
}

func (d *decision) logShadow(c *quota.Charge) {
	if skipped, ok := d.proxy.shadowLog.Allow(c.Quota.Name, time.Now()); ok {
		d.proxy.logger.Info("a shadow quota would have refused a request", "quota", c.Quota.Name, "key", clientText(c.Key.String()),
			"caller", clientText(d.Caller.Entity()), "address", d.Address, "path", clientText(d.Path), "skipped", skipped)
	}
}
