package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestDrainHoldsOnEveryNodeThroughAReloadAndARestart(t *testing.T) {
	t.Parallel()
	first := startBackend(t)
	second := startBackend(t)
	policy := func(more string) string {
		return fmt.Sprintf(`
backend "api" {
  urls    = [%q, %q]
  balance = "first_available"
  health_check { path = "/healthz" }
  %s
}
route "all" {
  backend = "api"
  auth { required = false }
}`, first.url, second.url, more)
	}
	all := startCluster(t, policy(""))
	wantServedBy := func(b *backend, path, state string) {
		t.Helper()
		status := regexp.MustCompile(regexp.QuoteMeta(first.url[len("http://"):]) + ` +n\d +` + state)
		testutil.Eventually(t, "every node says "+state, func() bool {
			return len(status.FindAllString(all[0].cli("backend", "status", "api"), -1)) == len(all)
		})
		for _, n := range all {
			wantStatus(t, http.StatusOK, n.get(path))
		}
		if got := b.count(path); got != len(all) {
			t.Errorf("%s: the server got %d requests, want %d", path, got, len(all))
		}
	}
	all.followers()[0].cli("backend", "drain", "api", first.url)
	wantServedBy(second, "/drained", "draining")

	all[1].writeConfig("policy.hcl", policy(`slow_start = "1s"`))
	all[1].write(http.MethodPut, "reload", "")
	restarted := all.followers()[0]
	restarted.stop()
	output, _ := all.leader().run("backend", "status")
	wantContains(t, output, "node "+restarted.id+" did not answer")
	restarted.start()
	restarted.awaitReady()
	wantServedBy(second, "/reloaded", "draining")

	all[2].cli("backend", "enable", "api", first.url)
	wantServedBy(first, "/enabled", "up")
}
