package proxy

import (
	"fmt"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const ignoreCase = `proxy_config { path_case = "insensitive" }` + "\n"

// guardedRoute returns a route to ECHO that needs a credential.
func guardedRoute(name, match string) string {
	return fmt.Sprintf("route %q {\nurl = \"ECHO\"\nmatch {\n%s\n}\n}\n", name, match)
}

func TestPathCaseCoversRoutes(t *testing.T) {
	n := start(t, openRoute("ECHO")+guardedRoute("admin", `path_prefix = "/admin"`)+guardedRoute("keys", `paths = ["/Keys/[A-F]+"]`)+`
		user "alice" { tokens = ["alice-token"] }`)
	respelled := []string{"/Admin/users", "/%41DMIN", "/adm%C4%B1n", "/keys/abc", "/%E2%84%AAey%C5%BF/ABC"}
	for _, setting := range []struct {
		config string
		status int
	}{{ignoreCase, 401}, {`proxy_config { path_case = "sensitive" }`, 200}, {ignoreCase, 401}} {
		n.write(setting.config)
		for _, target := range respelled {
			n.expect(target, "", setting.status)
		}
	}
	testutil.Equal(t, "the backend's target", n.get("/Admin/Users", bearer("alice-token")).seen().Target, "/Admin/Users")
}

func TestPathCaseCoversQuotas(t *testing.T) {
	n := start(t, ignoreCase+openRoute("ECHO")+`
		quota "rate-limit" "login" {
			path     = "api/Login"
			rate     = 2
			interval = "1h"
		}`)
	n.expect("/API/LOGIN", "", 200)
	n.expect("/api/login", "", 200, 429)
	n.write(`quota_config { rate_limit_exempt_paths = ["Api/login"] }`)
	n.expect("/aPi/LOGIN", "", 200)
}

func TestPathCaseCoversRules(t *testing.T) {
	n := start(t, ignoreCase+openRoute("ECHO")+`
		list "closed" {
			match   = "prefix"
			entries = ["/Debug"]
		}`)
	for _, when := range []string{
		"path startsWith '/debug/'", "path == '/Debug/Vars'", "path in ['/x', '/Debug/Vars']", "path matches '^/D[A-Z]+/'",
		"hasPrefix(path, '/Debug')", "upper(path) endsWith 'VARS'", "split(path, '/')[1] == 'Debug'", "path in lists.closed",
		"any(split(path, '/'), # == 'Vars')", "any(['/Debug'], path startsWith #)", "path contains 'Bug' && method == 'GET'",
	} {
		n.write(fmt.Sprintf("rule \"closed\" {\nwhen = %q\naction = \"deny\"\n}", when))
		if got := fmt.Sprint(n.get("/dEBUG/vARS").StatusCode, n.get("/other/x").StatusCode); got != "403 200" {
			t.Errorf("%s gave %s, want 403 200", when, got)
		}
	}
	n.write(`rule "closed" {
		action  = "rewrite"
		pattern = "/old/(.*)"
		path    = "/new/$1"
	}`)
	testutil.Equal(t, "the rewritten target", n.get("/OLD/Name").seen().Target, "/new/Name")
}
