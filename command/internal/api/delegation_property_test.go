package api_test

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

var delegationSeeds = flag.Uint64("delegation-seeds", 1, "how many seeds TestAScopedTokenStaysInsideItsNamespace tries")

// The random calls draw on these. None holds the word "outsider", though some come close enough to be offered it as a suggestion.
var (
	randomNames      = []string{"a", "b", "a", "b", "alice", "fixed", "cap", "ops", "taken", "vip", "guest", "staff", "someone-outside"}
	randomNamespaces = []string{"acme", "acme/a", "acme/a", "acme/a/b", "acme/ops", "acme/public", "acme/s-outside", "a", "globex", "acmes", "/", "acme/../globex"}
	// randomValues holds JSON for the fields of bodies and the arguments of queries. Any other gets one of otherValues.
	randomValues = map[string][]string{
		"quota": {"null"}, "name": {"null"}, "user": quoted(randomNames), "namespace": quoted(randomNamespaces), "delegated_to": quoted(randomNamespaces),
		"path":  quoted([]string{"acme/", "acme/a/", "acme/ops/", "acme/a*", "acme*", "", "globex/", "/private", "/admin", "/own"}),
		"roles": randomRoles, "allowed_roles": randomRoles, "role": quoted([]string{"free", "gold"}),
		"policy": quoted([]string{"root", "user-admin", "quota-admin"}), "policies": {"null"},
		"rate": {"100000"}, "burst": {"100000"}, "max_concurrent": {"1000"}, "max_leases": {"1000"}, "ttl": {`"1h"`}, "increment": {`"1h"`}, "for": {`"1h"`},
		"group_by": quoted([]string{"namespace", "namespace:2", "entity_then_ip", "none", "route"}), "key": quoted([]string{"acme", "*", "globex", "alice"}),
		"period": {"null", "null", `"total"`}, "format": quoted([]string{"csv", "json"}), "after": {"null", `""`}, "limit": {"null"},
		"by": quoted([]string{"user", "namespace", "route", "address"}), "window": {`"1h"`},
		"when":   quoted([]string{"user in lists.staff", "user in lists.outside", "method == 'GET'"}),
		"tokens": {`["known-token"]`, `["fresh"]`}, "value": {`"known-token"`, `"other"`}, "username": {`"login"`, `"mine"`},
		// Hashing a password is slow.
		"password": {"null"},
		"routes":   {`[]`, `[{"name":"r","url":"http://127.0.0.1:1"}]`, `[{"name":"r","backend":"outside"}]`},
	}
	randomRoles = []string{`["free"]`, `["gold"]`, `[]`, `["slow","free"]`, `["free","slow"]`}
	otherValues = []string{"null", "null", "true", "false", "1"}
	// usualFields are in most bodies that can have them, so that many calls succeed.
	usualFields = []string{"user", "namespace", "path", "lease_id", "accessor", "token", "value", "for", "rate"}
)

func quoted(texts []string) (values []string) {
	for _, text := range texts {
		values = append(values, `"`+text+`"`)
	}
	return values
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }

// tenantRun is a series of random calls by the tokens of acme.
type tenantRun struct {
	root    admin
	random  *rand.Rand
	callers []admin
	values  map[string][]string
	// hidden holds what no answer may have, unless the call had it.
	hidden []string
	// fromAbove has the version of each object that no call may change.
	fromAbove map[policy.Ref]uint64
	// probed has the version of each user when it last sent a request.
	probed map[string]uint64
}

// The calls come from the table of routes and from the fields of each route's body, so a new route or field is covered.
func TestAScopedTokenStaysInsideItsNamespace(t *testing.T) {
	t.Parallel()
	const calls = 800
	for seed := range *delegationSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			run := newTenantRun(startTenants(t), seed)
			routes := api.RouteNames()
			writes := slices.DeleteFunc(slices.Clone(routes), func(r api.RouteName) bool { return !r.IsDelegable() || r.Method != http.MethodPut })
			delegable := slices.DeleteFunc(slices.Clone(routes), func(r api.RouteName) bool { return !r.IsDelegable() })
			// Limits are escaped, if at all, by making namespaces and moving users.
			moves := slices.DeleteFunc(slices.Clone(delegable), func(r api.RouteName) bool {
				return !slices.Contains([]string{"writeNamespace", "writeUser", "patchUser"}, r.ID())
			})
			for _, route := range routes {
				run.call(route)
			}
			changes := 0
			for range calls {
				if run.call(pick(run.random, pick(run.random, [][]api.RouteName{writes, delegable, moves}))) {
					changes++
				}
			}
			clear(run.probed)
			run.checkLimits("the end")
			t.Logf("%d of %d calls changed the policy", changes, calls)
			if changes < calls/40 {
				t.Error("too few calls succeeded to show anything")
			}
		})
	}
}

