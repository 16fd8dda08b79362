package api_test

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

var (
	everyone    = []string{"", "read-only", "quota-admin", "key-admin", "user-admin", "root"}
	anyToken    = everyone[1:]
	rootOnly    = []string{"root"}
	quotaAdmins = []string{"quota-admin", "root"}
	keyAdmins   = []string{"key-admin", "user-admin", "root"}
	userAdmins  = []string{"user-admin", "root"}
)

// access says who may call what, apart from the table of routes. The first match wins.
var access = []struct {
	call    string
	allowed []string
}{
	{`GET /v1/sys/(health|leader|seal-status)`, everyone},
	{`GET /v1/sys/(storage/raft/snapshot|audit-keys|pprof/.*)`, rootOnly},
	{`GET /metrics`, anyToken},
	{`(GET|LIST) /v1/.*`, anyToken},
	{`PUT /v1/sys/(quotas/explain|quotas/caller|leases/lookup)`, anyToken},
	{`PUT /v1/auth/token/.*`, anyToken},
	{`\w+ /v1/sys/quotas/.*/overrides/.*`, []string{"quota-admin", "user-admin", "root"}},
	{`\w+ /v1/sys/quotas/.*`, quotaAdmins},
	{`PUT /v1/sys/(keys|leases/.*)`, keyAdmins},
	{`\w+ /v1/sys/(users|namespaces)/.*`, userAdmins},
	{`.*`, rootOnly},
}

func allowedOn(route api.RouteName) []string {
	for _, rule := range access {
		if regexp.MustCompile("^" + rule.call + "$").MatchString(route.Method + " " + route.Path) {
			return rule.allowed
		}
	}
	return nil
}

var pathParameter = regexp.MustCompile(`\{[^}]+\}`)

func TestEveryRouteAgainstEveryPolicy(t *testing.T) {
	root := start(t)
	callers := map[string]admin{"": root.as("")}
	revoked := root.mint("root")
	revoked.put("auth/token/revoke-self", "").is(204)
	root.put("sys/users/alice", `{"tokens":["alice-token"]}`).is(204)
	nonAdmins := []admin{revoked, root.as("alice-token"), root.as(root.put("sys/keys", `{"user":"alice"}`).field("data.key"))}

	for _, route := range api.RouteNames() {
		allowed := allowedOn(route)
		path := pathParameter.ReplaceAllString(route.Path, "x")
		for _, name := range everyone {
			if _, made := callers[name]; !made {
				callers[name] = root.mint(name)
			}
			got := callers[name].call(route.Method, path, "{}")
			if want := slices.Contains(allowed, name); want == (got.status == http.StatusForbidden) || got.status >= 500 || strings.Contains(got.body, "unsupported ") {
				t.Errorf("%s as %q: got %d %.200s, want allowed = %v", got.call, name, got.status, got.body, want)
			}
			if strings.HasSuffix(path, "revoke-self") && name != "" {
				delete(callers, name)
			}
		}
		for _, nonAdmin := range nonAdmins {
			if !slices.Contains(allowed, "") {
				nonAdmin.call(route.Method, path, "{}").is(403)
			}
		}
	}
}

func TestNoTokenMakesAGreaterOne(t *testing.T) {
	root := start(t)
	for _, parent := range anyToken {
		caller := root.mint(parent)
		for _, child := range anyToken {
			want := 403
			if parent == "root" || parent == child || child == "read-only" || (parent == "user-admin" && child == "key-admin") {
				want = 200
			}
			caller.put("auth/token/create", `{"policies":["default","`+child+`"]}`).is(want)
			caller.put("auth/token/create", `{"policy":"`+child+`"}`).is(want)
		}
		caller.put("auth/token/create", "").is(200, `"policies":["`+parent+`"]`)
		caller.put("auth/token/create", `{"policies":["default"]}`).is(200, `"policies":["read-only"]`)
		caller.put("auth/token/create", `{"policies":["read-only","root"]}`).is(400, "one policy")
		caller.put("auth/token/create", `{"policies":["quota-admins"]}`).is(400, "did you mean")
		for _, body := range []string{`{"no_parent":true}`, `{"period":"1h"}`, `{"num_uses":1}`, `{"id":"chosen"}`, `{"ttl":-1}`, `{"display_name":"\u001b[2J"}`} {
			caller.put("auth/token/create", body).is(400)
		}
	}
}

