package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func (n *node) editClusterBlock(old, text string) {
	block, err := os.ReadFile(filepath.Join(n.dir, "config", "cluster.hcl"))
	testutil.Must(n.t, err)
	n.writeConfig("cluster.hcl", strings.Replace(string(block), old, text, 1))
}

func (n *node) hasWarning(text string) bool {
	return strings.Contains(strings.Join(n.health().Warnings, "\n"), text)
}

func TestShutdownDelayFailsHealthWhileTheNodeServes(t *testing.T) {
	t.Parallel()
	n := startNode(t, "shutdown_delay = \"1h\"\n"+startBackend(t).openRoute())
	n.signal(syscall.SIGTERM)
	testutil.Eventually(t, "the node says that it is stopping", func() bool { return n.hasWarning("shutdown_delay") })
	wantStatuses(t, []int{503, 200, 200}, n.api(http.MethodGet, "sys/health", ""), n.get("/"), n.api(http.MethodGet, "sys/routes?list=true", ""))
	n.stop()

	n.writeConfig("policy.hcl", `shutdown_delay = "300ms"`)
	n.start()
	n.awaitReady()
	began := time.Now()
	n.stop()
	if took := time.Since(began); took < 300*time.Millisecond {
		t.Errorf("the node stopped after %v", took)
	}
}

// startUpgradableMember starts a cluster whose first node runs under the test's systemd. It checks
// that systemd hears nothing while that node has no peers.
func startUpgradableMember(t *testing.T) *upgradable {
	all := newCluster(t, 3, startBackend(t).openRoute())
	u := newUpgradable(t, all[0])
	u.spawn(exec.Command(u.link))
	testutil.Eventually(t, "the lone node has its pid file", func() bool { return fileText(filepath.Join(u.dir, "pid")) != "" })
	testutil.Must(t, u.systemd.SetDeadline(time.Now().Add(50*time.Millisecond)))
	if _, _, err := u.systemd.ReadFrom(make([]byte, 100)); err == nil {
		t.Fatal("systemd was notified by a node that does not serve")
	}
	all[1:].start()
	u.awaitStarted()
	wantStatus(t, http.StatusOK, u.get("/"))
	return u
}

func TestAnUpgradeWithAMistypedClusterKeyChangesNothing(t *testing.T) {
	t.Parallel()
	u := startUpgradableMember(t)
	load := startSteadyLoad(t, u.node)
	u.editClusterBlock(clusterKey, clusterKey+"!")
	testutil.Must(t, syscall.Kill(u.pid, syscall.SIGUSR2))
	u.awaitLog("the upgrade failed, and changed nothing")
	wantContains(t, u.log.String(), "cluster.key: no peer accepts it")
	load.awaitProgress()
	load.stop()
}

func TestAnUpgradeThatFindsNoLeaderIsUndone(t *testing.T) {
	t.Parallel()
	u := startUpgradableMember(t)
	// With no peers to try it on, the wrong key passes the first check.
	u.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nkey = %q\nbootstrap_expect = 1\nstart_without_quorum = true\n}", u.peerAddress, clusterKey+"!"))
	testutil.Must(t, syscall.Kill(u.pid, syscall.SIGUSR2))
	u.awaitLog("starts again with its last config")
	u.awaitStarted()
	wantStatus(t, http.StatusOK, u.get("/"))
	if got := fileText(filepath.Join(u.dir, "pid")); strings.TrimSpace(got) != fmt.Sprint(u.pid) {
		t.Errorf("the pid file has %q, want %d", got, u.pid)
	}
}

func TestStartWithoutQuorumServesTheLastPolicy(t *testing.T) {
	t.Parallel()
	all := newCluster(t, 3, fmt.Sprintf(`
route "all" { url = %q }
user "alice" { tokens = ["alice-token"] }
user "mallory" { tokens = ["mallory-token"] }
quota "rate-limit" "shared" {
  path     = "shared"
  rate     = 6
  interval = "365d"
}`, startBackend(t).url))
	n := all[0]
	n.editClusterBlock("{", "{\nstart_without_quorum = true")
	all.start()
	n.cli("user", "write", "bob", "tokens=bob-token")
	n.cli("user", "delete", "mallory")
	for _, each := range all {
		each.kill()
	}

	n.start()
	n.awaitReady()
	alice := bearer("alice-token")
	wantStatuses(t, []int{200, 401}, n.get("/", bearer("bob-token")...), n.get("/", bearer("mallory-token")...))
	wantStatuses(t, []int{200, 200, 429}, n.get("/shared", alice...), n.get("/shared", alice...), n.get("/shared", alice...))
	if !n.hasWarning("started without a quorum") {
		t.Errorf("the warnings are %q", n.health().Warnings)
	}
	n.signal(syscall.SIGHUP)
	n.awaitLog("has not caught up with a leader yet")

	all[1:].start()
	testutil.Eventually(t, "the warning ends", func() bool { return !n.hasWarning("started without a quorum") })
	all[1].cli("user", "delete", "bob")
	wantStatuses(t, []int{200, 401, 401}, n.get("/", alice...), n.get("/", bearer("bob-token")...), n.get("/", bearer("mallory-token")...))
}
