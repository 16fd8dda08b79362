package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestTheAuditDiskFillsAndIsFreed(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	n := newNode(t, "solo")
	path := filepath.Join(n.dir, "audit.log")
	testutil.Must(t, os.Symlink("/dev/full", path))
	n.writeConfig("policy.hcl", b.openRoute()+`
audit "file" "local" {
  path             = "../audit.log"
  proxied_requests = true
  spool_size       = "8KiB"
  on_full          = "refuse"
}`)
	n.start()
	n.awaitReady()
	testutil.Eventually(t, "requests are refused", func() bool { return n.get("/counted").status == http.StatusServiceUnavailable })
	wantStatus(t, 503, n.api(http.MethodGet, "sys/health", ""))
	wantContains(t, n.api(http.MethodPut, "sys/namespaces/acme", "{}").body, `audit device \"local\" has no room`)
	n.awaitLog("no space left on device")
	wantContains(t, n.log.String(), "device=local")
	wantContains(t, n.cli("audit", "list"), "local", "no space left on device")

	testutil.Must(t, os.Remove(path))
	testutil.Eventually(t, "requests pass again", func() bool { return n.get("/counted").status == http.StatusOK })
	testutil.Eventually(t, "none is lost", func() bool { return strings.Count(fileText(path), `"counted"`) == b.count("/counted") })
	n.cli("audit", "verify", path)
}
