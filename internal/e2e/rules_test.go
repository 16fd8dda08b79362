package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestListEditsReachEveryNodeAndSurviveARestart(t *testing.T) {
	t.Parallel()
	all := startCluster(t, startBackend(t).openRoute()+`
list "banned" { match = "ip" }
rule "ban" {
  when   = "address in lists.banned"
  action = "deny"
}`)
	const edits = 12
	address := func(i int) string { return fmt.Sprint("192.0.2.", i) }
	written := atOnce(edits, func(i int) reply {
		return all.at(i).api(http.MethodPut, "sys/lists/banned/add", `{"entries":["`+address(i)+`"]}`)
	})
	if written[http.StatusNoContent] != edits {
		t.Fatalf("the edits gave %v", written)
	}
	all[0].cli("list", "remove", "banned", address(0))
	all[1].write(http.MethodPut, "reload", "")
	restarted := all.followers()[0]
	restarted.stop()
	restarted.start()
	restarted.awaitReady()
	for _, n := range all {
		wantContains(t, n.cli("list", "lookup", "banned", address(0), "-field=found"), "false")
		wantStatus(t, http.StatusOK, n.get("/", from(address(0))...))
		for i := 1; i < edits; i++ {
			wantStatus(t, http.StatusForbidden, n.get("/", from(address(i))...))
		}
	}
}

func TestAccessLog(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "access.log")
	b := startBackend(t)
	policy := fmt.Sprintf(`
proxy_config {
  request_id {}
}
auth "api_key" "partners" { sources = ["query:p", "header:X-Partner"] }
user "ann" { tokens = ["hunter2-token"] }
route "api" { url = %q }
quota "rate-limit" "one" {
  path     = "limited"
  rate     = 1
  interval = "1h"
}
`, b.url)
	n := startNode(t, policy+fmt.Sprintf(`access_log {
  path                    = %q
  capture_request_headers = ["User-Agent", "Authorization", "X-Partner"]
}`, path))
	lines := func(path string, count int) (text string) {
		testutil.Eventually(t, fmt.Sprint(count, " lines in ", path), func() bool {
			data, _ := os.ReadFile(path)
			text = string(data)
			return strings.Count(text, "\n") == count
		})
		return text
	}
	served := n.get("/limited?p=hunter2&q=%0A", append(bearer("hunter2-token"), "X-Partner", "hunter2", "User-Agent", `a"b`)...)
	wantStatuses(t, []int{200, 429}, served, n.get("/limited", bearer("hunter2-token")...))
	text := lines(path, 2)
	for _, want := range []string{
		`"request_id":"` + served.header.Get("X-Request-Id"), `"user":"ann"`, `"query":"p=***&q=%0A"`, `"User-Agent":"a\"b"`,
		`"status":200,"ending":"completed","route":"api"`, `"server":"` + b.url[len("http://"):], `"ending":"rate_limited"`, `"quota":"one"`,
	} {
		wantContains(t, text, want)
	}
	if strings.Contains(text, "hunter2") {
		t.Errorf("a credential is in %s", text)
	}

	// A rotated file is reopened even if the config is broken.
	if err := os.Rename(path, path+".1"); err != nil {
		t.Fatal(err)
	}
	n.writeConfig("policy.hcl", "broken {")
	n.signal(syscall.SIGHUP)
	testutil.Eventually(t, "a line in the new file", func() bool {
		n.get("/rotated")
		data, _ := os.ReadFile(path)
		return strings.Contains(string(data), `"path":"/rotated"`)
	})

	n.writeConfig("policy.hcl", policy+`access_log { template = "saw {{method}} {{uri}} {{status}}" }`)
	n.write(http.MethodPut, "reload", "")
	n.get("/last?a=1")
	n.stop()
	n.awaitLog("saw GET /last?a=1 401\n")
}
