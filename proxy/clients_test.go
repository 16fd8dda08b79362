package proxy

import (
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestSpellingsOfAnAddress(t *testing.T) {
	t.Parallel()
	n := start(t, listener(trustLoopback, `real_ip_header = "Forwarded"`)+addressRoute)
	for stated, want := range map[string]string{
		`for=192.0.2.1`: "192.0.2.1",
		`proto=https; For="192.0.2.1:4711";by=10.0.0.1`:   "192.0.2.1",
		`for=198.51.100.9, for="[2001:db8::1]:4711"`:      "2001:db8::1",
		`for=192.0.2.1, for=10.1.1.1`:                     "192.0.2.1",
		`for="198.51.100.9, for=192.0.2.1`:                "192.0.2.1",
		`for=192.0.2.1;host="a,for=198.51.100.9;x=\"y\""`: "192.0.2.1",
		`"192.0.2.1"`:              "192.0.2.1",
		`2001:db8:0:0:0:0:0:1:443`: "2001:db8::1",
		`2001:db8::1:46532`:        "2001:db8::1",
	} {
		hasHeader(t, n.get("/", "Forwarded: "+stated).seen().Header, "X-Address", want)
	}
	testutil.Equal(t, "warnings so far", strings.Count(n.logged(), "cannot parse"), 0)
	for _, stated := range []string{"for=198.51.100.9, for=unknown", "for=192.0.2.1;host=a;for=198.51.100.9", "for=198.51.100.9, proto=https"} {
		hasHeader(t, n.get("/", "Forwarded: "+stated).seen().Header, "X-Address", "127.0.0.1")
	}
	testutil.Equal(t, "warnings that quote the entry", strings.Count(n.logged(), `value="for=unknown"`), 1)
}

func TestAnIgnoredForwardedForIsLoggedOnce(t *testing.T) {
	t.Parallel()
	const warning = "ignoring X-Forwarded-For from a peer that is not in trusted_proxies"
	for config, want := range map[string]int{listener(): 1, listener(trustLoopback): 0} {
		n := start(t, config+addressRoute)
		n.expect("/", "", 200)
		testutil.Equal(t, "warnings without the header", strings.Count(n.logged(), warning), 0)
		n.expect("/", "X-Forwarded-For: 192.0.2.1", 200, 200, 200)
		testutil.Equal(t, "warnings", strings.Count(n.logged(), warning), want)
	}
}

func TestOnlyATrustedProxyDescribesTheOriginalRequest(t *testing.T) {
	t.Parallel()
	trusting := start(t, listener(trustLoopback)+openRoute("ECHO"))
	wary := start(t, openRoute("ECHO"))
	for _, name := range []string{"X-Forwarded-Prefix", "X-Forwarded-Scheme", "X-Forwarded-Ssl", "X-Forwarded-Uri", "X-Original-URL", "X-Rewrite-URL"} {
		hasHeader(t, trusting.get("/", name+": x").seen().Header, name, "x")
		hasHeader(t, wary.get("/", name+": x").seen().Header, name, "")
		underscored := strings.ReplaceAll(name, "-", "_")
		hasHeader(t, trusting.get("/", underscored+": x").seen().Header, underscored, "")
	}
}

func TestAnOpenRouteThatRefusesACredentialNamesTheSetting(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+guardedRoute("closed", `path_prefix = "/closed"`))
	n.expect("/closed", bearer("the-backends-key"), 401)
	testutil.Equal(t, "hints for a closed route", strings.Count(n.logged(), "ignore_invalid_credentials"), 0)
	n.expect("/", bearer("the-backends-key"), 401, 401)
	testutil.Equal(t, "hints", strings.Count(n.logged(), "ignore_invalid_credentials"), 1)
}

func TestATokenBesideAnAPIKeyIsRemoved(t *testing.T) {
	t.Parallel()
	n := start(t, guarded("partners", `methods = ["partners"]`)+`
		auth "api_key" "partners" { sources = ["header:X-Partner-Key", "query:key"] }
		user "alice" { tokens = ["alice-token"] }
		user "bob" { tokens = ["bob-token"] }`)
	hasHeader(t, n.get("/partners", bearer("alice-token"), "X-Partner-Key: bob-token").seen().Header, "Authorization", "")
	hasHeader(t, n.get("/partners?key=bob-token", bearer("alice-token")).seen().Header, "Authorization", "")
	hasHeader(t, n.get("/partners?key=bob-token", bearer("the-backends-key")).seen().Header, "Authorization", "Bearer the-backends-key")
}

func TestTheTighterRateLimitHeadersStay(t *testing.T) {
	t.Parallel()
	limited := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-RateLimit-Limit", "5000")
		w.Header().Set("X-RateLimit-Remaining", r.URL.Path[1:])
	})
	n := start(t, openRoute(limited.URL)+hourlyQuota("all", 100)+`quota_config { enable_rate_limit_response_headers = true }`)
	n.get("/0").has("X-RateLimit-Remaining", "0").has("X-RateLimit-Limit", "5000").has("X-RateLimit-Reset", "")
	n.get("/4000").has("X-RateLimit-Remaining", "98").has("X-RateLimit-Limit", "100")
	n.get("/many").has("X-RateLimit-Remaining", "97")
}
