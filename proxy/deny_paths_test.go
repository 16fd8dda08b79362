package proxy

import (
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestDenyPathsHoldForEverySpelling(t *testing.T) {
	t.Parallel()
	n := start(t, twoUsers+namedRoute("rest", `
rule "alias" {
  action  = "rewrite"
  pattern = "^/alias/(.*)"
  path    = "/api/$1"
}`)+namedRoute("api", match(`path_prefix = "/api"`), `deny_paths = ["/api/debug", "/api/admin/.*"]`, `
rule "old" {
  action  = "rewrite"
  pattern = "^/api/v1/(.*)"
  path    = "/api/$1"
}`))
	for _, path := range []string{"/api/debug", "/api/debug/", "/api/%64ebug", "/api/x/../debug", "/api//debug", "/api/debug;x", "/api/admin/%0A", "/alias/debug", "/api/v1/debug"} {
		n.expect(path, bearer("u1"), 403)
	}
	testutil.Equal(t, "the requests that reached the backend", n.echo.requests.Load(), 0)
	for _, path := range []string{"/api/debugger", "/api/DEBUG", "/alias/x", "/api/v1/x"} {
		n.expect(path, bearer("u1"), 200)
	}
	n.expect("/api/debug", "", 401)
	found, err := n.proxy.Explain(n.view, traffic.Question{User: "u1", Target: "/api/debug"})
	testutil.Must(t, err)
	testutil.Equal(t, "the explained status", found.Status, 403)
	n.write(`proxy_config { path_case = "insensitive" }`)
	n.expect("/api/DEBUG", bearer("u1"), 403)
}
