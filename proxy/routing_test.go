package proxy

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// namedRoute tells the backend its name.
func namedRoute(name string, lines ...string) string {
	return fmt.Sprintf("route %q {\nurl = \"ECHO\"\nrequest_headers = { \"X-Route\" = \"{{route}}\" }\n%s\n}\n", name, strings.Join(lines, "\n"))
}

func match(lines ...string) string { return "match {\n" + strings.Join(lines, "\n") + "\n}" }

func TestRouteOrderAndConditions(t *testing.T) {
	t.Parallel()
	n := start(t, `user "ann" { tokens = ["a"] }
`+namedRoute("rest")+
		namedRoute("api", match(`path_prefix = "/api/"`))+
		namedRoute("api-twin", match(`path_prefix = "/api"`))+
		namedRoute("v1", match(`path_prefix = "/api/v1"`))+
		namedRoute("writes", match(`path_prefix = "/api/"`, `methods = ["post", "PUT"]`))+
		namedRoute("urgent", "priority = 1", match(`headers = { "x-urgent" = "yes" }`))+
		namedRoute("paths", match(`paths = ["/ping|/pong", "/files/my doc", "/deep/.*"]`))+
		namedRoute("hosts", match(`hosts = ["Shop.test", "alt\\.test:8443", "*.wild.test", "eu-[0-9]+\\.test", "[::1]"]`))+
		namedRoute("query", match(`query = { store = "a.b", zone = ["~eu-[0-9]+", ""] }`))+
		namedRoute("either", match(`any_header = { "X-Org" = "7:1", "X-Plan" = "gold" }`, `any_query = { a = "1", b = "2" }`)))
	for _, c := range [][]string{
		{"rest", "GET /apiary"},
		{"rest", "GET /API/x"},
		{"api", "GET /api"},
		{"api", "GET /api/v10"},
		{"api", "GET /x/..//%61pi/./y"},
		{"api", "GET /%2Fapi%2Fy"},
		{"v1", "GET /api/v1/"},
		{"v1", "POST /api/v1/x"},
		{"writes", "POST /api/x"},
		{"urgent", "GET /api/v1/x", "X-Urgent: no", "X-Urgent: yes"},
		{"v1", "GET /api/v1/x", "X-Urgent: no, yes"},
		{"paths", "GET /pong"},
		{"paths", "GET /files/my%20doc"},
		{"paths", "GET /deep/a%0Ab"},
		{"rest", "GET /ping/"},
		{"rest", "GET /x/pong"},
		{"hosts", "GET /", "Host: SHOP.test:8443"},
		{"hosts", "GET /", "Host: shop.test."},
		{"hosts", "GET http://shop.test"},
		{"hosts", "GET /", "Host: alt.test:8443"},
		{"hosts", "GET /", "Host: a.b.wild.test"},
		{"hosts", "GET /", "Host: EU-12.test:80"},
		{"hosts", "GET /", "Host: [::1]:8080"},
		{"rest", "GET /", "Host: alt.test"},
		{"rest", "GET /", "Host: shopxtest"},
		{"rest", "GET /", "Host: wild.test"},
		{"query", "GET /?store=z&st%6Fre=a%2Eb&zone=eu-12"},
		{"query", "GET /?store=a.b&zone"},
		{"rest", "GET /?store=a.b&zone=eu-12b"},
		{"rest", "GET /?store=axb&zone=eu-12"},
		{"rest", "GET /?store=a.b"},
		{"either", "GET /?b=2", "X-Org: 7:1"},
		{"rest", "GET /?b=1", "X-Plan: gold"},
	} {
		testutil.Equal(t, fmt.Sprint("the route of ", c[1:]), n.do(c[1], append(c[2:], bearer("a"))...).seen().Header.Get("X-Route"), c[0])
	}
}

