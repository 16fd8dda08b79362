package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	rootToken  = "test-root-token"
	clusterKey = "a cluster key that is long enough for the tests"
)

// node is one authd process and its directory. It reads every file in dir/config.
type node struct {
	t   testing.TB
	id  string
	dir string
	// proxyAddress trusts X-Forwarded-For from loopback, so a test can be any client.
	proxyAddress string
	adminAddress string
	peerAddress  string
	// program is the binary that start and run use. Empty means the one under test.
	program string

	// log collects the output of every process that this node has run.
	log     *logBuffer
	process *exec.Cmd
	// exited is closed when process has exited. Both are nil before the first
	// start.
	exited chan struct{}
}

// newNode prepares a node with no cluster block and no policy.
func newNode(t testing.TB, id string) *node {
	n := &node{t: t, id: id, log: new(logBuffer), dir: t.TempDir(), proxyAddress: freeAddress(t), adminAddress: freeAddress(t), peerAddress: freeAddress(t)}
	testutil.Must(t, os.Mkdir(filepath.Join(n.dir, "config"), 0o700))
	n.writeConfig("node.hcl", fmt.Sprintf(`
node_id  = %q
data_dir = "../data"
listener "public" {
  address         = %q
  trusted_proxies = ["127.0.0.1"]
}
admin {
  address    = %q
  root_token = %q
}`, id, n.proxyAddress, n.adminAddress, rootToken))
	t.Cleanup(func() {
		n.kill()
		if strings.Contains(n.log.String(), "DATA RACE") || strings.Contains(n.log.String(), "\npanic: ") {
			t.Errorf("%s logged a data race or a panic", id)
		}
		if t.Failed() {
			log := n.log.String()
			t.Logf("the log of %s ends:\n%s", id, log[max(0, len(log)-6000):])
		}
	})
	return n
}

// startNode starts a standalone node with config, and waits until it is ready.
func startNode(t testing.TB, config string) *node {
	n := newNode(t, "solo")
	n.writeConfig("policy.hcl", config)
	n.start()
	n.awaitReady()
	return n
}

func (n *node) dataDir() string { return filepath.Join(n.dir, "data") }

func (n *node) writeConfig(name, text string) {
	n.t.Helper()
	testutil.Must(n.t, os.WriteFile(filepath.Join(n.dir, "config", name), []byte(text), 0o600))
}

func (n *node) start() { n.startWith("server", "-config="+filepath.Join(n.dir, "config")) }

func (n *node) startWith(args ...string) { n.startCommand(n.command(args...)) }

func (n *node) command(args ...string) *exec.Cmd {
	cmd := programCommand(cmp.Or(n.program, *binary), args...)
	if fileText(n.clockFile()) != "" {
		cmd.Env = append(cmd.Env, "AUTHD_FAULT_CLOCK_FILE="+n.clockFile())
	}
	return cmd
}

// setClock puts the node's wall clock ahead by offset. It changes a running
// process only if it was also called before that process started.
func (n *node) setClock(offset time.Duration) {
	testutil.Must(n.t, os.WriteFile(n.clockFile()+".new", []byte(offset.String()), 0o600))
	testutil.Must(n.t, os.Rename(n.clockFile()+".new", n.clockFile()))
}

func (n *node) clockFile() string { return filepath.Join(n.dir, "clock") }

func (n *node) startCommand(process *exec.Cmd) {
	n.t.Helper()
	exited := make(chan struct{})
	process.Stdout = n.log
	process.Stderr = n.log
	testutil.Must(n.t, process.Start())
	n.process = process
	n.exited = exited
	go func() {
		_ = process.Wait() // awaitExit reads the exit code
		close(exited)
	}()
}

func (n *node) running() bool {
	select {
	case <-n.exited:
		return false
	default:
		return n.process != nil
	}
}

func (n *node) awaitReady() {
	n.t.Helper()
	testutil.Eventually(n.t, n.id+" is ready", func() bool {
		if !n.running() {
			n.t.Fatalf("%s has exited", n.id)
		}
		return n.api(http.MethodGet, "sys/health", "").status == http.StatusOK
	})
}

func (n *node) awaitLog(text string) {
	n.t.Helper()
	testutil.Eventually(n.t, fmt.Sprintf("%s logs %q", n.id, text), func() bool { return strings.Contains(n.log.String(), text) })
}

func (n *node) awaitExit() int {
	n.t.Helper()
	testutil.Eventually(n.t, n.id+" exits", func() bool { return !n.running() })
	return n.process.ProcessState.ExitCode()
}

