//go:build external

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/diskspace"
	"github.com/authd-proxy/authd/internal/testutil"
)

// mountDataDir makes the node's data directory a volume of this size, until the test ends.
func (n *node) mountDataDir(size string) {
	testutil.Must(n.t, os.MkdirAll(n.dataDir(), 0o700))
	testutil.Must(n.t, syscall.Mount("tmpfs", n.dataDir(), "tmpfs", 0, "size="+size))
	n.t.Cleanup(func() {
		n.kill()
		testutil.Must(n.t, syscall.Unmount(n.dataDir(), syscall.MNT_DETACH))
	})
}

// sendMany makes count calls, many at a time, and requires each to get the status want.
// It repeats one that gets 503, as during an election that a busy machine causes.
func sendMany(t *testing.T, count, want int, call func(i int) reply) {
	const callers = 20
	var calling sync.WaitGroup
	for caller := range callers {
		calling.Go(func() {
			for i := caller; i < count && !t.Failed(); i += callers {
				r := call(i)
				for deadline := time.Now().Add(time.Minute); r.status == http.StatusServiceUnavailable && time.Now().Before(deadline); {
					r = call(i)
				}
				if r.status != want {
					t.Errorf("call %d of %d got %v", i, count, r)
				}
			}
		})
	}
	calling.Wait()
	if t.Failed() {
		t.FailNow()
	}
}

func TestOperationsFollowerWithNoRoomForASnapshot(t *testing.T) {
	all, links := newRelayedCluster(t, "")
	small := all[2]
	small.mountDataDir("2m")
	all.start()
	links.Isolate(small.id)
	others := all[:2]
	// A leader keeps its log for a follower that it has heard from lately. The next one has not.
	others.leader().cli("operator", "step-down")
	others.leader()
	filler := fmt.Sprintf(`{"custom_metadata": {"filler": %q}}`, strings.Repeat("x", 8000))
	for round := 0; len(others[0].snapshotNames()) == 0 || len(others[1].snapshotNames()) == 0; round++ {
		sendMany(t, 200, http.StatusOK, func(i int) reply {
			return others[0].api(http.MethodPut, fmt.Sprintf("sys/namespaces/ns%d-%d", round, i), filler)
		})
	}
	others[0].write(http.MethodPut, "users/late", "{}")
	wantStatus(t, 200, small.api(http.MethodGet, "sys/health", ""))

	links.Heal()
	testutil.Eventually(t, "the node says why it is unhealthy", func() bool {
		r := small.api(http.MethodGet, "sys/health", "")
		return r.status == http.StatusServiceUnavailable && strings.Contains(r.body, "cannot store the leader's snapshot") && strings.Contains(r.body, "no space left")
	})
	testutil.Eventually(t, "the node keeps nothing of its attempts", func() bool {
		left, err := os.ReadDir(filepath.Join(small.dataDir(), "snapshots"))
		return err == nil && len(left) == 0
	})

	testutil.Must(t, syscall.Mount("tmpfs", small.dataDir(), "tmpfs", syscall.MS_REMOUNT, "size=100m"))
	small.awaitReady()
	testutil.Eventually(t, "the node has caught up", func() bool { return small.api(http.MethodGet, "sys/users/late?stale=true", "").status == 200 })
}

func TestOperationsAuditSpoolLeavesRoomForRaft(t *testing.T) {
	all := newCluster(t, 3, fmt.Sprintf("audit \"http\" \"siem\" {\nurl = \"http://%s\"\non_full = \"drop\"\n}\nuser \"someone\" {}", freeAddress(t)))
	for _, n := range all {
		n.mountDataDir("20m")
	}
	all.start()
	path := "/" + strings.Repeat("x", 1000)
	for _, n := range all {
		for !strings.Contains(n.log.String(), "audit spool full") {
			// Each failed login is an entry.
			sendMany(t, 500, http.StatusUnauthorized, func(int) reply {
				return n.get(path+"?"+path, "Authorization", "Bearer wrong", "User-Agent", path)
			})
		}
	}
	sendMany(t, 3000, http.StatusNoContent, func(i int) reply {
		return all.at(i).api(http.MethodPut, fmt.Sprint("sys/users/u", i), "{}")
	})
	for _, n := range all {
		wantStatuses(t, []int{200, 200}, n.api(http.MethodGet, "sys/health", ""), n.api(http.MethodGet, "sys/users/u2999", ""))
		wantContains(t, n.log.String(), "audit spool full; dropping entries")
		free, err := diskspace.Free(n.dataDir())
		testutil.Must(t, err)
		t.Logf("%s has %d KiB free", n.id, free>>10)
	}
}

func TestOperationsDataDirOfAnotherOwner(t *testing.T) {
	const user = 65532
	for _, mode := range []fs.FileMode{fs.ModeSetgid | 0o775, 0o777} {
		n := newNode(t, "solo")
		n.writeConfig("policy.hcl", strings.Replace(policyWithSecrets, "../audit.log", "/dev/null", 1))
		program := filepath.Join(n.dir, "authd")
		testutil.Must(t, os.WriteFile(program, []byte(fileText(*binary)), 0o755))
		testutil.Must(t, filepath.WalkDir(filepath.Dir(n.dir), func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, os.Chmod(path, 0o755))
		}))
		testutil.Must(t, errors.Join(os.Mkdir(n.dataDir(), 0o700), os.Chown(n.dataDir(), 0, user), os.Chmod(n.dataDir(), mode)))
		for range 2 {
			server := authd("server", "-config="+filepath.Join(n.dir, "config"))
			server.Path = program
			server.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: user, Gid: user}}
			n.startCommand(server)
			n.awaitReady()
			n.write(http.MethodPut, "users/alice", "{}")
			n.stop()
			n.wantPrivateFilesThenShareThem()
		}
	}
}

// wantPrivateFilesThenShareThem afterwards gives the group access, as Kubernetes does when it mounts a volume.
func (n *node) wantPrivateFilesThenShareThem() {
	entries, err := os.ReadDir(n.dataDir())
	testutil.Must(n.t, err)
	testutil.Equal(n.t, "the files and directories", len(entries), 5)
	for _, entry := range entries {
		info, err := entry.Info()
		testutil.Must(n.t, err)
		if info.Mode().Perm()&0o077 != 0 {
			n.t.Errorf("%s has mode %v", entry.Name(), info.Mode())
		}
		testutil.Must(n.t, os.Chmod(filepath.Join(n.dataDir(), entry.Name()), info.Mode()|0o060))
	}
}
