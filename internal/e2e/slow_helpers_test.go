//go:build external

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

// startBehindRelays starts a cluster whose links can be delayed. more is further lines of each cluster block.
func startBehindRelays(t *testing.T, size int, policy, more string) (nodes, *relay.Network) {
	links := relay.New(t)
	all := newCluster(t, size, policy)
	var peers []string
	for _, n := range all {
		peers = append(peers, links.Listen(n.id))
		links.Route(n.id, n.peerAddress)
	}
	for i, n := range all {
		n.writeClusterConfig(peers[i], peers, fmt.Sprintf("bootstrap_expect = %d\n%s", size, more))
	}
	all.start()
	return all, links
}

// delaySyncs makes each sync of the running node take delay longer, until the
// function that it returns is called.
func (n *node) delaySyncs(delay time.Duration) (stop func()) {
	strace := exec.Command("strace", append(delayFlags(delay), "-p", strconv.Itoa(n.process.Process.Pid))...)
	output := new(logBuffer)
	strace.Stderr = output
	testutil.Must(n.t, strace.Start())
	stop = sync.OnceFunc(func() {
		_ = strace.Process.Kill() // it has exited if the node has
		_ = strace.Wait()
	})
	n.t.Cleanup(stop)
	testutil.Eventually(n.t, "strace attaches to "+n.id, func() bool { return strings.Contains(output.String(), "attached") })
	return stop
}

// startWithSlowSyncs is like delaySyncs from the node's start. That way strace stops it at no other call.
func (n *node) startWithSlowSyncs(delay time.Duration) {
	server := n.command("server", "-config="+filepath.Join(n.dir, "config"))
	strace := exec.Command("strace", slices.Concat([]string{"-D", "--seccomp-bpf"}, delayFlags(delay), server.Args)...)
	strace.Env = server.Env
	n.startCommand(strace)
}

func delayFlags(delay time.Duration) []string {
	return []string{"-f", "-o", os.DevNull, "-e", "trace=fsync,fdatasync", "-e", fmt.Sprintf("inject=fsync,fdatasync:delay_enter=%d", delay.Microseconds())}
}

// limitToCores puts the running node into a cgroup with that much CPU in each 100 ms.
// The function that it returns gives the share of those periods in which the node ran out.
func (n *node) limitToCores(cores float64) (throttled func() float64) {
	quota := strconv.Itoa(int(cores * 100_000))
	root := "/sys/fs/cgroup"
	quotaFile := "cpu.max"
	weightFile := "cpu.weight"
	if _, err := os.Stat("/sys/fs/cgroup/cpu/cpu.cfs_quota_us"); err == nil {
		root = "/sys/fs/cgroup/cpu"
		quotaFile = "cpu.cfs_quota_us"
		weightFile = "cpu.shares"
	}
	group, err := os.MkdirTemp(root, "authd-test-")
	testutil.Must(n.t, err)
	n.t.Cleanup(func() {
		n.kill()
		testutil.Must(n.t, os.Remove(group))
	})
	testutil.Must(n.t, os.WriteFile(filepath.Join(group, quotaFile), []byte(quota), 0o600))
	// A high weight makes sure that the node gets its quota on a busy machine.
	testutil.Must(n.t, os.WriteFile(filepath.Join(group, weightFile), []byte("10000"), 0o600))
	testutil.Must(n.t, os.WriteFile(filepath.Join(group, "cgroup.procs"), []byte(strconv.Itoa(n.process.Process.Pid)), 0o600))
	return func() float64 {
		fields := strings.Fields(fileText(filepath.Join(group, "cpu.stat")))
		count := func(name string) float64 {
			value, err := strconv.ParseFloat(fields[slices.Index(fields, name)+1], 64)
			testutil.Must(n.t, err)
			return value
		}
		return count("nr_throttled") / count("nr_periods")
	}
}

// raftView is what a node's sys/health says of the cluster.
type raftView struct {
	Term     uint64   `json:"term"`
	LeaderID string   `json:"leader_id"`
	Warnings []string `json:"warnings"`
}

func (n *node) raftView() (view raftView) {
	_ = json.Unmarshal([]byte(n.api(http.MethodGet, "sys/health", "").body), &view) // no answer means no leader
	return view
}

func (all nodes) otherThan(n *node) nodes {
	return slices.DeleteFunc(slices.Clone(all), func(other *node) bool { return other == n })
}

// awaitSuccessor waits until one of the nodes leads and has committed a write, and logs how long each took.
func (all nodes) awaitSuccessor(t *testing.T, since time.Time, oldTerm uint64) {
	leader := all.leader()
	elected := time.Since(since)
	testutil.Eventually(t, "the new leader takes a write", func() bool {
		return leader.api(http.MethodPut, "sys/users/probe", "{}").status/100 == 2
	})
	t.Logf("a new leader after %s and %d terms; the first write after %s",
		elected.Round(time.Millisecond), leader.raftView().Term-oldTerm, time.Since(since).Round(time.Millisecond))
}
