package api_test

import (
	"net/http"
	"strconv"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/policy"
)

// This goes by the method, and not by what a route declares, so it fails for a route that declares wrongly.
func TestNoDryRunChangesAnything(t *testing.T) {
	s := startShowroom(t)
	for _, route := range api.RouteNames() {
		if route.Method == http.MethodGet || route.Method == "LIST" {
			continue
		}
		call := s.example(route)
		before := s.version()
		got := call.send("dry_run=true")
		if s.version() != before {
			t.Fatalf("%s changed the policy", got.call)
		}
		switch {
		case !route.Changes():
			got.is(call.send().status)
		case !route.TakesDryRun():
			got.is(400, "cannot be tried out")
		default:
			got.is(200, `"dry_run":true`, `"action":`, `"auth":null`).lacks("s3cret", "authd_key_", api.AdminTokenPrefix, string(policy.HashToken("s3cret2")))
			call.send("dry_run=false")
			if s.version() == before {
				t.Errorf("%s changes nothing even without a dry run; give the route a better example", got.call)
			}
			s.furnish()
		}
	}
}

func TestADryRunAnswersAsTheWriteWould(t *testing.T) {
	a := start(t)
	a.put(rateLimits+"q", `{"rate":100,"consistency":"strict"}`).is(204)
	const body = `{"rate":5,"role":" gold"}`
	tried := a.put(rateLimits+"q?dry_run=true", body).is(200, `"action":"update"`, `-   rate = 100`, `+   rate = 5`, "consistency", "white space")
	if real := a.put(rateLimits+"q", body).is(200); real.field("warnings") != tried.field("warnings") {
		t.Errorf("the warnings are %s, but those of the dry run were %s", real.field("warnings"), tried.field("warnings"))
	}
	a.put(rateLimits+"q?dry_run", body).is(200, `"changes":[]`)
	a.delete(rateLimits+"absent?dry_run=1").is(200, `"changes":[]`)
	a.put(rateLimits+"q?dry_run=true", `{"rate":-1}`).is(400, "negative")
	a.with("If-None-Match", "*").put(rateLimits+"q?dry_run=true", body).is(412)

	a.put("sys/backends/b", `{"urls":["http://127.0.0.1:1"]}`).is(204)
	a.put("sys/routes/r", `{"backend":"b"}`).is(204)
	a.delete("sys/backends/b?dry_run=true").is(400, "still in use")

	a.put("sys/users/ann", `{"tokens":["old"]}`).is(204)
	a.put("sys/users/ann?dry_run=true", `{"tokens":["new"]}`).is(200, "new secret")
	a.put("sys/quotas/lease-count/one", `{"max_leases":1}`).is(204)
	lease := a.put("sys/keys", `{"user":"ann"}`).is(200).field("lease_id")
	a.put("sys/keys?dry_run=true", `{"user":"ann"}`).is(429)
	a.delete("sys/users/ann?dry_run=true").is(200, `"action":"delete","kind":"user"`, `"action":"delete","kind":"key","name":"`+lease)
	a.mint("read-only").delete("sys/users/ann?dry_run=true").is(403)
}

func TestAMisspeltDryRunIsNeverAWrite(t *testing.T) {
	t.Parallel()
	a := rootOf(t, apitest.Start(t))
	const user = "sys/users/ann"
	a.put(user, "").is(204)
	before := a.version()
	for _, query := range []string{
		"dry_run=ture", "dry_run=yes", "dry_run=true%20", "dry_run=%zz", `dry_run="true"`, "dry_run=false&dry_run=true", "dry_run=true&dry_run=false",
		"dry-run=true", "dryrun=true", "dryRun=All", "DRY_RUN=true", "dry=1", "dry_rnu=true", "dyr_run=true", "dry_run%3Dtrue", "-dry-run", "dry_run[]=true",
	} {
		a.delete(user+"?"+query).is(400, "dry_run", "nothing was done")
	}
	for _, query := range []string{"dry_run", "dry_run=", "dry_run=TRUE", "dry%5Frun=true", "dry_run=true;a=b", "a=b&amp;dry_run=true", "a=b?dry_run=true", "a=%zz&dry_run=true"} {
		a.delete(user+"?"+query).is(200, `"dry_run":true`)
	}
	form := a.with("Content-Type", "application/x-www-form-urlencoded")
	for _, body := range []string{`{"dry_run":true}`, `dry_run=true`, `{dry_run:true}`} {
		form.call(http.MethodDelete, user, body).is(400, "put ?dry_run=true in the URL")
		form.put("sys/step-down", body).is(400, "nothing was done")
		form.put(user, body).is(400)
	}
	a.put("sys/apply?dry_run=true", `{"dry_run":false,"objects":{"user":[{"name":"bob"}]}}`).is(200, `"dry_run":true`)
	if a.version() != before {
		t.Fatal("the policy changed")
	}
	// The first release ignored unknown arguments, and the body of a DELETE.
	a.call(http.MethodDelete, user+"?run=1&trace=on", `{"name":"dry-run"}`).is(204)
	a.get(user).is(404)
}

func TestADryRunBelowRootConfirmsNoGuess(t *testing.T) {
	root := start(t)
	quota := func(secret string) string {
		return `{"rate":1,"when":` + strconv.Quote("headers.Authorization == 'Bearer "+secret+"'") + `}`
	}
	root.put(rateLimits+"q", quota("s3cret")).is(204)
	operator := root.mint("quota-admin")
	// The second name tries the check that no two quotas select the same requests.
	for _, path := range []string{rateLimits + "q?dry_run=true", rateLimits + "twin?dry_run=true"} {
		for _, method := range []string{http.MethodPut, http.MethodPatch} {
			right := operator.call(method, path, quota("s3cret"))
			wrong := operator.call(method, path, quota("guess"))
			if right.status < 400 || right.status != wrong.status || right.body != wrong.body {
				t.Errorf("%s: a right guess gets %d %s, and a wrong one %d %s", right.call, right.status, right.body, wrong.status, wrong.body)
			}
		}
	}
	operator.patch(rateLimits+"q?dry_run=true", `{"rate":2}`).is(200, "__keep__").lacks("s3cret")
	operator.delete(rateLimits+"q?dry_run=true").is(200, "__keep__").lacks("s3cret")
	operator.put("sys/users/ann?dry_run=true", `{"tokens":["guess"]}`).is(403)
}
