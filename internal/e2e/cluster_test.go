package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

// newRelayedCluster prepares three nodes whose links the test can cut.
func newRelayedCluster(t testing.TB, policy string) (nodes, *relay.Network) {
	links := relay.New(t)
	all := newCluster(t, 3, policy)
	var peers []string
	for _, n := range all {
		links.Route(n.id, n.peerAddress)
		peers = append(peers, fmt.Sprintf("%q", links.Listen(n.id)))
	}
	for i, n := range all {
		n.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nadvertise = %s\nkey = %q\npeers = [%s]\nbootstrap_expect = 3\n}",
			n.peerAddress, peers[i], clusterKey, strings.Join(peers, ", ")))
	}
	return all, links
}

// health is the answer of sys/health.
type health struct {
	Sealed    bool     `json:"sealed"`
	Standby   bool     `json:"standby"`
	ClusterID string   `json:"cluster_id"`
	Version   string   `json:"version"`
	NodeID    string   `json:"node_id"`
	Role      string   `json:"role"`
	LeaderID  string   `json:"leader_id"`
	Term      uint64   `json:"term"`
	HasQuorum bool     `json:"has_quorum"`
	OnShare   bool     `json:"on_share"`
	Warnings  []string `json:"warnings"`
}

// health returns the zero value if the node does not answer.
func (n *node) health() (h health) {
	_ = json.Unmarshal([]byte(n.api(http.MethodGet, "sys/health", "").body), &h)
	return h
}

func (n *node) wipe() {
	n.kill()
	testutil.Must(n.t, os.RemoveAll(n.dataDir()))
}

const dailyQuota = `
quota "rate-limit" "daily" {
  path        = "daily"
  rate        = 1
  interval    = "1d"
  consistency = "strict"
}
`

func TestOperatorCommands(t *testing.T) {
	t.Parallel()
	all := startCluster(t, startBackend(t).openRoute()+dailyQuota)
	survivor := all.followers()[0]
	wantContains(t, survivor.cli("operator", "raft", "list-peers"), "n1", "n2", "n3", "leader", all[2].peerAddress)

	term := survivor.health().Term
	survivor.cli("operator", "step-down")
	if h := survivor.health(); h.Term <= term {
		t.Errorf("after a step-down of term %d: %+v", term, h)
	}

	backUpAndRestore(t, all)

	lost := all.followers()
	survivor = all.leader()
	for _, n := range lost {
		n.kill()
	}
	testutil.Eventually(t, "the survivor reports no quorum", func() bool { return !survivor.health().HasQuorum })
	wantStatuses(t, []int{200, 200, 503}, survivor.get("/"), survivor.api(http.MethodGet, "sys/health", ""), survivor.api(http.MethodPut, "sys/users/lost", "{}"))
	wantContains(t, survivor.cli("status"), "no quorum")

	survivor.stop()
	wantContains(t, survivor.cli("operator", "raft", "recover", "-config="+filepath.Join(survivor.dir, "config")), lost[0].id, lost[1].id)
	for _, n := range lost {
		n.wipe()
	}
	all.start()
	wantStatuses(t, []int{200, 404, 429}, lost[0].api(http.MethodGet, "sys/users/kept", ""), lost[0].api(http.MethodGet, "sys/users/lost", ""), lost[1].get("/daily"))

	survivor.cli("operator", "raft", "remove-peer", lost[0].id)
	lost[0].awaitExit()
	wantContains(t, lost[0].log.String(), "was removed from its cluster")
	if peers := survivor.cli("operator", "raft", "list-peers"); strings.Contains(peers, lost[0].id) {
		t.Errorf("%s is still listed:\n%s", lost[0].id, peers)
	}
}

func backUpAndRestore(t *testing.T, all nodes) {
	through := all.followers()[0]
	file := filepath.Join(t.TempDir(), "backup.snap")
	through.write(http.MethodPut, "users/kept", "{}")
	wantStatus(t, 200, through.get("/daily"))
	through.cli("operator", "raft", "snapshot", "save", file)
	through.write(http.MethodDelete, "users/kept", "")
	through.write(http.MethodPut, "quotas/rate-limit/daily/reset", "{}")
	wantStatus(t, 200, through.get("/daily", from("192.0.2.1")...))

	saved, err := os.ReadFile(file)
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(file+".cut", saved[:len(saved)-20], 0o600))
	if output, code := through.run("operator", "raft", "snapshot", "restore", file+".cut"); code != 2 || !strings.Contains(output, "nothing was changed") {
		t.Errorf("restoring a damaged snapshot exited with %d:\n%s", code, output)
	}
	wantStatus(t, 404, through.api(http.MethodGet, "sys/users/kept", ""))

	through.cli("operator", "raft", "snapshot", "restore", file)
	for _, n := range all {
		wantStatuses(t, []int{200, 429}, n.api(http.MethodGet, "sys/users/kept", ""), n.get("/daily"))
	}
	wantStatus(t, 200, through.get("/daily", from("192.0.2.1")...))
}

func TestSlotsOfADeadNodeAreFreed(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all, links := newRelayedCluster(t, b.openRoute()+"quota \"concurrency\" \"six\" { max_concurrent = 6 }")
	all.start()
	hold := func(n *node, path string) {
		testutil.Eventually(t, "six requests are in flight", func() bool {
			if before := b.count(path); before < 6 {
				answered := make(chan reply, 1)
				go func() { answered <- n.get(path + "?hold") }()
				testutil.Eventually(t, "a request is decided", func() bool { return len(answered) > 0 || b.count(path) > before })
			}
			return b.count(path) == 6
		})
	}
	holder := all.followers()[0]
	asker := all.followers()[1]
	hold(holder, "/first")
	wantStatus(t, 429, asker.get("/"))

	// A new leader must learn of the slots from the node that holds them.
	asker.cli("operator", "step-down")
	wantStatus(t, 429, asker.get("/"))

	// Isolate the node first, as if its machine had died, so that no connection is reset.
	links.Isolate(holder.id)
	holder.kill()
	died := time.Now()
	hold(asker, "/second")
	t.Logf("the slots were back after %v", time.Since(died).Round(time.Millisecond))
	wantStatus(t, 429, asker.get("/"))
}

func TestFullDiskLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	// A limit on the size of files stands in for a full disk, and needs no root.
	server := authd("server", "-config="+filepath.Join(n.dir, "config"))
	limited := exec.Command("sh", append([]string{"-c", `ulimit -f 512 && exec "$@"`, "sh"}, server.Args...)...)
	limited.Env = server.Env
	n.startCommand(limited)
	n.awaitReady()

	second, code := n.run(server.Args[1:]...)
	if code == 0 || !strings.Contains(second, "another process is using it") {
		t.Errorf("a second process on the data directory exited with %d:\n%s", code, second)
	}

	written := 0
	filler := fmt.Sprintf(`{"custom_metadata": {"filler": %q}}`, strings.Repeat("x", 8000))
	for n.api(http.MethodPut, fmt.Sprint("sys/namespaces/ns", written), filler).status/100 == 2 {
		written++
	}
	if code := n.awaitExit(); code == 0 || written == 0 {
		t.Errorf("the node exited with %d after %d writes", code, written)
	}
	wantContains(t, n.log.String(), "cannot write to the disk")

	nodes{n}.start()
	for i := range written {
		wantStatus(t, 200, n.api(http.MethodGet, fmt.Sprint("sys/namespaces/ns", i), ""))
	}
}
