package proxy

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

// admit charges the request to its quotas. If authorise has denied it, that
// refusal stands unless a bucket keyed by the client's address is empty.
func (x *exchange) admit(denied *refusal) *refusal {
	if denied != nil && !denied.chargesAddress {
		if denied.ending == traffic.RuleAnswered {
			// A route's rule answers a caller who was let in, which costs what a backend's answer would.
			return cmp.Or(x.admit(nil), denied)
		}
		return denied
	}
	denied = x.resolveCharges(denied)
	// countAuthFailure has already charged the quotas that count auth_failures.
	charges := slices.DeleteFunc(x.chargeBuf, countsAuthFailures)
	if len(charges) == 0 {
		return denied
	}
	if refused := x.askLimiter(x.Request.Context(), charges); refused != nil {
		return refused
	}
	x.Charges = charges
	x.charged = true
	x.holdsSlots = slices.ContainsFunc(charges, func(c quota.Charge) bool { return c.Quota.Measure == quota.Slots })
	return denied
}

// describeForQuotas returns the request as quotas see it.
func (x *exchange) describeForQuotas(denied bool) *quota.Request {
	x.Namespace = x.requestNamespace()
	x.quotaRequest = quota.Request{
		Namespace:      x.Namespace,
		RouteNamespace: x.route.namespace(),
		Path:           x.Path,
		Method:         x.Request.Method,
		Address:        x.Address,
		Entity:         x.Caller.Entity(),
		Cost:           1,
		Denied:         denied,
		Values:         (*quotaValues)(x),
		Conditions:     (*quotaConditions)(x),
	}
	if x.Caller != nil {
		x.quotaRequest.Roles = x.Caller.Roles
	}
	if x.route != nil && x.route.Cost > 0 {
		x.quotaRequest.Cost = int64(x.route.Cost)
	}
	return &x.quotaRequest
}

// quotaValues is an exchange as a quota.Values.
type quotaValues exchange

func (v *quotaValues) Header(name string) string {
	if strings.EqualFold(name, "Host") {
		return strings.ToLower(v.Request.Host)
	}
	return v.Request.Header.Get(name)
}

func (v *quotaValues) Claim(name string) string {
	if v.Caller == nil {
		return ""
	}
	return strings.Join(v.Caller.Claims[name], ",")
}

// askLimiter puts charges to the limiter, and returns its refusal if it makes one.
func (x *exchange) askLimiter(ctx context.Context, charges []quota.Charge) *refusal {
	start := x.elapsed()
	x.Decision = x.proxy.config.Limiter.Admit(ctx, charges)
	x.Queue += x.elapsed() - start
	for i := range charges {
		if charges[i].Refused && charges[i].Quota.Shadow {
			x.logShadow(&charges[i])
		}
	}
	if x.Decision.Outcome == quota.Admitted {
		return nil
	}
	x.Charges = charges
	x.DecidedBy = &charges[x.Decision.By]
	if ctx.Err() != nil {
		return clientGone
	}
	return x.newRefusal(x.quotaRefusal(x.DecidedBy))
}

func (x *exchange) quotaRefusal(by *quota.Charge) refusal {
	r := refusal{status: http.StatusTooManyRequests, ending: traffic.RateLimited, retryAfter: max(x.Decision.RetryAfter, time.Second)}
	reason := "rate limit quota exceeded"
	switch x.Decision.Outcome {
	case quota.Blocked:
		r.ending = traffic.Blocked
	case quota.Busy:
		r.ending = traffic.NoSlot
		reason = "concurrency quota exceeded"
	case quota.TooCostly:
		// This is no 429, since no Retry-After could be true.
		r = refusal{status: http.StatusBadRequest, ending: traffic.TooCostly}
		reason = fmt.Sprintf("its cost of %d is above the burst of %d that its rate limit quota allows, so waiting cannot help",
			by.Cost, by.Quota.AllowanceFor(by.Key).Burst)
	case quota.Unavailable:
		r.status = http.StatusServiceUnavailable
		r.ending = traffic.NoDecision
		reason = "its quota cannot be checked at the moment"
	}
	// The wording is Vault's, which its clients look for.
	const maxPathLength = 512
	x.scratch = strconv.AppendQuote(append(x.scratch[:0], "request path "...), x.Path[1:min(len(x.Path), maxPathLength)])
	x.scratch = append(append(x.scratch, ": "...), reason...)
	r.message = string(x.scratch)
	return r
}

func (x *exchange) logShadow(c *quota.Charge) {
	if skipped, ok := x.proxy.shadowLog.Allow(c.Quota.Name, time.Now()); ok {
		x.proxy.logger.Info("a shadow quota would have refused a request", "quota", c.Quota.Name, "key", clientText(c.Key.String()),
			"caller", clientText(x.Caller.Entity()), "address", x.Address, "path", clientText(x.Path), "skipped", skipped)
	}
}

// releaseSlots may be called more than once.
func (x *exchange) releaseSlots() {
	if x.holdsSlots {
		x.holdsSlots = false
		x.proxy.config.Limiter.Release(x.Charges)
	}
}

// spend charges an amount to the quotas that count it. It is called before the
// client can see what is charged for, so that its next request meets the debt.
func (x *exchange) spend(measure quota.Measure, amount int64) {
	if !x.charged || amount == 0 {
		return
	}
	for i := range x.Charges {
		// A quota with a cost of its own takes no notice of the route's.
		if c := &x.Charges[i]; c.Quota.Measure == measure && c.Quota.Cost == 0 && !c.Refused {
			x.proxy.config.Limiter.Spend(c.Quota, c.Key, amount)
		}
	}
}

// setStatus notes the status that the client is about to get.
func (x *exchange) setStatus(status int) {
	x.Status = status
	if status/100 == 4 {
		x.spend(quota.Errors, 1)
	}
}

// settleCost replaces what the request has paid by the cost that the backend reports in header, if it does.
func (x *exchange) settleCost(header http.Header) {
	if x.route.CostHeader == "" {
		return
	}
	values := header[string(x.route.CostHeader)]
	if len(values) == 0 {
		return
	}
	cost, ok := parseCost(values[0])
	if !ok {
		x.logFailure("a backend reported a cost that is not a number of tokens", "value", clientText(values[0]))
		return
	}
	x.spend(quota.Requests, cost-x.quotaRequest.Cost)
	x.quotaRequest.Cost = cost
}

// parseCost rounds a fraction up.
func parseCost(text string) (int64, bool) {
	const maxValue = 1 << 53
	cost, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return int64(math.Ceil(min(cost, maxValue))), err == nil && cost >= 0 && !math.IsInf(cost, 1)
}