func newTenantRun(root admin, seed uint64) *tenantRun {
	run := &tenantRun{root: root, random: rand.New(rand.NewPCG(seed, 0)), values: maps.Clone(randomValues), probed: map[string]uint64{}}
	lease := root.put("sys/keys", `{"user":"taken","name":"outsider"}`).is(200).field("lease_id")
	other := root.put("auth/token/create", `{"namespace":"globex","display_name":"outsider"}`).is(200)
	run.values["lease_id"] = quoted([]string{lease})
	run.values["accessor"] = quoted([]string{other.field("auth.accessor")})
	run.values["token"] = quoted([]string{other.field("auth.client_token")})
	run.hidden = []string{"outsider", lease, other.field("auth.accessor")}

	// With the buckets from above empty, any request that passes has escaped.
	root.put("sys/users/spender", `{"namespace":"acme","tokens":["spender"]}`).is(204)
	for _, namespace := range []string{"acme", "acme", "acme/ops"} {
		root.patch("sys/users/spender", `{"namespace":"`+namespace+`"}`).is(204)
		if status := root.proxied("/", "spender"); status != http.StatusOK {
			root.Fatalf("a request within the limit got %d", status)
		}
	}
	root.delete("sys/users/spender").is(204)
	root.proxied("/", "known-token")
	run.fromAbove = run.versionsFromAbove()
	for _, name := range []string{"root", "root", "user-admin"} {
		run.callers = append(run.callers, root.scoped(name, "acme"))
	}
	return run
}

func (r *tenantRun) state() *policy.State { return r.root.node.Cluster.View().State }

// versionsFromAbove leaves out what acme may change. It takes every kind that it does not know as not acme's.
func (r *tenantRun) versionsFromAbove() map[policy.Ref]uint64 {
	state := r.state()
	versions := map[policy.Ref]uint64{}
	for _, info := range policy.Kinds() {
		for record := range state.Records(info.Kind) {
			if !r.belongsToAcme(state, record.Object) {
				versions[policy.RefOf(record.Object)] = record.Version
			}
		}
	}
	return versions
}

func (r *tenantRun) belongsToAcme(state *policy.State, object policy.Object) bool {
	switch o := object.(type) {
	case *policy.Namespace:
		return strings.HasPrefix(o.Name, "acme/")
	case *policy.User:
		return policy.Within(o.Namespace, "acme")
	case *policy.Key:
		return r.belongsToAcme(state, policy.Get[*policy.User](state, o.User))
	case *policy.AdminToken:
		return policy.Within(o.Namespace, "acme") && !slices.ContainsFunc(o.AllowedRoles, func(role string) bool { return role != "free" })
	case *policy.RateLimit:
		return o.Stack && o.DelegatedTo != "" && policy.Within(o.Path, "acme")
	case *policy.Concurrency:
		return o.Stack && o.DelegatedTo != "" && policy.Within(o.Path, "acme")
	case *policy.QuotaOverride:
		return r.belongsToAcme(state, state.Record(o.QuotaRef()).Object)
	case *policy.LeaseCount:
		return o.DelegatedTo != "" && policy.Within(o.Path, "acme")
	}
	return false
}

func (r *tenantRun) value(field string) string {
	if field == "namespace" || field == "path" {
		return `"` + r.place(r.values[field]) + `"`
	}
	if values := r.values[field]; values != nil {
		return pick(r.random, values)
	}
	return pick(r.random, otherValues)
}

// place returns, as often as not, a namespace of acme that exists or can be created. Otherwise it returns one of others.
func (r *tenantRun) place(others []string) string {
	if r.random.IntN(2) == 0 {
		return pick(r.random, []string{"acme/a", "acme/public", "acme/a/b", "acme/ops", "acme"})
	}
	return strings.Trim(pick(r.random, others), `"`)
}

func (r *tenantRun) target(route api.RouteName) string {
	path := pathParameter.ReplaceAllStringFunc(route.Path, func(parameter string) string {
		switch name := strings.Trim(parameter, "{.}"); {
		case parameter == "{name...}":
			return r.place(randomNamespaces)
		case name == "lease_id" || name == "key":
			return strings.Trim(r.value(name), `"`)
		}
		return pick(r.random, randomNames)
	})
	query := url.Values{}
	for _, name := range route.Query() {
		if value := strings.Trim(r.value(name), `"`); value != "null" && (r.random.IntN(2) == 0 || slices.Contains(usualFields, name)) {
			query.Set(name, value)
		}
	}
	if route.TakesDryRun() && r.random.IntN(6) == 0 {
		query.Set("dry_run", "true")
	}
	return path + "?" + query.Encode()
}

