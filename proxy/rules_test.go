package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// ruleBlock returns a rule. An empty when always holds.
func ruleBlock(name, when, action string, lines ...string) string {
	return fmt.Sprintf("rule %q {\nwhen = %q\naction = %q\n%s\n}\n", name, when, action, strings.Join(lines, "\n"))
}

const ruleUsers = `
user "ann" {
  tokens = ["ann-token"]
  roles  = ["gold"]
}
user "bob" { tokens = ["bob-token"] }
`

func TestRulesSeeTheRequest(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+listener(`trusted_proxies = ["127.0.0.1"]`)+openRoute("ECHO")+
		ruleBlock("no-debug", "method == 'TRACE' || path startsWith '/debug/'", "deny")+
		ruleBlock("parts", "host == 'old.test' || '1' in query.trace || cookies.bad == 'yes' || headers['user-agent'] matches '(?i)sqlmap'", "deny", "status = 451", `message = "no"`)+
		ruleBlock("place", "in_cidr(address, '192.0.2.0/24') && listener == 'main' && !tls.enabled", "deny", "status = 410")+
		ruleBlock("who", "path == '/gold' && route == 'open' && !('gold' in roles)", "deny"))
	for _, target := range []string{"/debug/x", "//debug/x", "/a/../%64ebug/x", "/debug%2Fx"} {
		n.expect(target, "", 403)
	}
	testutil.Equal(t, "the body", n.do("TRACE /t").is(403).body, `{"errors":["permission denied"]}`+"\n")
	n.expect("/", "Host: OLD.test.:80", 451)
	n.expect("/?trace=0&tr%61ce=1", "", 451)
	n.expect("/", "Cookie: a=b; bad=yes", 451)
	n.expect("/", "User-Agent: SQLMap/1", 451)
	n.expect("/", "X-Forwarded-For: 192.0.2.9", 410)
	n.expect("/gold", bearer("bob-token"), 403)
	testutil.Equal(t, "requests at the backend", n.echo.requests.Load(), 0)
	n.expect("/gold", bearer("ann-token"), 200)
	n.expect("/debugger", "X-Forwarded-For: 192.0.3.9", 200)
	record := n.recordOf("/t")
	testutil.Equal(t, "the ending", record.Ending, traffic.RuleDenied)
	testutil.Equal(t, "the rule", record.Rule, "no-debug")
}

func TestRuleOrder(t *testing.T) {
	t.Parallel()
	add := func(name, when string, lines ...string) string {
		return ruleBlock(name, when, "add_header", append(lines, `headers = { X-Order = "`+name+`" }`)...)
	}
	n := start(t, add("b", "")+add("a", "user == ''")+add("z", "", "priority = 2")+add("low", "", "priority = -1")+
		ruleBlock("skip", "path == '/skip'", "allow", "priority = 1")+
		openRoute("ECHO", add("second", ""), ruleBlock("stop", "path == '/stop'", "allow"), add("first", "")))
	hasHeader(t, n.get("/", "X-Order: client").seen().Header, "X-Order", "client | z | a | b | low | second | first")
	hasHeader(t, n.get("/skip").seen().Header, "X-Order", "z | second | first")
	hasHeader(t, n.get("/stop").seen().Header, "X-Order", "z | a | b | low | second")
}

func TestNoRuleLiftsAuthentication(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+
		ruleBlock("a", "", "set_header", `headers = { Authorization = "Bearer ann-token" }`)+
		ruleBlock("b", "'early' in query", "allow")+
		ruleBlock("c", "!authenticated && path == '/page'", "redirect", `location = "/login?next={{url_encode(uri)}}"`)+
		ruleBlock("d", "user != 'ann'", "allow")+`
		route "closed" {
		  url = "ECHO"
		  auth { roles = ["gold"] }
		  `+ruleBlock("secret", "path == '/secret'", "respond", `body = "for {{user}}"`)+ruleBlock("all", "", "allow")+`
		}`)
	for _, target := range []string{"/", "/?early", "/secret"} {
		n.expect(target, "", 401)
		n.expect(target, bearer("bob-token"), 403)
	}
	testutil.Equal(t, "the body", n.get("/secret", bearer("ann-token")).is(200).body, "for ann")
	n.get("/page?a=b").is(302).has("Location", "/login?next=%2Fpage%3Fa%3Db").has("Www-Authenticate", "")
	testutil.Equal(t, "requests at the backend", n.echo.requests.Load(), 0)
}

