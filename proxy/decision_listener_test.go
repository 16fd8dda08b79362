package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
	"github.com/authd-proxy/authd/quota"
)

const decisionPolicy = `
namespace "acme" {}
user "alice" {
  namespace = "acme"
  roles     = ["gold", "eu"]
  tokens    = ["alice-token"]
}
route "api" {
  forward         = false
  request_headers = { "X-Org" = "org-{{namespace}}", "X-Debug" = null }
  match { path_prefix = "/api/" }
}
route "public" {
  url = "ECHO"
  match { path_prefix = "/public/" }
  auth { required = false }
}
`

// startDeciding serves a decision listener called "main", and a plain one called "plain".
func startDeciding(t testing.TB, text string, options ...func(*Config)) *node {
	t.Helper()
	n := start(t, listener(`mode = "decision"`, `trusted_proxies = ["127.0.0.1"]`)+"listener \"plain\" { address = \"127.0.0.1:0\" }\n"+text, options...)
	n.view = policy.Compile(policy.AtLevel(n.view.State, feature.Current), n.view)
	n.proxy.Update(n.view)
	return n
}

// askers ask a decision listener about a request from 203.0.113.7, each as its proxy would.
var askers = map[string]func(n *node, method, target string, headers ...string) reply{
	"forward-auth": func(n *node, method, target string, headers ...string) reply {
		return n.get("/forward-auth", append(headers, "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+target, "X-Forwarded-Host: shop.test", "X-Forwarded-For: 203.0.113.7")...)
	},
	"auth-request": func(n *node, method, target string, headers ...string) reply {
		return n.get("/auth-request", append(headers, "X-Original-Method: "+method, "X-Original-URI: "+target, "X-Forwarded-Host: shop.test", "X-Forwarded-For: 203.0.113.7")...)
	},
	"ext-authz": func(n *node, method, target string, headers ...string) reply {
		return n.do(method+" /ext-authz"+target, append(headers, "Host: shop.test", "X-Forwarded-For: 203.0.113.7")...)
	},
}

func (n *node) envoy() decide.Decider {
	l := &settings.Listener{Name: "main", Mode: settings.ModeDecision, TrustedProxies: (*n.proxy.served.Load())[0].TrustedProxies}
	return &envoyPeer{proxy: n.proxy, listener: func() *settings.Listener { return l }, remoteAddr: "127.0.0.1:1"}
}

func (r reply) says(text string) reply {
	r.t.Helper()
	if !strings.Contains(r.body, text) {
		r.t.Errorf("%q is missing from %s", text, r.body)
	}
	return r
}

func TestEachConventionRunsThePipeline(t *testing.T) {
	for name, ask := range askers {
		t.Run(name, func(t *testing.T) {
			n := startDeciding(t, decisionPolicy+quotaHeadersOn+slowQuota("q", 3, `path = "api/"`, `methods = ["PUT"]`, `group_by = "entity_then_ip"`)+`
rule "no-debug" {
  when   = "host == 'shop.test' && raw_query == 'debug' && address == '203.0.113.7' && scheme == 'https'"
  action = "deny"
}`)
			alice := bearer("alice-token")
			ask(n, "PUT", "/api/x?a=1", alice, "X-Authd-User: root").is(200).has("X-Authd-User", "alice").has("X-Authd-Namespace", "acme").
				has("X-Authd-Roles", "gold,eu").has("X-Org", "org-acme").has("X-Ratelimit-Remaining", "2")
			record := n.recordOf("/api/x")
			testutil.Equal(t, "the record", fmt.Sprint(record.Listener, " ", record.Address, " ", record.Route.Name, " ", record.Status, " ", record.Ending), "main 203.0.113.7 api 200 completed")

			ask(n, "GET", "/api/x").is(401).says("authentication is required")
			ask(n, "GET", "/nowhere", alice).is(404)
			ask(n, "GET", "/api/x?debug", alice, "X-Forwarded-Proto: https").is(403)
			ask(n, "GET", "/api/x?debug", alice).is(200)
			ask(n, "PUT", "/api/x", alice).is(200)
			ask(n, "PUT", "/%61pi/x", alice).is(200)
			if refused := ask(n, "PUT", "/api/x", alice).is(429); refused.Header.Get("Retry-After") == "" {
				t.Error("a 429 has no Retry-After")
			}
			testutil.Equal(t, "an anonymous caller's name", ask(n, "GET", "/public/x", "X-Authd-User: root").is(200).Header.Get("X-Authd-User"), "")
			testutil.Equal(t, "the backend's requests", n.echo.requests.Load(), 0)
		})
	}
}

func TestOtherListenersShareBucketsButNotDecisionRoutes(t *testing.T) {
	n := startDeciding(t, decisionPolicy+slowQuota("q", 2, `path = "public/"`, `group_by = "none"`))
	plain := func(target string) reply {
		return n.dialAddress(n.proxy.Addresses()["plain"]).request("GET "+target, bearer("alice-token")).reply()
	}
	plain("/api/x").is(404)
	plain("/v1/check").is(404)
	plain("/public/x").is(200)
	askers["forward-auth"](n, "GET", "/public/x").is(200)
	plain("/public/x").is(429)

	// A route with the same match block is not hidden by the one that only decides.
	n.write("route \"zz\" {\nurl = \"ECHO\"\nmatch { path_prefix = \"/api/\" }\n}")
	plain("/api/x").is(200)
}

func TestThePathChoosesTheConvention(t *testing.T) {
	n := startDeciding(t, decisionPolicy)
	askers["forward-auth"](n, "GET", "/api/x", "X-Original-URI: /public/x", "X-Original-Method: GET").is(401)
	askers["auth-request"](n, "GET", "/api/x", "X-Forwarded-Uri: /public/x", "X-Forwarded-Method: GET").is(401)
	askers["ext-authz"](n, "GET", "/api/x", "X-Forwarded-Uri: /public/x", "X-Original-URI: /public/x").is(401)
	askers["ext-authz"](n, "POST", "/../v1/check").is(401)
	for _, path := range []string{"/", "/public/x", "/forward-auth/", "/ext-authzpublic/x"} {
		n.get(path).is(404).says("/forward-auth")
	}
}

func TestABadHeaderOfTheConventionIsNamed(t *testing.T) {
	n := startDeciding(t, decisionPolicy)
	for path, names := range map[string][]string{
		"/forward-auth": {"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Host", "X-Forwarded-For"},
		"/auth-request": {"X-Original-Method", "X-Original-URI", "X-Forwarded-Host", "X-Forwarded-For"},
	} {
		var good []string
		for i, value := range []string{"GET", "/public/x", "shop.test", "203.0.113.7"} {
			good = append(good, names[i]+": "+value)
		}
		n.get(path, good...).is(200)
		malformed := [][]string{{"GET /x"}, {"public/x", "http://shop.test/public/x", "/public/%zz", "/public/a b", "*"}, {"a/b", "a.test, b.test"}, {"unknown", "203.0.113.7, "}}
		for i, name := range names {
			others := slices.Clip(slices.Delete(slices.Clone(good), i, i+1))
			n.get(path, others...).is(400).says(name + " is missing")
			for _, value := range append(malformed[i], "") {
				n.get(path, append(others, name+": "+value)...).is(400).says(name)
			}
			if name != "X-Forwarded-For" {
				n.get(path, append(others, good[i], good[i])...).is(400).says(name + " is given more than once")
			}
		}
	}
	n.get("/ext-authz/public/x", "X-Forwarded-For: unknown").is(400).says("X-Forwarded-For")
	n.get("/ext-authz/public/x").is(200)
}

func TestOnlyTrustedProxiesMayAsk(t *testing.T) {
	n := start(t, listener(`mode = "decision"`, `trusted_proxies = ["10.0.0.0/8"]`)+decisionPolicy+slowQuota("q", 1, "direct = true"))
	for _, ask := range askers {
		ask(n, "GET", "/public/x").is(403).says("trusted_proxies")
	}
	n.post("/v1/check", strings.NewReader(`{"quota": "q", "key": "k"}`)).is(403)
	n.post("/json", strings.NewReader(`{}`)).is(403)
	testutil.Equal(t, "an open gRPC connection's request", n.envoy().DecideRequest(t.Context(), envoyRequest("/public/x")).Status, 403)
	_, failure := n.envoy().DecideDescriptors(t.Context(), descriptorCall("a=b"))
	testutil.Equal(t, "an open gRPC connection's descriptors", failure.Status, 403)
}

func TestTheProxysCertificateIdentifiesNoClient(t *testing.T) {
	ca := testcert.NewAuthority(t, "ca")
	own := ca.Issue("authd", "authd.test").File()
	n := start(t, listener(`mode = "decision"`, fmt.Sprintf("tls {\ncert_file = %q\nkey_file = %[1]q\nclient_ca_file = %q\n}", own, ca.File()))+decisionPolicy+
		"user \"edge\" {\nmtls { common_name = \"edge\" }\n}\n")
	text := ca.Issue("edge").PEM()
	pair, err := tls.X509KeyPair(text, text)
	testutil.Must(t, err)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool(), ServerName: "authd.test", Certificates: []tls.Certificate{pair}}, ForceAttemptHTTP2: true}
	defer transport.CloseIdleConnections()
	for target, status := range map[string]int{"/api/x": 401, "/public/x": 200} {
		r := httptest.NewRequest(http.MethodPost, "https://"+n.address+"/ext-authz"+target, nil)
		// A refusal in gRPC's form would be a 200.
		r.Header = http.Header{"Content-Type": {"application/grpc"}, "X-Forwarded-For": {"203.0.113.7"}}
		response, err := transport.RoundTrip(r)
		testutil.Must(t, err)
		testutil.Equal(t, "the protocol", readReply(t, response).is(status).ProtoMajor, 2)
		testutil.Equal(t, "the client", n.recordOf(target).Address.String(), "203.0.113.7")
	}
}

