package proxy

import (
	"net/http"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

var ruleFailed = &refusal{status: http.StatusForbidden, ending: traffic.RuleFailed, message: forbidden.message, chargesAddress: true}

// conditionInput returns what expressions see of the request so far, with caller as its sender.
func (d *decision) conditionInput(caller *traffic.Caller) *condition.Input {
	in := &d.ruleState().input
	*in = condition.Input{
		Request: d.Request, Path: d.Path, FoldedPath: d.tables.folded(d.Path), RawPath: d.path.Escaped, Host: route.HostName(d.Request.Host),
		Address: d.Address, Listener: d.listener.Name, RequestID: d.RequestID, Tables: d.tables.view.Tables, Model: d.Model,
		Quotas: (*ruleQuotas)(d),
	}
	if caller != nil {
		in.User = caller.Entity()
		in.Provider = caller.Provider
		in.Namespace = caller.Namespace
		in.Roles = caller.Roles
		in.Claims = caller.Claims
	}
	if d.route != nil {
		in.Route = d.route.Name
	}
	return in
}

// expressionFailed logs an expression that failed with an error, and returns the denial. owner is
// "rule", "route" or "quota".
func (d *decision) expressionFailed(owner, name string, err error) *refusal {
	if !d.isDryRun() {
		if skipped, ok := d.proxy.failureLog.Allow(name, time.Now()); ok {
			d.proxy.logger.Warn("an expression failed, so the request is denied", owner, name, "error", err, "skipped", skipped)
		}
	}
	return ruleFailed
}

// routeConditions is a decision as a route.Conditions.
type routeConditions decision

// Holds reports true if the condition fails with an error, so that the request cannot fall
// through to a later route. checkRouteCondition then denies it.
func (c *routeConditions) Holds(when *condition.Program, anonymous bool) bool {
	d := (*decision)(c)
	caller := c.Caller
	if anonymous {
		caller = nil
	}
	holds, err := when.Holds(d.conditionInput(caller))
	d.rules.matchFailed = d.rules.matchFailed || err != nil
	return holds || err != nil
}

// checkRouteCondition denies the request if the route that was found matched only because its
// condition failed with an error.
func (d *decision) checkRouteCondition() *refusal {
	if d.rules == nil || !d.rules.matchFailed || d.route == nil {
		return nil
	}
	if _, err := d.route.selector.When.Holds(d.conditionInput(d.Caller)); err != nil {
		return d.expressionFailed("route", d.route.Name, err)
	}
	return nil
}

// quotaConditions is a decision as the quota.Conditions of admission.
type quotaConditions decision

func (c *quotaConditions) Holds(q *quota.Definition) bool {
	if measure.Of(q.Measure).BeforeIdentity {
		return false
	}
	d := (*decision)(c)
	if d.decidesOnly && countsUsage(q) && strings.Contains(q.Selector.When, "model") {
		// A decision listener never sees the model, so the call may be one that the quota is for.
		return true
	}
	input := d.conditionInput(d.Caller)
	input.Namespace = policy.DelegationIn(d.tables.view.State).NamespaceFor(q, input.Namespace)
	holds, err := d.tables.view.Condition(q).Holds(input)
	// A shadow quota never refuses a request, even if its condition fails.
	if err != nil && !q.Shadow && d.rules.quotaFailed == nil {
		d.rules.quotaFailed = d.expressionFailed("quota", q.Name, err)
	}
	return holds
}

// resolveCharges puts the request's charges in chargeBuf, and returns denied. If a quota's condition
// fails with an error, authd cannot tell which quota applies, so it denies the request and resolves
// the charges of a denial.
func (d *decision) resolveCharges(denied *refusal) *refusal {
	d.chargeBuf = d.resolveQuotas(d.describeForQuotas(denied != nil), d.chargeBuf)
	if denied == nil && d.rules != nil && d.rules.quotaFailed != nil {
		return d.resolveCharges(d.rules.quotaFailed)
	}
	return denied
}

// authFailureConditions is a decision as the quota.Conditions of the quotas that count auth_failures.
type authFailureConditions decision

// Holds reports true if the condition fails with an error, so that a wrong credential is still
// counted. All matching auth_failures quotas apply, so this cannot displace another.
func (c *authFailureConditions) Holds(q *quota.Definition) bool {
	if !measure.Of(q.Measure).BeforeIdentity {
		return false
	}
	d := (*decision)(c)
	holds, err := d.tables.view.Condition(q).Holds(d.conditionInput(nil))
	return holds || err != nil
}