func TestFailingRuleDenies(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+
		ruleBlock("request", "'n' in query && int(query.n) > 9", "allow")+
		ruleBlock("value", "'v' in query", "set_header", `headers = { X-V = "{{int(query.v)}}" }`)+
		ruleBlock("response", "'r' in query && int(query.r) > status", "allow", `phase = "response"`))
	n.expect("/?n=1&v=1&r=1", "", 200)
	for _, name := range []string{"n", "v", "r"} {
		n.get("/"+name+"?"+name+"=hunter2").is(403).has("Server", "")
		testutil.Equal(t, "the ending", n.recordOf("/"+name).Ending, traffic.RuleFailed)
	}
	if log := n.logged(); !strings.Contains(log, "rule=request") || strings.Contains(log, "hunter2") {
		t.Errorf("the log is %s", log)
	}
}

func TestRedirectAndRespond(t *testing.T) {
	t.Parallel()
	n := start(t, ruleBlock("https", "path startsWith '/s/'", "redirect", `location = "https://{{host}}{{uri}}"`, "status = 308", `headers = { Set-Cookie = "seen=1" }`)+
		ruleBlock("moved", "", "redirect", `pattern = "^/old(.*)"`, `location = "/$1"`)+
		ruleBlock("next", "path == '/next'", "redirect", `location = "{{query.to}}"`)+
		ruleBlock("html", "path == '/html'", "respond", `content_type = "text/html"`, `body = "<p>{{query.q}}</p>"`)+
		ruleBlock("json", "path == '/json'", "respond", `content_type = "application/json"`, `body = "[\"{{query.q}}\"]"`, "status = 201")+
		ruleBlock("options", "method == 'OPTIONS'", "respond", "status = 204", `headers = { Allow = "GET" }`))
	n.get("/s/a%2Fb?x=1", "Host: Site.test:80").is(308).has("Location", "https://site.test/s/a%2Fb?x=1").has("Set-Cookie", "seen=1")
	n.get("/old/other.test").is(302).has("Location", "/other.test")
	n.get("/next?to=/%5Cother.test%0D%0AX:%20y").is(302).has("Location", "/%5Cother.test%0D%0AX:%20y").has("X", "")
	testutil.Equal(t, "the page", n.get("/html?q=%3Cb%3E").is(200).has("Content-Type", "text/html").body, "<p>&lt;b&gt;</p>")
	testutil.Equal(t, "the document", n.get("/json?q=%22%0A").is(201).body, `["\"\n"]`)
	n.do("OPTIONS /x").is(204).has("Allow", "GET")
	n.expect("/else", "", 404)
}

func TestRulesEditRequestHeaders(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+openRoute("ECHO", `request_headers = { X-Last = "route" }`,
		ruleBlock("set", "", "set_header", `headers = { X-Who = "{{user}}", X-Arg = "{{query.a}}", X-Last = "rule", Host = "inner.test" }`),
		ruleBlock("drop", "", "remove_header", `names = ["x-debug"]`)))
	seen := n.get("/?a=1%0D%0AX-New:%201", "X-Who: ann", "X_Who: ann", "X-Debug: 1", "X_debug: 1", "Connection: X-Arg").seen()
	for name, want := range map[string]string{"X-Who": "", "X_who": "", "X-Debug": "", "X_debug": "", "X-New": "", "X-Arg": "1  X-New: 1", "X-Last": "route"} {
		hasHeader(t, seen.Header, name, want)
	}
	testutil.Equal(t, "the host", seen.Host, "inner.test")
	hasHeader(t, n.get("/", bearer("bob-token"), "X-Who: ann").seen().Header, "X-Who", "bob")
}

