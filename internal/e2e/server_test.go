package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestPolicyAndSpendingSurviveARestartOfAll(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all := newCluster(t, 3, fmt.Sprintf(`
route "all" { url = %q }
user "alice" {
  password = "alice-password"
  tokens   = ["alice-token"]
}
user "mallory" { tokens = ["mallory-token"] }
quota "rate-limit" "daily" {
  path = "daily"
  rate = 1000
}`, b.url))
	// The nodes may start in any order, and at different times.
	all[2].start()
	testutil.Eventually(t, "the lone node answers", func() bool { return all[2].get("/").status != 0 })
	wantStatuses(t, []int{503, 503}, all[2].get("/", bearer("alice-token")...), all[2].api(http.MethodGet, "sys/health", ""))
	all[:2].start()
	all[2].awaitReady()

	follower := all.followers()[0]
	follower.cli("quota", "write", "daily", "path=daily", "rate=1", "interval=1d")
	follower.cli("user", "delete", "mallory")
	follower.cli("user", "write", "bob", "tokens=bob-token")
	wantStatuses(t, []int{200, 429}, all[0].get("/daily", bearer("bob-token")...), all[1].get("/daily", bearer("bob-token")...))
	for _, n := range all {
		n.stop()
	}
	all.start()

	for _, n := range all {
		wantStatuses(t, []int{200, 200, 401, 429},
			n.get("/", "Authorization", "Basic YWxpY2U6YWxpY2UtcGFzc3dvcmQ="), n.get("/", bearer("bob-token")...),
			n.get("/", bearer("mallory-token")...), n.get("/daily", bearer("bob-token")...))
		wantNoSecrets(t, n, "alice-password", "alice-token", "bob-token", rootToken, clusterKey)
	}
}

func wantNoSecrets(t *testing.T, n *node, secrets ...string) {
	t.Helper()
	places := map[string]string{"the log": n.log.String(), "the API": n.api(http.MethodGet, "sys/users/alice", "").body}
	testutil.Must(t, filepath.WalkDir(n.dataDir(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var data []byte
			data, err = os.ReadFile(path)
			places[path] = string(data)
		}
		return err
	}))
	for place, text := range places {
		for _, secret := range secrets {
			if strings.Contains(text, secret) {
				t.Errorf("%s holds %q", place, secret)
			}
		}
	}
}

func TestAPeerWithTheWrongClusterKeyIsRefused(t *testing.T) {
	t.Parallel()
	all := newCluster(t, 2, "")
	settings, err := os.ReadFile(filepath.Join(all[1].dir, "config", "cluster.hcl"))
	testutil.Must(t, err)
	all[1].writeConfig("cluster.hcl", strings.Replace(string(settings), clusterKey, clusterKey+", but another", 1))
	all[0].start()
	all[1].start()
	for _, n := range all {
		n.awaitLog("cluster.key")
		wantStatus(t, 503, n.api(http.MethodGet, "sys/health", ""))
	}
}