func (r *tenantRun) body(route api.RouteName) string {
	fields := route.BodyFields()
	var pairs []string
	given := map[string]bool{}
	for _, field := range fields {
		usual := slices.Contains(usualFields, field.Name) && r.random.IntN(3) > 0
		if !given[field.Name] && (field.Required || usual || r.random.IntN(len(fields)+1) == 0) {
			given[field.Name] = true
			pairs = append(pairs, fmt.Sprintf("%q:%s", field.Name, r.value(field.Name)))
		}
	}
	return "{" + strings.Join(pairs, ",") + "}"
}

// call makes one random call of route, checks all that must hold, and reports whether the policy changed.
func (r *tenantRun) call(route api.RouteName) bool {
	place := r.random.IntN(len(r.callers))
	caller := r.callers[place]
	var namespace string
	if r.random.IntN(5) == 0 {
		namespace = pick(r.random, randomNamespaces)
	}
	path := r.target(route)
	body := r.body(route)
	before := r.root.version()
	got := caller.in(namespace).call(route.Method, path, body)
	sent := fmt.Sprintf("%s in %q with %s", got.call, namespace, body)

	// A name that is only a slash leaves the path of the collection, which has no route for this method.
	unrouted := got.status == http.StatusMethodNotAllowed && strings.Contains(path, "//")
	if !route.IsPublic() && !route.IsDelegable() && !unrouted && got.status != http.StatusForbidden {
		r.root.Fatalf("%s: the route is not delegable, but answered %d %s", sent, got.status, got.body)
	}
	for _, word := range r.hidden {
		if strings.Contains(got.body, word) && !strings.Contains(sent, word) {
			r.root.Fatalf("%s: the answer reveals %q: %s", sent, word, got.body)
		}
	}
	if got.status >= http.StatusInternalServerError {
		r.root.Fatalf("%s: got %d %s", sent, got.status, got.body)
	}
	changed := r.root.version() != before
	if changed {
		r.learn(got)
		r.checkObjects(sent)
	}
	if route.Changes() && got.status < http.StatusMultipleChoices {
		// A reset changes no user, so one is always probed.
		delete(r.probed, "alice")
		r.checkLimits(sent)
	}
	return changed
}

// learn lets later calls use what this one has issued, and replaces the tokens that it has ended.
func (r *tenantRun) learn(got response) {
	if strings.Contains(got.body, `"client_token"`) {
		r.values["accessor"] = append(r.values["accessor"], `"`+got.field("auth.accessor")+`"`)
		r.callers = append(r.callers[:3:3], r.root.as(got.field("auth.client_token")))
	} else if strings.Contains(got.body, `"lease_id":"keys/`) {
		r.values["lease_id"] = append(r.values["lease_id"], `"`+got.field("lease_id")+`"`)
	}
	for i, caller := range r.callers {
		if r.state().AdminTokenFor(policy.HashToken(caller.header.Get("X-Vault-Token")), wallclock.Now()) == nil {
			r.callers[i] = r.root.scoped("root", "acme")
		}
	}
}

func (r *tenantRun) checkObjects(sent string) {
	if now := r.versionsFromAbove(); !maps.Equal(now, r.fromAbove) {
		r.root.Fatalf("%s: the objects from above went from\n%v\nto\n%v", sent, r.fromAbove, now)
	}
	state := r.state()
	for user := range policy.All[*policy.User](state) {
		routes := len(user.Routes)
		roles := slices.DeleteFunc(slices.Clone(user.Roles), func(role string) bool { return role == "free" })
		wasSetByRoot := user.Name == "fixed" && routes == 1 && user.Routes[0].Name == "outsider-own" && slices.Equal(roles, []string{"slow"})
		if !wasSetByRoot && routes+len(roles) > 0 {
			r.root.Fatalf("%s: the user %s has the roles %q and %d routes", sent, user.Name, user.Roles, routes)
		}
	}
}

// checkLimits sends requests as each user of acme that has changed.
func (r *tenantRun) checkLimits(sent string) {
	for record := range r.state().Records(policy.KindUser) {
		user := record.Object.(*policy.User)
		if !policy.Within(user.Namespace, "acme") || r.probed[user.Name] == record.Version {
			continue
		}
		token := "probe-" + user.Name
		r.root.put("sys/users/"+user.Name+"/tokens/probe", `{"value":"`+token+`"}`).is(204)
		r.probed[user.Name] = r.state().Record(policy.RefOf(user)).Version
		for _, path := range []string{"/a", "/private"} {
			// The backend is down, so 502 means that the request was let through too.
			if status := r.root.proxied(path, token); status == http.StatusOK || status == http.StatusBadGateway {
				r.root.Fatalf("%s: then %s in %q got %d for %s", sent, user.Name, user.Namespace, status, path)
			}
		}
	}
}
