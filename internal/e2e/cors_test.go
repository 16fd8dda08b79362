//go:build external

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// TestCORS gives browser/cors.test.js a node with plans by role, and pages on two other origins.
func TestCORS(t *testing.T) {
	newSite := func() string {
		site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "<!DOCTYPE html><title>A page</title>")
		}))
		t.Cleanup(site.Close)
		return site.URL
	}
	listed := newSite()
	n := startNode(t, fmt.Sprintf(`
user "alice" {
  roles  = ["gold"]
  tokens = ["alice-token"]
}
user "bob" { tokens = ["bob-token"] }
route "api" {
  url = %q
  auth { roles = ["gold"] }
  cors {
    origins     = [%q]
    methods     = ["PUT"]
    credentials = true
  }
}
quota "rate-limit" "free" {
  path           = "api/"
  rate           = 2
  secondary_rate = 1
  interval       = "1h"
  group_by       = "entity_then_ip"
}
quota "rate-limit" "gold" {
  path     = "api/"
  role     = "gold"
  rate     = 5
  interval = "1h"
  group_by = "entity_then_ip"
}
quota_config { enable_rate_limit_response_headers = true }
`, startBackend(t).url, listed))
	browser := exec.CommandContext(t.Context(), "node", "--test", "--test-reporter=spec", "browser/cors.test.js")
	browser.Env = append(os.Environ(), "PROXY=http://"+n.proxyAddress, "LISTED="+listed, "UNLISTED="+newSite())
	browser.Stdout = os.Stdout
	browser.Stderr = os.Stderr
	testutil.Must(t, browser.Run())
}
