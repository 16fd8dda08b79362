package proxy

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// hourlyQuota returns a rate limit that does not refill during a test.
func hourlyQuota(name string, rate int, lines ...string) string {
	return fmt.Sprintf("\nquota \"rate-limit\" %q {\nrate = %d\ninterval = \"1h\"\n%s\n}\n", name, rate, strings.Join(lines, "\n"))
}

func TestAMalformedHostIsRefusedInEveryProtocol(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO"))
	for want, hosts := range map[int][]string{
		200: {"app.test", "APP.test.", "app.test:8080", "app.test:", "a_b", "192.0.2.1:80", "[::1]", "[2001:db8::1]:443"},
		400: {
			"app.test/public?", "app.test#", "app.test?", `app.test\x`, "a@app.test", "app.test x", "a,b", "a;b", "%61pp.test", "app..test", "app.test..",
			".", ":80", "app.test:x", "app.test:80:80", "app.test:080", "app.test:65536", "app.test:+80", "[::1", "[app.test]", "[::1]x", "::1", "é.test",
		},
	} {
		for _, host := range hosts {
			testutil.Equal(t, "HTTP/1.1 with "+host, n.get("/admin", "Host: "+host).StatusCode, want)
			testutil.Equal(t, "HTTP/2 with "+host, n.doHTTP2(":method", "GET", ":authority", host, ":path", "/admin"), want)
		}
	}
	n.get("/", "Host: a.test", "Host: b.test").is(400)
	testutil.Equal(t, "two hosts", n.doHTTP2(":method", "GET", ":authority", "a.test", ":path", "/", "host", "b.test"), 400)
	testutil.Equal(t, "one host twice", n.doHTTP2(":method", "GET", ":authority", "a.test", ":path", "/", "host", "a.test"), 200)
	testutil.Equal(t, "a path in the method", n.doHTTP2(":method", "GET /admin", ":authority", "a.test", ":path", "/"), 400)
	testutil.Equal(t, "a space in the query", n.doHTTP2(":method", "GET", ":authority", "a.test", ":path", "/?a b"), 400)
	testutil.Equal(t, "a length that is no number", n.doHTTP2(":method", "POST", ":authority", "a.test", ":path", "/", "content-length", "x"), 400)
	n.dial().send("GET / HTTP/1.0\r\n\r\n").reply().is(200)
}

