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
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// TestOperationsDiskWrites logs what a follower writes under steady loads, and checks the bounds at one request a second.
func TestOperationsDiskWrites(t *testing.T) {
	const span = 35 * time.Second
	b := startBackend(t)
	var loads sync.WaitGroup
	for name, load := range map[string]struct {
		quota     string
		perSecond int
		maxGB     float64
	}{
		"idle":         {"rate = 100", 0, 1},
		"fast":         {"rate = 100", 1, 1},
		"daily":        {"rate = 1000000\nperiod = \"day\"", 1, 5},
		"strict":       {"rate = 1000000\nperiod = \"day\"\nconsistency = \"strict\"", 1, 5},
		"fast, busy":   {"rate = 1000", 50, 0},
		"daily, busy":  {"rate = 100000\nperiod = \"day\"", 50, 0},
		"strict, busy": {"rate = 100000\nperiod = \"day\"\nconsistency = \"strict\"", 50, 0},
	} {
		all := startCluster(t, b.openRoute()+"quota \"rate-limit\" \"q\" {\n"+load.quota+"\n}")
		n := all.followers()[0]
		leader := all.leader()
		fsyncs := countFsyncs(t, n)
		loads.Go(func() {
			before := [2]float64{bytesWritten(n), bytesWritten(leader)}
			sendSteadily(t, n, load.perSecond, span)
			perSecond := max(bytesWritten(n)-before[0], bytesWritten(leader)-before[1]) / span.Seconds()
			gigabytes := perSecond * 86400 / 1e9
			t.Logf("%s, %d requests/s: %.1f kB/s, %.2f GB a day, %.2f fsyncs/s", name, load.perSecond, perSecond/1e3, gigabytes, float64(fsyncs())/span.Seconds())
			if load.maxGB > 0 && gigabytes > load.maxGB {
				t.Errorf("%s: %.2f GB a day, want under %v", name, gigabytes, load.maxGB)
			}
		})
	}
	loads.Wait()
}

func sendSteadily(t *testing.T, n *node, perSecond int, span time.Duration) {
	var ticks <-chan time.Time
	if perSecond > 0 {
		ticks = time.Tick(time.Second / time.Duration(perSecond))
	}
	for end := time.After(span); ; {
		select {
		case <-end:
			return
		case <-ticks:
			wantStatus(t, http.StatusOK, n.get("/"))
		}
	}
}

var writeBytes = regexp.MustCompile(`\nwrite_bytes: (\d+)`)

func bytesWritten(n *node) float64 {
	count, _ := strconv.ParseFloat(writeBytes.FindStringSubmatch(fileText(fmt.Sprintf("/proc/%d/io", n.process.Process.Pid)))[1], 64)
	return count
}

// countFsyncs traces n until the function that it returns is called.
func countFsyncs(t *testing.T, n *node) (stop func() int) {
	path := filepath.Join(n.dir, "fsyncs")
	strace := exec.Command("strace", "-f", "-qq", "-e", "trace=fsync,fdatasync", "-o", path, "-p", strconv.Itoa(n.process.Process.Pid))
	testutil.Must(t, strace.Start())
	return func() int {
		_ = strace.Process.Signal(syscall.SIGTERM)
		_ = strace.Wait() // it ends by the signal
		return strings.Count(fileText(path), "sync(")
	}
}