func TestAnAnswerOfAuthdsOwnIsNeverAnAllow(t *testing.T) {
	n := startDeciding(t, decisionPolicy+`
rule "ping" {
  when   = "path == '/api/ping'"
  action = "respond"
  body   = "pong"
}
rule "closed" {
  when   = "path == '/api/closed'"
  action = "respond"
  status = 410
  body   = "closed"
}
route "browser" {
  forward = false
  match { path_prefix = "/browser/" }
  cors { origins = ["https://app.test"] }
}`)
	preflight := []string{"Origin: https://app.test", "Access-Control-Request-Method: GET"}
	for name, ask := range askers {
		ask(n, "GET", "/api/ping").is(403).says("answers this request itself with 200")
		if name == "ext-authz" {
			ask(n, "OPTIONS", "/browser/x", preflight...).is(204)
			continue
		}
		ask(n, "OPTIONS", "/browser/x", preflight...).is(403)
		ask(n, "HEAD", "/api/closed").is(410).says("closed")
	}
	answer := n.envoy().DecideRequest(t.Context(), envoyRequest("/api/ping"))
	testutil.Equal(t, "the answer over gRPC", fmt.Sprint(answer.Allowed, " ", answer.Status, " ", string(answer.Body)), "false 200 pong")
}

func TestThePathAsSentMustPassItsGuardsToo(t *testing.T) {
	n := startDeciding(t, decisionPolicy+"rule \"no\" {\nwhen = \"path startsWith '/public/secret/'\"\naction = \"deny\"\n}")
	for _, ask := range askers {
		for target, status := range map[string]int{
			"/api/../public/x": 400, "/api/%2e%2e/public/x": 400, "/other/../api/%2e%2e/public/x": 400, "/x/y//../../public/x": 400,
			"/public/secret/../x": 403, "/public/../api/x": 401, "/public/a/../x": 200, "/public//x": 200, "/public/.hidden": 200,
		} {
			testutil.Equal(t, target, ask(n, "GET", target).StatusCode, status)
		}
	}
}

