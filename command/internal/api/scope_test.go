package api_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
)

func TestEveryRouteDeclaresAScope(t *testing.T) {
	t.Parallel()
	for _, route := range api.RouteNames() {
		if fault := route.ScopeFault(); fault != "" {
			t.Errorf("%s %s %s", route.Method, route.Path, fault)
		}
	}
}

// startWithOutsiders returns a node that has an empty namespace "acme", and
// outside it one object named "outsider" of each kind that lies in a namespace.
func startWithOutsiders(t *testing.T) admin {
	root := start(t)
	root.put("sys/namespaces/acme", "").is(200)
	root.put("sys/namespaces/outsider", "").is(200)
	for _, object := range [][2]string{
		{"users", `{}`},
		{"auth-providers", `{"type":"jwt","algorithms":["HS256"],"secret":"a secret that is long enough for HS256"}`},
		{"routes", `{"url":"http://127.0.0.1:1"}`},
		{"quotas/rate-limit", `{"period":"month","rate":1,"group_by":"route"}`},
		{"quotas/concurrency", `{"max_concurrent":1,"group_by":"route"}`},
		{"quotas/lease-count", `{"max_leases":1}`},
	} {
		root.put("sys/"+object[0]+"/outsider", object[1]).is(204)
	}
	root.put("sys/quotas/rate-limit/outsider/overrides/outsider", `{"rate":2}`).is(204)
	root.put("sys/quotas/concurrency/outsider/overrides/outsider", `{"max_concurrent":2}`).is(204)
	root.put("sys/keys", `{"user":"outsider"}`).is(200)
	return root
}

// A new filtered route fails this test until startWithOutsiders gives it an object to hide.
func TestFilteredRoutesHideOtherNamespaces(t *testing.T) {
	root := startWithOutsiders(t)
	for _, route := range api.RouteNames() {
		if !route.IsFiltered() || (route.Method != http.MethodGet && route.Method != "LIST") {
			continue
		}
		path := pathParameter.ReplaceAllString(route.Path, "outsider")
		root.call(route.Method, path, "").is(200, "outsider")
		root.in("acme").call(route.Method, path, "").is(404, missing)
	}
}

// This does not go by the declared scopes, so it fails for a list that wrongly declares scopeCluster.
func TestNoListShowsAnotherNamespace(t *testing.T) {
	acme := startWithOutsiders(t).in("acme")
	for _, route := range api.RouteNames() {
		if route.Method == "LIST" {
			acme.list(route.Path).lacks("outsider")
		}
	}
}

func TestFilteredRoutesChangeNothingInOtherNamespaces(t *testing.T) {
	root := startWithOutsiders(t)
	before := root.get("sys/export").is(200).field("data.hcl")
	for _, route := range api.RouteNames() {
		if route.IsFiltered() && (route.Method == http.MethodPatch || route.Method == http.MethodDelete) {
			root.in("acme").call(route.Method, pathParameter.ReplaceAllString(route.Path, "outsider"), "{}")
		}
	}
	if after := root.get("sys/export").is(200).field("data.hcl"); after != before {
		t.Errorf("the policy changed from\n%s\nto\n%s", before, after)
	}
}

func TestWhichCallsANamespaceRefuses(t *testing.T) {
	acme := startWithOutsiders(t).in("acme")
	for call, want := range map[string]bool{
		"GET sys/health":                  false,
		"GET sys/audit":                   false,
		"PUT sys/reload":                  true,
		"LIST sys/backends":               false,
		"PUT sys/backends/b":              true,
		"PUT sys/quotas/config":           true,
		"PUT sys/auth-providers/p":        true,
		"PUT sys/step-down":               true,
		"GET sys/export":                  true,
		"PUT sys/apply":                   true,
		"PUT sys/users/u":                 false,
		"PUT sys/keys":                    false,
		"PUT sys/quotas/rate-limit/q":     false,
		"PUT sys/quotas/explain":          false,
		"PUT auth/token/create":           false,
		"LIST auth/token/accessors":       false,
		"PUT sys/lists/l/add":             true,
		"PUT sys/storage/raft/snapshot":   true,
		"PUT sys/leases/revoke/keys/u/id": false,
	} {
		method, path, _ := strings.Cut(call, " ")
		got := acme.call(method, path, "{}")
		if refused := strings.Contains(got.body, "only available in root namespace"); refused != want {
			t.Errorf("%s: got %d %s, want refused = %v", call, got.status, got.body, want)
		}
	}
}