func (n *node) signal(signal syscall.Signal) {
	n.t.Helper()
	testutil.Must(n.t, n.process.Process.Signal(signal))
}

// stop sends SIGTERM, and requires a clean exit.
func (n *node) stop() {
	n.t.Helper()
	n.signal(syscall.SIGTERM)
	if code := n.awaitExit(); code != 0 {
		n.t.Fatalf("%s exited with %d after SIGTERM", n.id, code)
	}
}

func (n *node) kill() {
	if n.running() {
		_ = n.process.Process.Kill() // it may have just exited
		<-n.exited
	}
}

// api calls /v1/path with the root token.
func (n *node) api(method, path, body string, headers ...string) reply {
	return send(method, "http://"+n.adminAddress+"/v1/"+path, body, append([]string{"X-Vault-Token", rootToken}, headers...)...)
}

// get sends a GET to the proxy. headers alternates names and values.
func (n *node) get(path string, headers ...string) reply {
	return send(http.MethodGet, "http://"+n.proxyAddress+path, "", headers...)
}

// run runs the CLI against this node, and returns all its output and its exit code.
func (n *node) run(args ...string) (string, int) {
	n.t.Helper()
	cmd := n.command(args...)
	cmd.Env = append(cmd.Env, "AUTHD_ADDR=http://"+n.adminAddress, "AUTHD_TOKEN="+rootToken)
	output, err := cmd.CombinedOutput()
	if !errors.As(err, new(*exec.ExitError)) {
		testutil.Must(n.t, err)
	}
	return string(output), cmd.ProcessState.ExitCode()
}

// cli is like run, but fails the test unless the command succeeds.
func (n *node) cli(args ...string) string {
	n.t.Helper()
	output, code := n.run(args...)
	if code != 0 {
		n.t.Fatalf("authd %s exited with %d:\n%s", strings.Join(args, " "), code, output)
	}
	return output
}

// write is an API call under sys/ that must succeed.
func (n *node) write(method, path, body string, headers ...string) {
	n.t.Helper()
	if r := n.api(method, "sys/"+path, body, headers...); r.status/100 != 2 {
		n.t.Fatalf("%s %s through %s: %v", method, path, n.id, r)
	}
}

func (n *node) leads() bool {
	var leader struct {
		IsSelf bool `json:"is_self"`
	}
	return json.Unmarshal([]byte(n.api(http.MethodGet, "sys/leader", "").body), &leader) == nil && leader.IsSelf
}

// nodes is a cluster.
type nodes []*node

// newCluster prepares nodes that bootstrap a cluster together, each with policy in its files.
func newCluster(t testing.TB, size int, policy string) (all nodes) {
	var peers []string
	for i := range size {
		all = append(all, newNode(t, fmt.Sprintf("n%d", i+1)))
		peers = append(peers, fmt.Sprintf("%q", all[i].peerAddress))
	}
	for _, n := range all {
		n.writeConfig("policy.hcl", policy)
		n.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nkey = %q\npeers = [%s]\nbootstrap_expect = %d\n}",
			n.peerAddress, clusterKey, strings.Join(peers, ", "), size))
	}
	return all
}

// startCluster starts three nodes with policy, and waits until they are ready.
func startCluster(t testing.TB, policy string) nodes {
	all := newCluster(t, 3, policy)
	all.start()
	return all
}

// start starts every node, and waits until all are ready.
func (all nodes) start() {
	for _, n := range all {
		n.start()
	}
	for _, n := range all {
		n.awaitReady()
	}
}

// forSubtest returns copies of the running nodes that report failures to t. The
// subtest must not restart them.
func (all nodes) forSubtest(t testing.TB) (same nodes) {
	for _, n := range all {
		borrowed := *n
		borrowed.t = t
		same = append(same, &borrowed)
	}
	return same
}

// at returns node i, wrapping round at the end.
func (all nodes) at(i int) *node { return all[i%len(all)] }

func (all nodes) leader() (leader *node) {
	all[0].t.Helper()
	testutil.Eventually(all[0].t, "a node leads", func() bool {
		i := slices.IndexFunc(all, func(n *node) bool { return n.running() && n.leads() })
		if i >= 0 {
			leader = all[i]
		}
		return i >= 0
	})
	return leader
}

func (all nodes) followers() nodes {
	leader := all.leader()
	return slices.DeleteFunc(slices.Clone(all), func(n *node) bool { return n == leader })
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
