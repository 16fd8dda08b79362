package proxy

import (
	"reflect"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

// A backend may read a path otherwise than authd does: to Tomcat, "/admin;x/users" is "/admin/users".
// authd cannot know which kind of backend it has, so a request must pass the guards of every reading.
// The readings must choose one route, a rule applies if it holds for any of them, and the request is
// charged to the quotas of them all.

var ambiguousPath = badRequest("some servers would read this path as one that belongs to another route")

// setPath makes path the one that steps see.
func (d *decision) setPath(path route.Path) {
	d.path = path
	d.Path = path.Decoded
	d.otherReadings = path.OtherReadings()
}

// checkOtherRoutes refuses a request whose path, as a backend might read it, belongs to another route than d.route.
func (d *decision) checkOtherRoutes() *refusal {
	if d.route == nil {
		return nil
	}
	for _, reading := range d.otherReadings {
		other := d.routeOfPath(reading.Path)
		if d.avoidsGuardOf(other) || (!reading.Partial && other != nil && other != d.route) {
			return ambiguousPath
		}
	}
	if d.anyRouteWithoutFinalSlash(d.Path, d.otherReadings, d.avoidsGuardOf) || d.passesThroughGuard() {
		return ambiguousPath
	}
	if rest, found := route.WithoutAuthority(d.forwardedPath().Escaped); found && d.avoidsGuardOfAny(rest) {
		return ambiguousPath
	}
	return nil
}

// withoutFinalSlash returns path as Express and Rails read it, and whether that is another path.
func withoutFinalSlash(path string) (string, bool) {
	bare, found := strings.CutSuffix(path, "/")
	return bare, found && bare != ""
}

// anyRouteWithoutFinalSlash reports whether test holds for the route, which may be nil, that path or one of
// its other readings has once its final slash is dropped.
func (d *decision) anyRouteWithoutFinalSlash(path string, others []route.Reading, test func(*compiledRoute) bool) bool {
	if !d.tables.shared.matchesPaths() {
		// A path_prefix cannot tell the two spellings apart.
		return false
	}
	holds := func(r route.Reading) bool {
		bare, differs := withoutFinalSlash(r.Path)
		return differs && test(d.routeOfPath(bare))
	}
	return holds(route.Reading{Path: path}) || slices.ContainsFunc(others, holds)
}

func (d *decision) routeOfPath(path string) *compiledRoute {
	own := d.Path
	d.Path = path
	found := d.lookUpRoute()
	d.Path = own
	return found
}

// avoidsGuardOf reports whether other, which may be nil, is a narrower route than d.route that guards
// the same server in another way. It is the test for the spellings that honest clients use too, where
// any other difference between two routes is no reason to refuse.
func (d *decision) avoidsGuardOf(other *compiledRoute) bool {
	return isNarrower(other, d.route) && d.guardsServerOf(d.route, other)
}

// isNarrower reports whether other is a shared route that is tried before matched. Either may be nil.
func isNarrower(other, matched *compiledRoute) bool {
	if other == nil || other == matched || other.owner != nil {
		return false
	}
	return matched == nil || (matched.owner == nil && route.Compare(other.selector, matched.selector) <= 0)
}

// guardsServerOf reports whether other has checks that own lacks, in front of one of own's servers.
func (d *decision) guardsServerOf(own, other *compiledRoute) bool {
	hasOwnChecks := other.IPFilter != nil || other.Auth.External != "" || len(other.rules.request) > 0 || len(other.deniedPaths) > 0
	asksForMore := !other.access.optional && (other.Namespace != own.Namespace || !reflect.DeepEqual(other.Auth, own.Auth))
	return (hasOwnChecks || asksForMore) && d.sharesServer(own, other)
}

// avoidsGuardOfAny is avoidsGuardOf for the route of each reading of path.
func (d *decision) avoidsGuardOfAny(path route.Path) bool {
	readings := append(path.OtherReadings(), route.Reading{Path: path.Decoded})
	avoidsGuard := func(r route.Reading) bool { return d.avoidsGuardOf(d.routeOfPath(r.Path)) }
	return slices.ContainsFunc(readings, avoidsGuard) || d.anyRouteWithoutFinalSlash(path.Decoded, readings, d.avoidsGuardOf)
}

// ruleHolds evaluates a rule's condition. An allow lifts the later rules, so it must hold for every
// reading of the path. For any other rule one reading is enough.
func (d *decision) ruleHolds(rule *policy.CompiledRule, in *condition.Input) (bool, error) {
	holds, err := holdsForReading(rule, in)
	needsAll := rule.Action == policy.Allow
	for _, reading := range d.otherReadings {
		if err != nil || holds != needsAll {
			break
		}
		other := *in
		other.Path = reading.Path
		other.FoldedPath = d.tables.folded(reading.Path)
		holds, err = holdsForReading(rule, &other)
	}
	return holds, err
}

// holdsForReading evaluates a rule for in.Path. A rule that refuses "/debug" refuses "/debug/" too.
func holdsForReading(rule *policy.CompiledRule, in *condition.Input) (bool, error) {
	holds, err := rule.Condition.Holds(in)
	if _, hasSlash := withoutFinalSlash(in.Path); hasSlash && !holds && err == nil && rule.WithoutFinalSlash != nil {
		return rule.WithoutFinalSlash.Holds(in)
	}
	return holds, err
}

// resolveQuotas returns, in buffer, what the request owes under any reading of its path. Each quota is charged once.
func (d *decision) resolveQuotas(request *quota.Request, buffer []quota.Charge) []quota.Charge {
	quotas := d.tables.view.Quotas
	charges := quotas.Resolve(request, buffer[:0])
	d.forOtherReadings(request, func() {
		for _, c := range quotas.Resolve(request, nil) {
			if !slices.ContainsFunc(charges, func(earlier quota.Charge) bool { return earlier.Quota == c.Quota }) {
				charges = append(charges, c)
			}
		}
	})
	return charges
}

// explainQuotas explains the charges that resolveQuotas returns.
func (d *decision) explainQuotas(request *quota.Request) []quota.Explanation {
	quotas := d.tables.view.Quotas
	all := quotas.Explain(request)
	d.forOtherReadings(request, func() {
		for _, e := range quotas.Explain(request) {
			i := slices.IndexFunc(all, func(earlier quota.Explanation) bool { return earlier.Quota == e.Quota })
			e.Reason = "as some servers read the path, " + e.Reason
			if e.Applies && i < 0 {
				all = append(all, e)
			} else if e.Applies && !all[i].Applies {
				all[i] = e
			}
		}
	})
	return all
}

// forOtherReadings calls visit with each other reading as the path of both request and conditions.
func (d *decision) forOtherReadings(request *quota.Request, visit func()) {
	own := d.Path
	ownForQuotas := request.Path
	for _, reading := range d.otherReadings {
		d.Path = reading.Path
		request.Path = d.route.quotaPath(reading.Path)
		visit()
	}
	d.Path = own
	request.Path = ownForQuotas
}
