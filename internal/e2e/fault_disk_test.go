package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const stalledFsync = 10 * time.Minute

// delayFsyncs makes each fsync of n's present process take delay longer, until undo is called.
func (n *node) delayFsyncs(delay time.Duration) (undo func()) {
	output := new(logBuffer)
	strace := exec.Command("strace", "-f", "-o", os.DevNull, "-p", fmt.Sprint(n.process.Process.Pid),
		"-e", "trace=fsync,fdatasync", "-e", fmt.Sprint("inject=fsync,fdatasync:delay_enter=", delay.Microseconds()))
	strace.Stderr = output
	testutil.Must(n.t, strace.Start())
	undo = sync.OnceFunc(func() {
		// The kernel lets the traced threads go on. strace may have ended with the node.
		_ = strace.Process.Kill()
		_ = strace.Wait()
	})
	n.t.Cleanup(undo)
	testutil.Eventually(n.t, "strace reports", func() bool { return strings.Contains(output.String(), "\n") })
	if !strings.Contains(output.String(), "attached") {
		n.t.Fatalf("strace cannot trace %s, which may need root: %s", n.id, output)
	}
	return undo
}

// slowDisk replaces any earlier delay of n's fsyncs, since a process can have only one tracer.
func (r *round) slowDisk(n *node, delay time.Duration) {
	r.restoreDisk(n)
	r.slowDisks[n] = n.delayFsyncs(delay)
}

func (r *round) restoreDisk(n *node) {
	if undo := r.slowDisks[n]; undo != nil {
		undo()
	}
}

func (r *round) restoreDisks() {
	for n := range r.slowDisks {
		r.restoreDisk(n)
	}
}

// fillDisk makes every write to a file fail, by a limit on the size of files. The node is then restarted with room.
func fillDisk(r *round) {
	n := r.chosen()
	if output, err := exec.Command("prlimit", "--fsize=0", fmt.Sprint("--pid=", n.process.Process.Pid)).CombinedOutput(); err != nil {
		r.t.Fatalf("prlimit: %v: %s", err, output)
	}
	r.noteCutOff(n)
	r.holdFault(r.others(n))
	testutil.Eventually(r.t, n.id+" stops, or turns unhealthy", func() bool { return n.api(http.MethodGet, "sys/health", "").status != http.StatusOK })
	r.kill(n)
	n.start()
}

func stallLeaderDisk(r *round) {
	r.slowDisk(r.leader, stalledFsync)
	defer r.restoreDisk(r.leader)
	r.noteCutOff(r.leader)
	r.holdFault(r.followers)
	r.wantNewLeaderWithin(max(5*time.Second, r.condition.electionTime))
	testutil.Eventually(r.t, "the old leader reports its disk", func() bool {
		return strings.Contains(strings.Join(r.leader.health().Warnings, " "), "disk")
	})
}

// stallFollowerDisk, in its second form, lasts until the follower takes itself out of service.
func stallFollowerDisk(r *round) {
	r.slowDisk(r.follower, stalledFsync)
	defer r.restoreDisk(r.follower)
	r.noteCutOff(r.follower)
	r.holdFault(r.others(r.follower))
	if r.form == 1 {
		testutil.Eventually(r.t, r.follower.id+" turns unhealthy", func() bool {
			return r.follower.api(http.MethodGet, "sys/health", "").status == http.StatusServiceUnavailable
		})
		// The 10 s count from the first entry that it does not apply, and the node looks once a second at least.
		r.wantWithin("time until a stalled follower is unhealthy", time.Since(r.faultAt[r.follower]), 12*time.Second)
	}
}
