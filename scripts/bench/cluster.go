//go:build linux

package main

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// cluster is authd's nodes, all on the proxy's core. The leader comes first.
type cluster []*node

type node struct {
	*process
	address, admin, token string
}

func (l *lab) basePolicy() string {
	return fmt.Sprintf(`
user "alice" { tokens = [%q] }
backend "app" { urls = ["http://%s"] }
route "all" { backend = "app" }
`, aliceToken, l.backend) +
		rateLimit("hot", 1_000_000, "1s", "entity_then_ip", "cluster") +
		rateLimit("strict", 1_000_000, "1s", "entity_then_ip", "strict") +
		rateLimit("flood", 1, "1d", "entity_then_ip", "cluster") +
		// A token takes a second to come back, so that each new key goes through the Raft log.
		rateLimit("newkey", 60, "1m", "header:X-Key", "cluster") +
		rateLimit("keys", 10, "1d", "header:X-Key", "cluster") +
		rateLimit("hundred", sharedLimit, "1d", "header:X-Key", "cluster")
}

// rateLimit covers the path of its own name.
func rateLimit(name string, rate int, interval, groupBy, consistency string) string {
	return fmt.Sprintf("quota \"rate-limit\" %q {\n path = \"%s/\"\n rate = %d\n interval = %q\n group_by = %q\n consistency = %q\n}\n",
		name, name, rate, interval, groupBy, consistency)
}

func (l *lab) startCluster(size int) (c cluster) {
	key := rand.Text() + rand.Text()
	token := rand.Text()
	policy := l.write("policy-*.hcl", l.basePolicy())
	var peers []string
	for range size {
		peers = append(peers, l.freeAddress())
	}
	for i, peer := range peers {
		n := &node{address: l.freeAddress(), admin: l.freeAddress(), token: token}
		settings := l.write("node-*.hcl", fmt.Sprintf(`
node_id  = "n%d"
data_dir = %q
listener "public" { address = %q }
admin {
  address    = %q
  root_token = %q
}
cluster {
  address          = %q
  key              = %q
  peers            = ["%s"]
  bootstrap_expect = %d
}
`, i, must(os.MkdirTemp(l.dir, "data-")), n.address, n.admin, token, peer, key, strings.Join(peers, `", "`), size))
		n.process = l.startProxy(l.authd, "server", "-config="+settings, "-config="+policy)
		c = append(c, n)
	}
	for _, n := range c {
		l.verify(target{name: "authd", address: n.address})
	}
	l.putLeaderFirst(c)
	return c
}

func (l *lab) putLeaderFirst(c cluster) {
	l.await("a leader", func() bool { return slices.ContainsFunc(c, (*node).leads) })
	leader := max(0, slices.IndexFunc(c, (*node).leads))
	c[0], c[leader] = c[leader], c[0]
}

// loadedNode returns the node that receives the load: a follower, unless the cluster has one node.
func (c cluster) loadedNode() *node { return c[len(c)-1] }

func (c cluster) target() target {
	t := target{name: "authd", address: c.loadedNode().address}
	for _, n := range c {
		t.processes = append(t.processes, n.process)
	}
	return t
}

// checkLeader fails the job if the leader has changed, since the load may then have gone to the leader.
func (c cluster) checkLeader() {
	if !c[0].leads() {
		failf("the leader changed during the run")
	}
}

func (n *node) leads() bool { return strings.Contains(n.get("/v1/sys/leader"), `"is_self":true`) }

func (n *node) get(path string) string { return n.call(http.MethodGet, path, "") }

func (n *node) call(method, path, body string) string {
	status, answer := call(method, "http://"+n.admin+path, n.token, body)
	if status != http.StatusOK && status != http.StatusNoContent {
		failf("%s %s: %d %s", method, path, status, answer)
	}
	return answer
}

// liveMemory collects garbage twice, which also empties the pools.
func (n *node) liveMemory() (heap, stacks float64) {
	n.get("/debug/pprof/heap?gc=1")
	profile := n.get("/debug/pprof/heap?gc=1&debug=1")
	return numberAfter(profile, "# HeapAlloc ="), numberAfter(profile, "# Stack =")
}

func (l *lab) apply(n *node, policy string) {
	cmd := exec.CommandContext(l.ctx, l.authd, "apply", l.write("apply-*.hcl", policy))
	cmd.Env = []string{"AUTHD_ADDR=http://" + n.admin, "AUTHD_TOKEN=" + n.token}
	if output, err := cmd.CombinedOutput(); err != nil {
		failf("authd apply: %w: %.500s", err, output)
	}
}