func TestATargetWithAFragmentIsRefused(t *testing.T) {
	n := startDeciding(t, decisionPolicy)
	for target, status := range map[string]int{"/public/login#x": 400, "/public/login#": 400, "/public/x?a=1#b": 400, "/public/login%23x?a=%23": 200} {
		for name, ask := range askers {
			testutil.Equal(t, name+" "+target, ask(n, "GET", target).StatusCode, status)
		}
		testutil.Equal(t, "gRPC "+target, n.envoy().DecideRequest(t.Context(), envoyRequest(target)).Allowed, status == 200)
	}
	askers["auth-request"](n, "GET", "/public/login#x").says("X-Original-URI has a #")
}

func envoyRequest(target string) *decide.Request {
	return &decide.Request{Call: "/Check", Method: "GET", Target: target, Host: "shop.test", Source: "203.0.113.7", Header: http.Header{}}
}

func TestEnvoyIsToldWhatForwardingWouldChange(t *testing.T) {
	n := startDeciding(t, decisionPolicy+`
auth "api_key" "partners" {
  sources       = ["query:key", "cookie:key"]
  client_header = "X-Client-Id"
  credential "p1" { key = "partner-key" }
}
route "partners" {
  forward = false
  match { path_prefix = "/partners/" }
  auth { methods = ["partners"] }
}`)
	askers["ext-authz"](n, "GET", "/api/x", bearer("alice-token"), "X_Authd_User: root", "X-Client-Id: forged", "X-Org: org-acme", "Accept: a/b").is(200).
		has("X-Envoy-Auth-Headers-To-Remove", "authorization, x-client-id, x-debug, x_authd_user").has("X-Org", "org-acme").has("Accept", "")

	r := envoyRequest("/partners/x?key=partner-key&page=2")
	r.Header = http.Header{"Cookie": {"key=other; theme=dark"}, "X-Forwarded-For": {"192.0.2.1"}, "X-Authd-Roles": {"admin"}}
	answer := n.envoy().DecideRequest(t.Context(), r)
	testutil.Equal(t, "the removals", fmt.Sprint(answer.Allowed, answer.RemovedArguments, answer.RemovedHeaders), "true [key] [x-authd-namespace x-authd-roles]")
	hasHeader(t, answer.BackendHeader, "Cookie", "theme=dark")
	hasHeader(t, answer.BackendHeader, "X-Client-Id", "p1")
	testutil.Equal(t, "the client", n.recordOf("/partners/x").Address.String(), "203.0.113.7")
}