func TestResponseRules(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Server", "old")
		w.Header().Set("X-Kind", r.URL.Path[1:])
		if r.URL.Path == "/broken" {
			w.WriteHeader(http.StatusInternalServerError)
		}
		_, _ = w.Write([]byte("stack trace"))
	})
	const response = `phase = "response"`
	n := start(t, ruleBlock("hide", "", "remove_header", response, `names = ["Server"]`)+openRoute(b.URL,
		ruleBlock("sorry", "status >= 500", "respond", response, "status = 503", `body = "sorry for the {{status}}"`),
		ruleBlock("private", "response_headers['x-kind'] == 'private'", "deny", response),
		ruleBlock("mark", "status == 200", "add_header", response, `headers = { X-Kind = "{{method}}" }`)))
	testutil.Equal(t, "the body", n.get("/fine").is(200).has("Server", "").has("X-Kind", "fine | GET").body, "stack trace")
	testutil.Equal(t, "the body", n.get("/broken").is(503).has("X-Kind", "").body, "sorry for the 500")
	n.get("/private").is(403).has("X-Kind", "")
}

func TestRewrite(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+openRoute("ECHO",
		ruleBlock("v1", "", "rewrite", `pattern = "^/v1/(.*)"`, `path = "/v2//$1"`),
		ruleBlock("then", "", "rewrite", `pattern = "^/v2/(twice)$"`, `path = "/$1/$$"`),
		ruleBlock("files", "", "rewrite", `pattern = "^/files(.*)"`, `path = "/data/$1"`),
		ruleBlock("home", "path startsWith '/home/'", "rewrite", `path = "/users/{{user}}{{path}}"`),
		ruleBlock("tenant", "path == '/t'", "rewrite", `path = "/tenants/{{query.t}}/x"`))+`
		quota "rate-limit" "asked" {
		  path     = "v1/limited"
		  rate     = 1
		  interval = "1h"
		}
		quota "rate-limit" "rewritten" {
		  path     = "v2/"
		  rate     = 1
		  interval = "1h"
		}`)
	for target, want := range map[string]string{
		"/v1/a%2Fb%20c?q=1": "/v2/a%2Fb%20c?q=1", "/%761%2F%2Fx%3Fy": "/v2/x%3Fy", "/v1/twice": "/twice/$", "/files/a": "/data/a",
		"/other": "/other", "/home/a%2Fb": "/users/ann/home/a%2Fb", "/t?t=a%3Fb": "/tenants/a%3Fb/x?t=a%3Fb", "/v1/a%0Ab": "/v2/a%0Ab",
	} {
		testutil.Equal(t, "the target for "+target, n.get(target, bearer("ann-token")).seen().Target, want)
	}
	for target, status := range map[string]int{"/files../x": 400, "/files%2e%2e/x": 400, "/t?t=..": 400, "/t?t=a/b": 403, "/t": 403, "/home/x": 403} {
		n.expect(target, "", status)
	}
	n.expect("/v1/limited", "", 200, 429)
}

