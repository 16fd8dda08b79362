package proxy

import (
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

var ruleFailed = &refusal{status: http.StatusForbidden, ending: traffic.RuleFailed, message: forbidden.message, denial: true}

// input returns what expressions see of the request so far, with caller as its sender.
func (x *exchange) input(caller *traffic.Caller) *condition.Input {
	in := &x.ruleState().input
	*in = condition.Input{
		Request: x.Request, Path: x.Path, RawPath: x.path.Escaped, Host: route.HostName(x.Request.Host),
		Address: x.Address, Listener: x.listener.Name, RequestID: x.RequestID, Tables: x.tables.view.Tables,
	}
	if caller != nil {
		in.User = caller.Entity()
		in.Provider = caller.Provider
		in.Namespace = caller.Namespace
		in.Roles = caller.Roles
		in.Claims = caller.Claims
	}
	if x.route != nil {
		in.Route = x.route.Name
	}
	return in
}

// failure returns the refusal for an expression that failed. owner is "rule", "route" or "quota".
func (x *exchange) failure(owner, name string, err error) *refusal {
	// Explain has no client, and logs nothing.
	if x.w != nil {
		if skipped, ok := x.proxy.failureLog.Allow(name, time.Now()); ok {
			x.proxy.logger.Warn("an expression failed, so the request is denied", owner, name, "error", err, "skipped", skipped)
		}
	}
	return ruleFailed
}

// routeConditions is an exchange as a route.Conditions.
type routeConditions exchange

// Holds takes a condition that fails for one that holds, so that no later route gets the request. checkMatch then denies it.
func (c *routeConditions) Holds(when *condition.Program, anonymous bool) bool {
	x := (*exchange)(c)
	caller := c.Caller
	if anonymous {
		caller = nil
	}
	holds, err := when.Holds(x.input(caller))
	x.rules.matchFailed = x.rules.matchFailed || err != nil
	return holds || err != nil
}

// checkMatch denies a request if it was the condition of its own route that failed.
func (x *exchange) checkMatch() *refusal {
	if x.rules == nil || !x.rules.matchFailed || x.route == nil {
		return nil
	}
	if _, err := x.route.selector.When.Holds(x.input(x.Caller)); err != nil {
		return x.failure("route", x.route.Name, err)
	}
	return nil
}

// quotaConditions is an exchange as the quota.Conditions of admission.
type quotaConditions exchange

func (c *quotaConditions) Holds(d *quota.Definition) bool {
	if measure.Of(d.Measure).BeforeIdentity {
		return false
	}
	x := (*exchange)(c)
	holds, err := x.tables.view.Conditions[d].Holds(x.input(x.Caller))
	// A quota in shadow refuses nobody, not even by failing.
	if err != nil && !d.Shadow && x.rules.quotaFailed == nil {
		x.rules.quotaFailed = x.failure("quota", d.Name, err)
	}
	return holds
}

// resolve finds the request's charges. If a quota's condition fails, it cannot
// be told which quota binds the request, so that is denied.
func (x *exchange) resolve(denied *refusal) *refusal {
	x.chargeRoom = x.tables.view.Quotas.Resolve(x.describe(denied != nil), x.chargeRoom[:0])
	if denied == nil && x.rules != nil && x.rules.quotaFailed != nil {
		return x.resolve(x.rules.quotaFailed)
	}
	return denied
}

// attemptConditions is an exchange as the quota.Conditions of the quotas that count auth_failures.
type attemptConditions exchange

// Holds counts the attempt if the condition fails. These quotas stack, so that displaces no other.
func (c *attemptConditions) Holds(d *quota.Definition) bool {
	if !measure.Of(d.Measure).BeforeIdentity {
		return false
	}
	x := (*exchange)(c)
	holds, err := x.tables.view.Conditions[d].Holds(x.input(nil))
	return holds || err != nil
}
