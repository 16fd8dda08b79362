//go:build external

package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// TestOperationsDiskWrites logs what a node writes under steady loads, and checks the bounds at one request a second.
func TestOperationsDiskWrites(t *testing.T) {
	const span = 35 * time.Second
	b := startBackend(t)
	var loads sync.WaitGroup
	for name, load := range map[string]struct {
		quota     string
		perSecond int
		maxGB     float64
	}{
		"fast":         {"rate = 100", 1, 1},
		"daily":        {"rate = 1000000\nperiod = \"day\"", 1, 5},
		"strict":       {"rate = 1000000\nperiod = \"day\"\nconsistency = \"strict\"", 1, 5},
		"daily, busy":  {"rate = 100000\nperiod = \"day\"", 50, 0},
		"strict, busy": {"rate = 100000\nperiod = \"day\"\nconsistency = \"strict\"", 50, 0},
	} {
		all := newCluster(t, 3, b.openRoute()+"quota \"rate-limit\" \"q\" {\n"+load.quota+"\n}")
		n := all[2]
		fsyncs := startCountingFsyncs(n)
		all[:2].start()
		n.awaitReady()
		leader := all.leader()
		loads.Go(func() {
			fsyncsBefore := fsyncs()
			before := [2]float64{bytesWritten(n), bytesWritten(leader)}
			sent := sendSteadily(t, n, load.perSecond, span)
			perSecond := max(bytesWritten(n)-before[0], bytesWritten(leader)-before[1]) / span.Seconds()
			gigabytes := perSecond * 86400 / 1e9
			t.Logf("%s, %.1f requests/s: %.1f kB/s, %.2f GB a day, %.2f fsyncs/s", name, float64(sent)/span.Seconds(), perSecond/1e3, gigabytes, float64(fsyncs()-fsyncsBefore)/span.Seconds())
			if load.maxGB > 0 && gigabytes > load.maxGB {
				t.Errorf("%s: %.2f GB a day, want under %v", name, gigabytes, load.maxGB)
			}
		})
	}
	loads.Wait()
}

// sendSteadily sends one request at a time, so on a slow disk it sends fewer than perSecond.
func sendSteadily(t *testing.T, n *node, perSecond int, span time.Duration) (sent int) {
	ticks := time.Tick(time.Second / time.Duration(perSecond))
	for end := time.After(span); ; {
		select {
		case <-end:
			return sent
		case <-ticks:
			sent++
			wantStatus(t, http.StatusOK, n.get("/"))
		}
	}
}

var writeBytes = regexp.MustCompile(`\nwrite_bytes: (\d+)`)

func bytesWritten(n *node) float64 {
	count, _ := strconv.ParseFloat(writeBytes.FindStringSubmatch(fileText(fmt.Sprintf("/proc/%d/io", n.process.Process.Pid)))[1], 64)
	return count
}

// startCountingFsyncs starts n under strace, and returns a function that counts its fsyncs so far.
func startCountingFsyncs(n *node) func() int {
	path := filepath.Join(n.dir, "fsyncs")
	server := authd("server", "-config="+filepath.Join(n.dir, "config"))
	// With -D the node keeps the process id, and strace ends with it.
	traced := exec.Command("strace", append([]string{"-D", "-f", "--seccomp-bpf", "-qq", "-e", "trace=fsync,fdatasync", "-o", path}, server.Args...)...)
	traced.Env = server.Env
	n.startCommand(traced)
	return func() int { return strings.Count(fileText(path), "sync(") }
}