func TestRewriteCannotGetRoundAnotherRoute(t *testing.T) {
	t.Parallel()
	other := newBackend(t, echo)
	guarded := func(name, target string) string {
		return fmt.Sprintf("route %q {\nmatch { path_prefix = \"/%[1]s/\" }\n%s\nauth { roles = [\"gold\"] }\n}\n", name, target)
	}
	n := start(t, ruleUsers+`backend "pool" { urls = ["ECHO"] }`+"\n"+
		guarded("admin", `url = "ECHO"`)+guarded("pooled", `backend = "pool"`)+guarded("elsewhere", `url = "`+other.URL+`"`)+
		ruleBlock("global", "", "rewrite", `pattern = "^/g(/.*)"`, `path = "/$1"`)+
		ruleBlock("out", "", "rewrite", `pattern = "^/admin/out"`, `path = "/free"`)+
		openRoute("ECHO", ruleBlock("own", "", "rewrite", `pattern = "^/public/(.*)"`, `path = "/$1"`), ruleBlock("done", "", "allow")))
	for _, target := range []string{"/public/admin/x", "/g/admin/x", "/public/%61dmin%2Fx", "/public/pooled/x", "/admin/out"} {
		n.expect(target, "", 401)
		n.expect(target, bearer("bob-token"), 403)
	}
	testutil.Equal(t, "requests at the backend", n.echo.requests.Load(), 0)
	seen := n.get("/public/admin/x", bearer("ann-token")).seen()
	testutil.Equal(t, "the target", seen.Target, "/admin/x")
	hasHeader(t, seen.Header, "Authorization", "")
	testutil.Equal(t, "the target", n.get("/public/elsewhere/x").seen().Target, "/elsewhere/x")
	testutil.Equal(t, "requests at the other backend", other.requests.Load(), 0)
}

func TestTarpit(t *testing.T) {
	t.Parallel()
	n := start(t, "proxy_config { max_tarpitted = 2 }\n"+openRoute("ECHO")+
		ruleBlock("long", "path == '/long'", "tarpit", `delay = "5m"`)+
		ruleBlock("short", "path == '/short'", "tarpit", `delay = "50ms"`, "status = 500"),
		func(c *Config) { c.MaxConcurrentRequests = 2 })
	held := func(count int64) {
		testutil.Eventually(t, fmt.Sprint(count, " held requests"), func() bool { return n.proxy.tarpitted.Load() == count && n.proxy.inFlight.Load() == count })
	}
	testutil.Equal(t, "closing", n.get("/short").is(500).Close, true)
	if record := n.recordOf("/short"); record.Total.Milliseconds() < 50 || record.Ending != traffic.Tarpitted {
		t.Errorf("it ended as %s after %v", record.Ending, record.Total)
	}
	held(0)
	leaving := n.dial().request("GET /long")
	staying := n.dial().request("GET /long")
	held(2)
	n.expect("/long", "", 403)
	n.expect("/", "", 200)
	testutil.Must(t, leaving.Close())
	held(1)
	testutil.Must(t, n.proxy.Shutdown(t.Context()))
	staying.reply().is(403)
}

func TestListsAndMapsAtRunTime(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+`
		list "banned" { match = "ip" }
		map "zones" {
		  match   = "prefix"
		  entries = { "/a" = "one" }
		}
		`+ruleBlock("ban", "address in lists.banned", "deny")+ruleBlock("zone", "", "set_header", `headers = { X-Zone = "{{maps.zones[path]}}" }`))
	edit := func(e policy.EntryEdit) {
		state, result := n.view.State.Apply(policy.Command{Edit: &e})
		testutil.Equal(t, "the error", result.Err, nil)
		n.view = policy.Compile(state, n.view)
		n.proxy.Update(n.view)
	}
	banned := policy.Ref{Kind: policy.KindList, Name: "banned"}
	hasHeader(t, n.get("/ab").seen().Header, "X-Zone", "one")
	edit(policy.EntryEdit{Ref: banned, Add: []string{"127.0.0.9/8"}})
	n.expect("/", "", 403)
	edit(policy.EntryEdit{Ref: banned, Remove: []string{"127.0.0.0/8"}})
	edit(policy.EntryEdit{Ref: policy.Ref{Kind: policy.KindMap, Name: "zones"}, Set: map[string]string{"/ab": "two"}})
	hasHeader(t, n.get("/ab").seen().Header, "X-Zone", "two")
}

