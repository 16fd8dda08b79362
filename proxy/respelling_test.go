package proxy

import (
	"fmt"
	"strings"
	"testing"
)

func TestLenientSpellingsOfACredentialShareABucket(t *testing.T) {
	t.Parallel()
	const lenient = `
		route "all" {
			url = "ECHO"
			auth {
				required                   = false
				ignore_invalid_credentials = true
			}
		}
	`
	n := start(t, lenient+hourlyQuota("token", 1, `group_by = "header:Authorization"`))
	for _, spellings := range [][]string{
		{"Bearer k", "Bearer\tk", "Bearer\t\tk", "Bearer \t k", "Basic azo=", "Basic azo", "Basic\tazo==="},
		{"Basic YTo/Pz8=", "Basic YTo/Pz8", "Basic YTo_Pz8", "Basic YT o/P.z8=x"},
	} {
		n.expect("/", "Authorization: "+spellings[0], 200)
		for _, spelling := range spellings[1:] {
			n.expect("/", "Authorization: "+spelling, 429)
		}
	}
}

func TestARefusingRuleCoversAFinalSlash(t *testing.T) {
	t.Parallel()
	n := start(t, ignoreCase+openRoute("ECHO")+guardedRoute("stats", `when = "path == '/stats'"`)+
		`list "closed" { entries = ["/Listed"] }`+"\n"+
		ruleBlock("exact", "host != 'é' && ('/Debug' == path || path in ['/a', '/b'] || path in lists.closed || path endsWith '.php')", "deny")+
		ruleBlock("longest", "path == '/long'"+strings.Repeat(" ", 4060)+"&& host != 'other'", "deny")+
		ruleBlock("hidden", "path == '/hidden'", "respond", "status = 404")+
		ruleBlock("docs", "path == '/docs'", "redirect", `location = "/docs/"`)+
		ruleBlock("index", "path == '/files/'", "deny")+
		ruleBlock("only", "path startsWith '/only' && path not in ['/only/']", "deny")+
		ruleBlock("pattern", "path matches '^/dirs.*[^/]$'", "deny"))
	for want, targets := range map[int][]string{
		403: {"/debug", "/debug/", "/DEBUG//", "/debug/;x", `/debug\`, "/b/", "/listed/", "/x.php/", "/files/", "/only", "/dirs/a", "/long/"},
		404: {"/hidden/"},
		400: {"/stats/"},
		302: {"/docs"},
		200: {"/", "/docs/", "/files", "/only/", "/dirs/a/", "/debug/x"},
	} {
		for _, target := range targets {
			if got := n.do("GET " + target).StatusCode; got != want {
				t.Errorf("%s gave %d, want %d", target, got, want)
			}
		}
	}
}

func TestNoValidTokenReachesTheBackend(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("p", `methods = ["partners"]`)+guardedRoute("all", "")+`
		user "bob" { tokens = ["bob-secret"] }
		user "eve" { tokens = ["eve-secret"] }
		route "raw" {
			url                 = "ECHO"
			forward_credentials = true
			match { path_prefix = "/raw" }
		}`)
	for _, c := range [][]string{
		{"/", bearer("bob-secret"), "X-API-Key: bob-secret"},
		{"/", bearer("bob-secret"), "X-API-Key: Bearer eve-secret"},
		{"/", bearer("bob-secret"), "X-Partner: eve-secret"},
		{"/", "Authorization: Bearer\tbob-secret", "X-API-Key: eve-secret"},
		{"/p", "X-Partner: k1", bearer("bob-secret"), "X-API-Key: eve-secret"},
	} {
		if seen := fmt.Sprint(n.get(c[0], c[1:]...).is(200).seen()); strings.Contains(seen, "-secret") {
			t.Errorf("for %q the backend saw %s", c, seen)
		}
	}
	hasHeader(t, n.get("/", bearer("bob-secret"), "X-API-Key: theirs", "X-API-Key: eve-secret").seen().Header, "X-Api-Key", "theirs")
	hasHeader(t, n.get("/raw", bearer("bob-secret"), "X-API-Key: eve-secret").seen().Header, "X-Api-Key", "eve-secret")
}

func TestPunctuationDoesNotForgeAHeader(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("p", `methods = ["partners"]`)+ruleBlock("tier", "true", "set_header", `headers = { "X.Tier" = "free" }`))
	seen := n.get("/p", "X-Partner: k1", "X.Caller: forged", "X~Caller: forged", "X.Client_Id: forged", "X.Forwarded.For: forged",
		"X-Tier: forged", "X.Other: kept").seen()
	isUnforged(t, seen)
	hasHeader(t, seen.Header, "X.Other", "kept")
}