func TestWhatNeedsARequestsEndCannotApply(t *testing.T) {
	n := startDeciding(t, decisionPolicy+oneSlot+slowQuota("bytes", 1, `count = "bytes_out"`)+slowQuota("errors", 1, `count = "errors"`)+slowQuota("priced", 6, `path = "llm/"`)+`
route "llm" {
  forward     = false
  cost        = 2
  cost_header = "X-Cost"
  match { path_prefix = "/llm/" }
}`)
	for _, ask := range askers {
		ask(n, "GET", "/api/x").is(401)
		ask(n, "GET", "/llm/x", bearer("alice-token")).is(200)
	}
	askers["ext-authz"](n, "GET", "/llm/x", bearer("alice-token")).is(429)
	for _, name := range []string{"slots", "bytes", "errors", "priced"} {
		testutil.Equal(t, "the warnings about "+name, strings.Count(n.logged(), "quota="+name), 1)
	}

	for _, listener := range []string{"main", ""} {
		found, err := n.proxy.Explain(n.view, traffic.Question{Target: "/llm/x", User: "alice", Listener: listener})
		testutil.Must(t, err)
		testutil.Equal(t, "the quotas", len(found.Quotas), 4)
		for _, e := range found.Quotas {
			testutil.Equal(t, e.Quota.Name+" applies", e.Applies, e.Quota.Name == "priced")
			testutil.Equal(t, e.Reason, strings.Contains(e.Reason, "decision listener"), true)
		}
	}
	found, err := n.proxy.Explain(n.view, traffic.Question{Target: "/llm/x", User: "alice", Listener: "plain"})
	testutil.Must(t, err)
	testutil.Equal(t, "the status on another listener", found.Status, 404)
}

func TestAMeasureThatDecisionsCannotCountIsNeverFree(t *testing.T) {
	n := startDeciding(t, decisionPolicy)
	const measureWithoutRow = 31
	allowance := quota.Allowance{Rate: 1, Burst: 1}
	for shadow, status := range map[bool]int{false: 403, true: 200} {
		view := *n.view
		view.Quotas = quota.NewSet([]*quota.Definition{{Name: "new", ID: 99, Measure: measureWithoutRow, Shadow: shadow, Primary: allowance}}, quota.Exemptions{})
		n.proxy.Update(&view)
		askers["forward-auth"](n, "GET", "/public/x").is(status)
	}
}

// leavingLimiter ends the caller's context just before it decides.
type leavingLimiter struct {
	Limiter
	leave context.CancelFunc
}

func (l *leavingLimiter) Admit(ctx context.Context, charges []quota.Charge) quota.Decision {
	l.leave()
	if ctx.Err() != nil {
		return quota.Decision{Outcome: quota.Unavailable}
	}
	return l.Limiter.Admit(ctx, charges)
}

func TestACallIsChargedUnlessItExpiredOnArrival(t *testing.T) {
	limiter := &leavingLimiter{}
	n := startDeciding(t, decisionPolicy+slowQuota("requests", 1)+descriptorQuota("descriptors", 1, "a"), func(c *Config) {
		limiter.Limiter = c.Limiter
		c.Limiter = limiter
	})
	for name, isAdmitted := range map[string]func(context.Context) bool{
		"a request": func(ctx context.Context) bool { return n.envoy().DecideRequest(ctx, envoyRequest("/public/x")).Allowed },
		"a descriptor": func(ctx context.Context) bool {
			statuses, failure := n.envoy().DecideDescriptors(ctx, descriptorCall("a=1"))
			return failure == nil && !statuses[0].Refused
		},
	} {
		expired, expire := context.WithCancel(t.Context())
		expire()
		testutil.Equal(t, name+" that has expired is admitted", isAdmitted(expired), false)
		leaving, leave := context.WithCancel(t.Context())
		limiter.leave = leave
		testutil.Equal(t, name+" whose caller leaves is admitted", isAdmitted(leaving), true)
		testutil.Equal(t, name+" after that is admitted", isAdmitted(t.Context()), false)
	}
}