func TestRouteConditions(t *testing.T) {
	t.Parallel()
	route := func(name, when string) string {
		return fmt.Sprintf("route %q {\nmatch { when = %q }\nurl = \"ECHO/%[1]s\"\nauth { required = false }\n}\n", name, when)
	}
	n := start(t, ruleUsers+route("a-plain", "")+route("canary", "'gold' in roles || cookies.canary == '1'")+route("numbered", "'n' in query && int(query.n) > 9"))
	testutil.Equal(t, "the target", n.get("/x", bearer("bob-token")).seen().Target, "/a-plain/x")
	testutil.Equal(t, "the target", n.get("/x", bearer("ann-token")).seen().Target, "/canary/x")
	testutil.Equal(t, "the target", n.get("/x?n=10").seen().Target, "/numbered/x?n=10")
	testutil.Equal(t, "the target", n.get("/x?n=z", "Cookie: canary=1").seen().Target, "/canary/x?n=z")
	n.expect("/x?n=z", "", 403)
}

func hourly(name string, rate int, lines ...string) string {
	return fmt.Sprintf("quota \"rate-limit\" %q {\nrate = %d\ninterval = \"1h\"\n%s\n}\n", name, rate, strings.Join(lines, "\n"))
}

func TestQuotaConditions(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+openRoute("ECHO")+hourly("all", 2, `group_by = "none"`)+
		hourly("big", 1, `when = "'n' in query && int(query.n) > 9"`)+hourly("gold", 3, `when = "'gold' in roles"`)+
		hourly("trial", 1, `when = "int(path) > 1"`, "shadow = true")+ruleBlock("no", "path == '/no'", "deny"))
	explain := func(question traffic.Question) (string, traffic.Explanation) {
		explanation, err := n.proxy.Explain(n.view, question)
		testutil.Must(t, err)
		var lines []string
		for _, e := range explanation.Quotas {
			lines = append(lines, fmt.Sprint(e.Quota.Name, " ", e.Applies, " ", strings.TrimPrefix(e.Reason, "is global")))
		}
		return strings.Join(lines, "\n"), explanation
	}
	got, _ := explain(traffic.Question{Target: "/?n=10", User: "ann"})
	testutil.Equal(t, "the explanation", got, `big true ; wins, since nothing more specific matches
gold false , but "big" has a condition that holds too, and the earlier name
trial false , but its condition does not hold
all false , but "big" is narrowed by a condition`)
	for target, rule := range map[string]string{"/?n=z": "", "/no": "no"} {
		if got, e := explain(traffic.Question{Target: target}); e.Status != 403 || e.Rule != rule || strings.Contains(got, "true") {
			t.Errorf("%s is explained as %+v", target, e)
		}
		n.expect(target, "", 403, 403, 403)
	}
	n.expect("/?n=10", bearer("ann-token"), 200, 429)
	n.expect("/", bearer("ann-token"), 200, 200, 200, 429)
	n.expect("/?n=1", "", 200, 200, 429)
}

func TestAuthFailuresUnderACondition(t *testing.T) {
	t.Parallel()
	n := start(t, ruleUsers+`route "r" { url = "ECHO" }`+"\n"+hourly("logins", 1, `count = "auth_failures"`, `when = "host == 'outside.test'"`))
	for _, want := range []int{401, 429} {
		n.get("/", bearer("wrong")).is(401)
		n.get("/", bearer("wrong"), "Host: outside.test").is(want)
	}
}

func TestWhatRulesAnswerIsCharged(t *testing.T) {
	t.Parallel()
	n := start(t, ruleBlock("global", "path == '/global'", "respond")+ruleBlock("no", "path == '/no'", "deny")+
		openRoute("ECHO", ruleBlock("own", "path == '/own'", "respond"))+
		hourly("shared", 1, `group_by = "none"`)+hourly("denied", 1, `path = "no"`))
	n.expect("/global", "", 200, 200)
	n.expect("/own", "", 200, 429)
	n.expect("/no", "", 403, 429)
}