func TestAPathThatBackendsReadAsAnotherRouteIsRefused(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO", `keep_empty_segments = true`)+guardedRoute("admin", `path_prefix = "/admin"`)+guardedRoute("stats", `paths = ["/stats"]`)+`
		user "alice" { tokens = ["alice-token"] }
		rule "legacy" {
			action  = "rewrite"
			pattern = "/legacy/(.*)"
			path    = "/$1"
		}`)
	for _, target := range []string{
		"/admin;x/users", "/admin;/users", "/;x/admin", "/admin%3Bx/users", "/admin;x%2Fy/users", `/admin\users`, "/%5Cadmin", "/admin./users",
		"/admin%20/users", "/admin%00", "/x/..%20/admin", "/stats;x", "/stats;x/y", "/stats/", "//host/admin", "/legacy/admin;x/users",
		"/stats/;x", `/stats\`, `/stats/\`, "/stats/%20", "/stats/;x/y", "//host/stats/", "/legacy/stats/", "/legacy/stats/;x",
	} {
		n.expect(target, "", 400)
	}
	for _, target := range []string{"/shop;jsessionid=1/cart", "/admin/users;v=2", "/wiki/Inc.", "/a%20/b%5Cc", "/shop/", "/legacy/shop;x"} {
		testutil.Equal(t, "the backend's target", n.get(target, bearer("alice-token")).seen().Target, strings.TrimPrefix(target, "/legacy"))
	}
	n.expect("/admin/users;v=2", "", 401)
}

func TestRulesHoldForEveryReadingOfAPath(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+`
		rule "styles" {
			priority = 1
			when     = "path endsWith '.css'"
			action   = "allow"
		}
		rule "private" {
			when   = "path startsWith '/private/'"
			action = "deny"
		}`)
	n.expect("/private/a.css", "", 200)
	n.expect("/private;x/a", "", 403)
	n.expect("/private/a;.css", "", 403)
}

func TestRespelledLoginsShareOneQuota(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+hourlyQuota("login", 5, `path = "login"`, `methods = ["POST"]`))
	testutil.Equal(t, "the backend's method", n.do("post /login").seen().Method, "POST")
	passed := 1
	for i := range 30 {
		if n.do([]string{"POST /login;x", "post /login", "Post /login%20", "POST /;x/login"}[i%4]).StatusCode == http.StatusOK {
			passed++
		}
	}
	testutil.Equal(t, "the logins that passed", passed, 5)
	n.do("head /login").is(400)
	n.do("connect /login").is(400)

	found, err := n.proxy.Explain(n.view, traffic.Question{Method: "POST", Target: "/login;x"})
	testutil.Must(t, err)
	if len(found.Quotas) != 1 || !found.Quotas[0].Applies {
		t.Errorf("explain gave %+v, want the quota to apply", found.Quotas)
	}
}

func TestOneCredentialIsOneBucket(t *testing.T) {
	t.Parallel()
	n := start(t, guardedRoute("all", "")+hourlyQuota("token", 2, `group_by = "header:Authorization"`)+hourlyQuota("key", 2, `group_by = "header:X-Api-Key"`, `path = "key"`)+
		jwtProvider("corp", `algorithms = ["HS256"]`, fmt.Sprintf("secret = %q", hmacSecret))+fmt.Sprintf(`
		user "alice" {
			tokens = ["alice-token", "second-token"]
			%s
		}`, passwordHash(t, "pass")))
	passed := func(target string, headers ...string) (count int) {
		for _, header := range headers {
			if n.get(target, header).StatusCode == http.StatusOK {
				count++
			}
		}
		return count
	}
	tokens := []string{"Authorization: token alice-token", basic("alice-token", "")}
	for spaces := range 50 {
		tokens = append(tokens, bearer(strings.Repeat(" ", spaces)+"alice-token"))
	}
	testutil.Equal(t, "spellings of a token", passed("/", tokens...), 2)
	testutil.Equal(t, "another token", passed("/", bearer("second-token")), 1)
	testutil.Equal(t, "spellings of a key", passed("/key", "X-Api-Key: alice-token", "X-Api-Key: Bearer alice-token", "X-Api-Key: alice-token"), 2)
	// Each of these decodes to "alice:pass".
	testutil.Equal(t, "spellings of a password", passed("/", basic("alice", "pass"), "Authorization: Basic YWxpY2U6cGFzcx==", "Authorization: basic  YWxpY2U6cGFzcy=="), 2)

	jwt := secretSigner(t).bearer()
	dot := strings.LastIndexByte(jwt, '.') + 1
	signature, err := base64.RawURLEncoding.DecodeString(jwt[dot:])
	testutil.Must(t, err)
	// The extra byte sets a spare bit in the signature's last character.
	respelled := jwt[:dot] + base64.RawURLEncoding.EncodeToString(append(signature, 0x40))[:len(jwt)-dot]
	testutil.Equal(t, "spellings of a JWT", passed("/corp", jwt, jwt, respelled, jwt+"="), 2)
}

func TestAGroupingHeaderHasOneValue(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+hourlyQuota("tenant", 2, `group_by = "header:X-Tenant"`)+hourlyQuota("trial", 2, `group_by = "header:X-Team"`, "shadow = true"))
	n.get("/", "X-Tenant: fresh", "X-Tenant: acme").is(400)
	n.get("/", "X-Tenant: fresh", "X_Tenant: acme").is(400)
	n.get("/", "X-Tenant: acme", "X-Tenant: acme", "X-Team: a", "X-Team: b").is(200)
	for _, want := range []int{200, 429} {
		testutil.Equal(t, "a padded value", n.doHTTP2(":method", "GET", ":authority", "a.test", ":path", "/", "x-tenant", " acme\t"), want)
	}
}

func TestKeepEmptySegments(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+guardedRoute("admin", `path_prefix = "/s3/admin"`)+`
		route "s3" {
			url                 = "ECHO/base"
			strip_prefix_parts  = 1
			keep_empty_segments = true
			match { path_prefix = "/s3" }
			auth { required = false }
		}`)
	for target, want := range map[string]string{
		"/s3/bucket//key":         "/base/bucket//key",
		"/s3/https://a.test/x//":  "/base/https://a.test/x//",
		"/s3/a//b//../c/./d?e=//": "/base/a//c/d?e=//",
		"/other//key":             "/other/key",
	} {
		testutil.Equal(t, "the target for "+target, n.get(target).seen().Target, want)
	}
	n.expect("/s3//admin", "", 401)
}