func TestAChildEndsWithItsParent(t *testing.T) {
	root := start(t)
	made := root.put("auth/token/create", `{"policy":"quota-admin","ttl":"1h","display_name":"ci"}`).is(200, `"lease_duration":3600`)
	token := made.field("auth.client_token")
	parent := root.as(token)
	child := parent.as(parent.put("auth/token/create", `{"ttl":"2h"}`).is(200, "cannot outlive its parent").field("auth.client_token"))
	const self = "auth/token/lookup-self"
	if parents, childs := parent.get(self).field("data.expire_time"), child.get(self).field("data.expire_time"); parents != childs {
		t.Errorf("the parent ends at %s and the child at %s", parents, childs)
	}
	root.list("auth/token/accessors").is(200, made.field("auth.accessor"), `"display_name":"ci"`).lacks(token, string(policy.HashToken(token)))

	for _, outsider := range []admin{child, root.mint("quota-admin")} {
		outsider.put("auth/token/revoke", `{"token":"`+token+`"}`).is(403)
		outsider.put("auth/token/revoke-accessor", `{"accessor":"`+made.field("auth.accessor")+`"}`).is(403)
		outsider.put("auth/token/revoke", `{"token":"`+apitest.RootToken+`"}`).is(403)
	}
	sibling := parent.mint("read-only")
	parent.put("auth/token/revoke", `{"token":"`+sibling.header.Get("X-Vault-Token")+`"}`).is(204)
	sibling.get(self).is(403)
	child.get(self).is(200)

	root.put("auth/token/revoke", `{"token":"`+token+`"}`).is(204)
	root.put("auth/token/revoke", `{"token":"`+token+`"}`).is(204)
	parent.get(self).is(403)
	child.get(self).is(403)
	root.put("auth/token/revoke-self", "").is(400, "node setting")
}

func TestExpiredLeasesStopAndAreSwept(t *testing.T) {
	root := start(t)
	root.put("sys/users/alice", "").is(204)
	brief := root.as(root.put("auth/token/create", `{"ttl":"1ms"}`).is(200).field("auth.client_token"))
	lease := `{"lease_id":"` + root.put("sys/keys", `{"user":"alice","ttl":"1ms"}`).is(200).field("lease_id") + `"}`
	testutil.Eventually(t, "the key expires", func() bool { return root.put("sys/leases/lookup", lease).status == 400 })
	brief.get("auth/token/lookup-self").is(403)
	root.put("sys/leases/renew", lease).is(400, "invalid lease")
	root.list("sys/keys").is(404, missing)
	testutil.Eventually(t, "both are swept", func() bool {
		state := root.node.Cluster.View().State
		return state.Len(policy.KindKey)+state.Len(policy.KindAdminToken) == 0
	})
}

func TestTheRootTokenCanChange(t *testing.T) {
	old := start(t)
	old.node.API.SetRootToken("new")
	old.get("sys/quotas/config").is(403)
	old.as("new").get("sys/quotas/config").is(200)
	old.node.API.SetRootToken("")
	old.as("").get("sys/quotas/config").is(403)
}

func TestTokensEndWithTheRootTokenThatTheyComeFrom(t *testing.T) {
	const self = "auth/token/lookup-self"
	old := start(t)
	child := old.mint("root")
	grandchild := child.mint("read-only")
	revoked := old.mint("read-only")
	accessor := child.get(self).is(200).field("data.accessor")

	old.node.API.SetRootToken("new")
	root := old.as("new")
	child.put("auth/token/create", "").is(403)
	grandchild.get(self).is(403)
	fresh := root.mint("read-only")
	fresh.list("auth/token/accessors").is(200).lacks(accessor)
	root.put("auth/token/revoke", `{"token":"`+revoked.header.Get("X-Vault-Token")+`"}`).is(204)

	// This is how a node that has yet to get the new root token sees them.
	old.node.API.SetRootToken(apitest.RootToken)
	grandchild.get(self).is(200)
	fresh.get(self).is(403)
	revoked.get(self).is(403)
}
