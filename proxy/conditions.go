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

var ruleFailed = &refusal{status: http.StatusForbidden, ending: traffic.RuleFailed, message: forbidden.message, chargesAddress: true}

// conditionInput returns what expressions see of the request so far, with caller as its sender.
func (x *exchange) conditionInput(caller *traffic.Caller) *condition.Input {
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

// expressionFailed returns the refusal for an expression that failed. owner is "rule", "route" or "quota".
func (x *exchange) expressionFailed(owner, name string, err error) *refusal {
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

// Holds takes a condition that fails for one that holds, so that no later route gets the request. checkRouteCondition then denies it.
func (c *routeConditions) Holds(when *condition.Program, anonymous bool) bool {
	x := (*exchange)(c)
	caller := c.Caller
	if anonymous {
		caller = nil
	}
	holds, err := when.Holds(x.conditionInput(caller))
	x.rules.matchFailed = x.rules.matchFailed || err != nil
	return holds || err != nil
}

// checkRouteCondition denies a request if it was the condition of its own route that failed.
func (x *exchange) checkRouteCondition() *refusal {
	if x.rules == nil || !x.rules.matchFailed || x.route == nil {
		return nil
	}
	if _, err := x.route.selector.When.Holds(x.conditionInput(x.Caller)); err != nil {
		return x.expressionFailed("route", x.route.Name, err)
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
	holds, err := x.tables.view.Conditions[d].Holds(x.conditionInput(x.Caller))
	// A quota in shadow refuses nobody, not even by failing.
	if err != nil && !d.Shadow && x.rules.quotaFailed == nil {
		x.rules.quotaFailed = x.expressionFailed("quota", d.Name, err)
	}
	return holds
}

// resolveCharges finds the request's charges. If a quota's condition fails, it cannot
// be told which quota binds the request, so that is denied.
func (x *exchange) resolveCharges(denied *refusal) *refusal {
	x.chargeBuf = x.tables.view.Quotas.Resolve(x.describeForQuotas(denied != nil), x.chargeBuf[:0])
	if denied == nil && x.rules != nil && x.rules.quotaFailed != nil {
		return x.resolveCharges(x.rules.quotaFailed)
	}
	return denied
}

// authFailureConditions is an exchange as the quota.Conditions of the quotas that count auth_failures.
type authFailureConditions exchange

// Holds counts the attempt if the condition fails. These quotas stack, so that displaces no other.
func (c *authFailureConditions) Holds(d *quota.Definition) bool {
	if !measure.Of(d.Measure).BeforeIdentity {
		return false
	}
	x := (*exchange)(c)
	holds, err := x.tables.view.Conditions[d].Holds(x.conditionInput(nil))
	return holds || err != nil
}