func TestSIGTERMTransfersLeadershipAndDrains(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all := startCluster(t, b.openRoute())
	leader := all.leader()
	answer := make(chan reply, 1)
	go func() { answer <- leader.get("/slow?hold") }()
	testutil.Eventually(t, "the request is in flight", func() bool { return b.count("/slow") == 1 })

	leader.signal(syscall.SIGTERM)
	testutil.Eventually(t, "the listener closes", func() bool { return leader.get("/").status == 0 })
	testutil.Eventually(t, "another node leads", func() bool { return all.leader() != leader })
	b.release()
	wantStatus(t, 200, <-answer)
	if code := leader.awaitExit(); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	n := newNode(t, "solo")
	n.writeConfig("policy.hcl", b.openRoute())
	n.writeConfig("log.hcl", `log_format = "json"`)
	// The arguments that a shell makes of "-config *.hcl".
	paths, err := filepath.Glob(filepath.Join(n.dir, "config", "*.hcl"))
	testutil.Must(t, err)
	n.startWith(append([]string{"server", "-config"}, paths...)...)
	n.awaitReady()
	rate := func() string { return strings.TrimSpace(n.api(http.MethodGet, "sys/quotas/rate-limit/q", "").body) }
	quota := func(rate string) string {
		return b.openRoute() + "quota \"rate-limit\" \"q\" {\ninterval = \"1d\"\n" + rate + "\n}\n"
	}

	untrustingListener := freeAddress(t)
	n.writeConfig("policy.hcl", quota("rate = 1")+fmt.Sprintf("listener \"second\" { address = %q }\nreload_interval = \"1h\"", untrustingListener))
	n.signal(syscall.SIGHUP)
	n.awaitLog("reloaded the config")
	ask := func(address string) reply {
		return send(http.MethodGet, "http://"+untrustingListener, "", from(address)...)
	}
	wantStatuses(t, []int{200, 429, 429}, ask("192.0.2.1"), ask("192.0.2.2"), ask("192.0.2.1"))

	n.writeConfig("policy.hcl", quota("rat = 2"))
	refusal := n.api(http.MethodPost, "sys/reload", "")
	wantStatus(t, 400, refusal)
	wantContains(t, refusal.body, "policy.hcl:7", `did you mean \"rate\"`)
	n.writeConfig("policy.hcl", quota("rate = 2")+fmt.Sprintf("listener \"taken\" { address = %q }", n.adminAddress))
	wantContains(t, n.api(http.MethodPost, "sys/reload", "").body, "already in use")
	wantContains(t, rate(), `"rate":1,`)
	wantStatus(t, 429, ask("192.0.2.1"))

	n.writeConfig("policy.hcl", quota("rate = 3")+`reload_interval = "20ms"`)
	n.write(http.MethodPost, "reload", "")
	wantContains(t, rate(), `"rate":3,`)
	n.writeConfig("next", quota("rate = 4"))
	testutil.Must(t, os.Rename(filepath.Join(n.dir, "config", "next"), filepath.Join(n.dir, "config", "policy.hcl")))
	testutil.Eventually(t, "polling finds the change", func() bool { return strings.Contains(rate(), `"rate":4,`) })

	n.stop()
	for line := range strings.Lines(n.log.String()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("this log line is not JSON: %s", line)
		}
	}
}

func TestABrokenConfigStopsServerAndValidateAlike(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	config := "-config=" + filepath.Join(n.dir, "config", "*.hcl")
	wantContains(t, n.cli("validate", config), "valid")
	n.writeConfig("policy.hcl", "\nroute \"r\" { backend = \"gone\" }")
	for _, verb := range []string{"server", "validate"} {
		output, code := n.run(verb, config)
		wantContains(t, output, "policy.hcl:2: ", `backend "gone" does not exist`, `route "r" { backend = "gone" }`)
		if code != 1 {
			t.Errorf("%s exited with %d", verb, code)
		}
	}
	if _, err := os.Stat(n.dataDir()); err == nil {
		t.Error("a data directory was made")
	}
}

func TestDevModeDoesWhatItPrints(t *testing.T) {
	t.Parallel()
	n := newNode(t, "dev")
	n.startWith("server", "-dev", "-dev-listen-address=127.0.0.1:0", "-dev-admin-address="+n.adminAddress, "-dev-root-token-id="+rootToken)
	n.awaitLog("authd quota write demo")
	url := regexp.MustCompile(`http://\S+/hello`).FindString(n.log.String())
	if tally := atOnce(6, func(int) reply { return send(http.MethodGet, url, "", bearer("alice-token")...) }); tally[200] < 5 {
		t.Errorf("six requests got %v", tally)
	}
	wantContains(t, n.cli("quota", "usage", "demo"), "127.0.0.1")
	n.cli("quota", "write", "demo", "rate=100", "interval=1m")
	wantContains(t, send(http.MethodGet, url, "", bearer("alice-token")...).body, "hello from the demo backend")
	n.stop()
}