func TestOwnRoutesComeFirstAndInherit(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" {
  tokens             = ["a"]
  strip_prefix_parts = 1
  keep_original_host = true
  request_headers    = { "x-level" = "user", "X-Org" = "7" }
  response_headers   = { "X-Gate" = "on" }
  route "wide" {
    match { path_prefix = "/own" }
    url = "ECHO/wide"
  }
  route "narrow" {
    match { path_prefix = "/own/narrow" }
    url = "ECHO/narrow"
  }
  route "override" {
    match { path_prefix = "/override" }
    url                = "ECHO"
    strip_prefix_parts = 0
    keep_original_host = false
    request_headers    = { "X-Level" = "route" }
  }
}
user "bob" { tokens = ["b"] }
route "shared" {
  priority = 100
  url      = "ECHO/shared"
}`)
	seen := n.get("/own/narrow/x", bearer("a")).has("X-Gate", "on").seen()
	testutil.Equal(t, "the request", seen.Host+seen.Target, "gateway.test/wide/narrow/x")
	hasHeader(t, seen.Header, "X-Level", "user")
	testutil.Equal(t, "the route's owner", n.recordOf("/own/narrow/x").RouteOwner, "ann")

	seen = n.get("/override/x", bearer("a")).seen()
	testutil.Equal(t, "the request", "http://"+seen.Host+seen.Target, n.echo.URL+"/override/x")
	hasHeader(t, seen.Header, "X-Level", "route")
	hasHeader(t, seen.Header, "X-Org", "7")

	testutil.Equal(t, "the target", n.get("/else", bearer("a")).has("X-Gate", "").seen().Target, "/shared/else")
	testutil.Equal(t, "the target", n.get("/own/x", bearer("b")).seen().Target, "/shared/own/x")
}

func TestTenantsMayShareAMatchBlock(t *testing.T) {
	t.Parallel()
	text := namedRoute("rest") + namedRoute("admin", `namespace = "a"`, match(`path_prefix = "/admin"`))
	for _, tenant := range []string{"a", "b", "b/team", "c"} {
		text += fmt.Sprintf("namespace %[1]q {}\nuser %[2]q {\nnamespace = %[1]q\ntokens = [%[1]q]\n}\n", tenant, strings.ReplaceAll(tenant, "/", "-"))
	}
	for _, tenant := range []string{"a", "b"} {
		text += namedRoute("api-"+tenant, fmt.Sprintf("namespace = %q", tenant), match(`path_prefix = "/api"`))
	}
	n := start(t, text)
	for tenant, route := range map[string]string{"a": "api-a", "b": "api-b", "b/team": "api-b"} {
		hasHeader(t, n.get("/api", bearer(tenant)).seen().Header, "X-Route", route)
	}
	// A refusal never falls through to a wider route.
	n.expect("/api", bearer("c"), 403)
	n.expect("/admin", bearer("b"), 403)
}

func TestPathsAsTheBackendSeesThem(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO/base")+`
route "strip" {
  match { path_prefix = "/one" }
  url                = "ECHO/base"
  strip_prefix_parts = 2
  auth { required = false }
}
route "lost" {
  match { path_prefix = "/a b" }
  url              = "ECHO/lost?src=gw"
  request_path_arg = "request_path"
  auth { required = false }
}`)
	for target, want := range map[string]string{
		"/":                      "/base",
		"http://gw.test":         "/base",
		"/metrics":               "/base/metrics",
		"/health":                "/base/health",
		"/x/y/":                  "/base/x/y/",
		"/x/../../y":             "/base/y",
		"/x/%2e%2e/%2E%2E/y":     "/base/y",
		"/repos/team%2Fapp":      "/base/repos/team%2Fapp",
		"/a|b/team%2fapp":        "/base/a|b/team%2fapp",
		"/Items(7)/*/a%2Bb%3Ac":  "/base/Items(7)/*/a%2Bb%3Ac",
		"/%7Bid%7D%28%2A":        "/base/%7Bid%7D%28%2A",
		"/café":                  "/base/caf%C3%A9",
		"/x?v=1;2&z=3":           "/base/x?v=1;2&z=3",
		"/x?z=a%20b+c&flag&p=5%": "/base/x?z=a%20b+c&flag&p=5%",
		"/x#y?a=#b":              "/base/x%23y?a=%23b",
		"/one":                   "/base",
		"/one/two":               "/base",
		"/one/two/":              "/base/",
		"/one/two/a%2Fb":         "/base/a%2Fb",
		"/one%2Ftwo/three/four":  "/base/three/four",
		"/a%20b//c?z=1&a=2":      "/lost?src=gw&request_path=%2Fa%2520b%2Fc%3Fz%3D1%26a%3D2",
	} {
		testutil.Equal(t, "the target for "+target, n.get(target).seen().Target, want)
	}
}

func TestNoSpellingReachesAProtectedPath(t *testing.T) {
	t.Parallel()
	n := start(t, `user "ann" { tokens = ["a"] }
`+openRoute("ECHO")+namedRoute("private", match(`path_prefix = "/private"`)))
	for target, status := range map[string]int{
		"/public/..%2Fprivate":     400,
		"/public/%2e%2e%2fprivate": 400,
		"/public/..%5Cprivate":     400,
		`/public/..\private`:       400,
		"/public/..;/private":      400,
		"/100%":                    400,
		"*":                        400,
		"mailto:private":           400,
		"/public/../private":       401,
		"/public/%2E./private":     401,
		"//private":                401,
		"/%70rivate/":              401,
		"/%2fprivate":              401,
		"/private%2Fx":             401,
	} {
		n.expect(target, "", status)
	}
	n.do("CONNECT " + n.echo.Listener.Addr().String()).is(400)
	testutil.Equal(t, "the requests at the backend", n.echo.requests.Load(), 0)
}
