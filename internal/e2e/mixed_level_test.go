package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// newFeature is one use of a feature of level 2, as an API call and as HCL.
type newFeature struct {
	// name is what a refusal must mention.
	name       string
	path, body string
	hcl        string
}

var newFeatures = []newFeature{
	{
		"when_all_ejected", "backends/fragile", `{"urls": ["http://127.0.0.1:9"], "when_all_ejected": "refuse"}`,
		"backend \"fragile\" {\n  urls = [\"http://127.0.0.1:9\"]\n  when_all_ejected = \"refuse\"\n}",
	},
	{"path_case", "proxy/config", `{"path_case": "insensitive"}`, `proxy_config { path_case = "insensitive" }`},
	{
		"cors", "routes/shared", `{"match": {"path_prefix": "/shared/"}, "url": "http://127.0.0.1:9", "cors": {"origins": ["https://app.example.com"]}}`,
		`route "shared" {
  match { path_prefix = "/shared/" }
  url = "http://127.0.0.1:9"
  cors { origins = ["https://app.example.com"] }
}`,
	},
}

func TestMixedReleasesRefuseNewFeatures(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	newerBackup := filepath.Join(t.TempDir(), "newer.snap")
	startNode(t, `user "restored" {}`).cli("operator", "raft", "snapshot", "save", newerBackup)

	all := newCluster(t, 3, startBackend(t).openRoute())
	upgraded := all[0]
	for _, n := range all[1:] {
		n.program = *firstRelease
	}
	all.start()
	before := all[1].cli("export")
	for _, leader := range []*node{all[1], upgraded} {
		all.moveLeaderTo(leader)
		for _, f := range newFeatures {
			f.wantRefused(upgraded)
		}
		wantLevelRefusal(t, upgraded.api(http.MethodPut, "sys/storage/raft/snapshot", fileText(newerBackup)), "the snapshot's format")
		// The old release knows no levels, so it passes the snapshot on to the leader.
		wantStatus(t, http.StatusBadRequest, all[2].api(http.MethodPut, "sys/storage/raft/snapshot", fileText(newerBackup)))
		for _, n := range all {
			wantStatuses(t, []int{200, 404}, n.get("/"), n.api(http.MethodGet, "sys/users/restored", ""))
		}
		testutil.Equal(t, "the policy", all[1].cli("export"), before)
		all.wantLevel(1)
	}

	for _, n := range all[1:] {
		n.restartAs(*binary)
	}
	all.awaitLevel(2)
	for _, f := range newFeatures {
		all[1].write(http.MethodPut, f.path, f.body)
		wantContains(t, all[2].cli("export"), f.name)
	}
	all[2].cli("operator", "raft", "snapshot", "restore", newerBackup)
	wantStatus(t, http.StatusOK, upgraded.api(http.MethodGet, "sys/users/restored", ""))
}

// wantRefused tries each way to write f through n.
func (f newFeature) wantRefused(n *node) {
	wantLevelRefusal(n.t, n.api(http.MethodPut, "sys/"+f.path, f.body), f.name)

	n.writeConfig("new.hcl", f.hcl)
	file := filepath.Join(n.dir, "config", "new.hcl")
	wantLevelRefusal(n.t, n.api(http.MethodPut, "sys/reload", ""), f.name)
	for _, args := range [][]string{{"apply", file}, {"apply", "-dry-run", file}} {
		output, code := n.run(args...)
		if code == 0 {
			n.t.Errorf("authd %s succeeded", strings.Join(args, " "))
		}
		wantContains(n.t, output, f.name, "needs feature level 2", "n2 (level 1)", "n3 (level 1)")
	}
	testutil.Must(n.t, os.Remove(file))
	n.write(http.MethodPut, "reload", "")
}

func wantLevelRefusal(t testing.TB, answer reply, feature string) {
	t.Helper()
	wantStatus(t, http.StatusBadRequest, answer)
	wantContains(t, answer.body, feature, "needs feature level 2", "n2 (level 1)", "n3 (level 1)")
}

func TestMixedReleasesEndWhenTheLevelRises(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	policy := startBackend(t).openRoute()
	all := newCluster(t, 3, policy)
	for _, n := range all {
		n.program = *firstRelease
	}
	all.start()
	all[0].write(http.MethodPut, "users/kept", "{}")
	backup := filepath.Join(t.TempDir(), "before.snap")
	all[0].cli("operator", "raft", "snapshot", "save", backup)
	for _, n := range all {
		n.restartAs(*binary)
	}
	all.awaitLevel(2)

	tooOld := all.followers()[0]
	tooOld.stop()
	tooOld.program = *firstRelease
	tooOld.start()
	if tooOld.awaitExit() == 0 {
		t.Error("the old binary exited with 0 on upgraded data")
	}
	wantContains(t, tooOld.log.String(), "run a newer authd")
	tooOld.program = *binary
	nodes{tooOld}.start()
	wantStatus(t, http.StatusOK, tooOld.api(http.MethodGet, "sys/users/kept", ""))

	joiner := newNode(t, "n4")
	joiner.program = *firstRelease
	joiner.writeClusterConfig(joiner.peerAddress, []string{all[0].peerAddress}, "")
	joiner.start()
	joiner.awaitLog("upgrade authd on that node")
	wantStatus(t, http.StatusServiceUnavailable, joiner.get("/"))
	if slices.ContainsFunc(all[0].listPeers(), func(p listedPeer) bool { return p.ID == joiner.id }) {
		t.Error("the old node became a member")
	}

	// The way back is now a new cluster, and the backup from before the upgrade.
	wayBack := newNode(t, "solo")
	wayBack.program = *firstRelease
	nodes{wayBack}.start()
	wayBack.cli("operator", "raft", "snapshot", "restore", backup)
	wantStatuses(t, []int{200, 200}, wayBack.get("/"), wayBack.api(http.MethodGet, "sys/users/kept", ""))
}
