package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// joinAt writes a cluster block for the node's present peerAddress.
func (n *node) joinAt(peers nodes, settings string) {
	var addresses []string
	for _, p := range peers {
		addresses = append(addresses, fmt.Sprintf("%q", p.peerAddress))
	}
	n.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nkey = %q\npeers = [%s]\n%s\n}", n.peerAddress, clusterKey, strings.Join(addresses, ", "), settings))
}

func (n *node) replaceInConfig(name, old, text string) {
	config, err := os.ReadFile(filepath.Join(n.dir, "config", name))
	testutil.Must(n.t, err)
	n.writeConfig(name, strings.Replace(string(config), old, text, 1))
}

// awaitCheck waits until sys/health has a warning with text, and requires the check's metric to show it.
func (n *node) awaitCheck(check, text, token string) {
	n.t.Helper()
	testutil.Eventually(n.t, n.id+" warns "+text, func() bool {
		return slices.ContainsFunc(n.health().Warnings, func(w string) bool { return strings.Contains(w, text) })
	})
	scrape := send(http.MethodGet, "http://"+n.adminAddress+"/v1/sys/metrics?format=prometheus", "", "X-Vault-Token", token)
	if want := fmt.Sprintf("authd_health_check_failing{check=%q} 1", check); !strings.Contains(scrape.body, want) {
		n.t.Errorf("the metrics of %s lack %s", n.id, want)
	}
}

func TestMembersRestartOnEachOthersAddresses(t *testing.T) {
	t.Parallel()
	all := startCluster(t, "")
	for _, n := range all {
		n.kill()
	}
	first := all[0].peerAddress
	all[0].peerAddress = all[1].peerAddress
	all[1].peerAddress = all[2].peerAddress
	all[2].peerAddress = first
	for _, n := range all {
		n.joinAt(all, "bootstrap_expect = 3")
	}
	all.start()

	// A new node takes the address of one that has gone.
	all[2].kill()
	successor := newNode(t, "n4")
	successor.peerAddress = all[2].peerAddress
	successor.joinAt(all, "")
	nodes{successor}.start()
	successor.cli("user", "write", "alice", "password=a-long-password")

	// The one that had gone returns elsewhere.
	all[2].peerAddress = freeAddress(t)
	all[2].joinAt(all, "")
	all[2:].start()
	all[2].cli("user", "read", "alice")
}

func TestStoppedMembersTakeNoShare(t *testing.T) {
	t.Parallel()
	all := startCluster(t, `
route "all" {
  url = "http://`+freeAddress(t)+`"
  auth { required = false }
}
quota "rate-limit" "daily" {
  rate     = 120
  interval = "1d"
}`)
	var readers nodes
	for i := range 9 {
		readers = append(readers, newNode(t, fmt.Sprint("r", i)))
		readers[i].joinAt(all, "non_voter = true")
	}
	readers.start()
	for _, n := range readers {
		n.signal(syscall.SIGTERM)
	}
	for _, n := range readers {
		n.awaitExit()
	}
	// One returns, and counts again by the time that it is ready.
	readers[:1].start()
	survivor := readers[0]
	for _, n := range all {
		n.kill()
	}
	testutil.Eventually(t, "the quorum is lost", func() bool { return !survivor.health().HasQuorum })
	admitted := 0
	for range 60 {
		if survivor.get("/").status != http.StatusTooManyRequests {
			admitted++
		}
	}
	if admitted != 120/4 {
		t.Errorf("a node that is cut off admitted %d, want a quarter of 120", admitted)
	}
}

func TestSplitClusterIsReported(t *testing.T) {
	t.Parallel()
	all := nodes{newNode(t, "n1"), newNode(t, "n2")}
	all.start() // each is a cluster of its own
	for _, n := range all {
		n.stop()
		n.joinAt(all, "bootstrap_expect = 2")
	}
	all.start()
	for i, n := range all {
		n.awaitCheck("too_few_members", "1 of the 2 members", rootToken)
		n.awaitCheck("peer_in_other_cluster", "separately: "+all.at(i+1).peerAddress, rootToken)
	}

	all[1].wipe()
	all[1:].start()
	testutil.Eventually(t, "the warnings end", func() bool { return len(all[0].health().Warnings) == 0 })
}

func TestDifferentRootTokensAreReported(t *testing.T) {
	t.Parallel()
	const otherToken = "another-root-token"
	all := newCluster(t, 2, "")
	all[1].replaceInConfig("node.hcl", rootToken, otherToken)
	all.start()
	all[0].awaitCheck("root_tokens_differ", "refused on the other: n2", rootToken)
	all[1].awaitCheck("root_tokens_differ", "refused on the other: n1", otherToken)

	issued := strings.TrimSpace(all[0].cli("token", "create", "-policy=read-only", "-field=token"))
	for token, cause := range map[string]string{issued: "created under another root token", rootToken: "members have different root tokens"} {
		r := send(http.MethodGet, "http://"+all[1].adminAddress+"/v1/sys/metrics", "", "X-Vault-Token", token)
		if r.status != http.StatusForbidden || !strings.Contains(r.body, cause) {
			t.Errorf("got %v, want 403 with %q", r, cause)
		}
	}

	all[1].replaceInConfig("node.hcl", otherToken, rootToken)
	all[1].signal(syscall.SIGHUP)
	testutil.Eventually(t, "the warning ends", func() bool { return len(all[0].health().Warnings) == 0 })
}

func TestRecoverNeedsNoSecrets(t *testing.T) {
	t.Parallel()
	n := startNode(t, "")
	n.stop()
	n.replaceInConfig("node.hcl", fmt.Sprintf("%q", rootToken), `env("AUTHD_ROOT_TOKEN")`)
	n.writeConfig("more.hcl", "cluster {\naddress = env(\"AUTHD_PEER\")\nkey = file(\"missing\")\n}\nuser \"alice\" { password = env(\"AUTHD_ALICE\") }")
	if output := n.cli("operator", "raft", "recover", "-config="+filepath.Join(n.dir, "config")); !strings.Contains(output, n.dataDir()) {
		t.Errorf("the output does not name the data directory: %s", output)
	}
}
