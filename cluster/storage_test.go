package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/cluster/internal/archive"
	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (m *member) save() []byte {
	m.t.Helper()
	var snapshot bytes.Buffer
	retryThroughElections(m.t, func() error { return m.SaveSnapshot(m.t.Context(), &snapshot) })
	return snapshot.Bytes()
}

func (m *member) restore(snapshot []byte) {
	m.t.Helper()
	retryThroughElections(m.t, func() error { return m.RestoreSnapshot(m.t.Context(), bytes.NewReader(snapshot)) })
}

func TestNodeThatIsFarBehindCatchesUpFromASnapshot(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	for _, m := range g.members {
		m.config.retention = retention{maxEntries: 8, maxBytes: 1 << 20, trailing: 2}
	}
	g.start()
	leader := g.leader()
	behind := g.follower()
	held := behind.raft.LastIndex()
	behind.crash()
	var users []string
	testutil.Eventually(t, "the log has lost what the node needs", func() bool {
		users = append(users, fmt.Sprintf("u%04d", len(users)))
		leader.put(users[len(users)-1])
		first, err := leader.store.Logs.FirstIndex()
		return err == nil && first > held+8
	})
	behind.start().awaitReady().wantUsers(users...)
	g.crash()
	g.start()
	behind.wantUsers(users...)
}

func TestSnapshotRestoresOnEveryNodeOfAnyCluster(t *testing.T) {
	t.Parallel()
	source := newStandalone(t).start().awaitReady()
	source.put("alice")
	snapshot := source.save()

	g := startGroup(t, 3)
	through := g.follower()
	through.put("bob")
	own := through.save()
	through.restore(snapshot)
	through.wantUsers("alice")
	through.put("carol")
	g.crash()
	g.start()
	for _, m := range g.members {
		m.wantUsers("alice", "carol")
		m.wantMembers("n1 n2 n3")
	}

	absent := g.follower()
	absent.crash()
	g.leader().restore(own)
	absent.start().awaitReady().wantUsers("bob")
}

func TestDamagedSnapshotReplacesNothing(t *testing.T) {
	t.Parallel()
	m := newStandalone(t).start().awaitReady()
	good := m.save()
	m.put("alice")
	state, err := archive.Read(bytes.NewReader(good))
	testutil.Must(t, err)
	repack := func(state []byte) []byte {
		var packed bytes.Buffer
		testutil.Must(t, archive.Write(&packed, 1, 1, state))
		return packed.Bytes()
	}
	flipped := slices.Clone(good)
	flipped[len(flipped)/2] ^= 1
	for name, snapshot := range map[string][]byte{
		"empty":           nil,
		"truncated":       good[:len(good)-4],
		"one bit wrong":   flipped,
		"not authd's":     repack([]byte("some other product's state")),
		"half of a state": repack(state[:len(state)/2]),
		"newer":           repack(bytes.Replace(state, append([]byte("state\n"), byte(feature.Current)), append([]byte("state\n"), byte(feature.Current+1)), 1)),
	} {
		if err := m.RestoreSnapshot(t.Context(), bytes.NewReader(snapshot)); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: got %v", name, err)
		}
		m.wantRead("alice")
	}
}

func TestRecoverFromALostQuorum(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	survivor := g.members[2]
	survivor.put("alice")
	_, err := Recover(survivor.config.DataDir)
	wantError(t, err, "another process is using it")
	_, err = Recover(t.TempDir())
	wantError(t, err, "holds no node")

	g.crash()
	dropped, err := Recover(survivor.config.DataDir)
	slices.Sort(dropped)
	if err != nil || !slices.Equal(dropped, []string{"n1", "n2"}) {
		t.Fatalf("dropped %v, %v", dropped, err)
	}
	survivor.start().awaitReady().put("bob")

	old := g.members[0]
	old.start().awaitLog("belong to different clusters")
	old.wipe()
	g.members[1].wipe()
	g.start()
	old.wantUsers("alice", "bob")
	old.wantMembers("n1 n2 n3")
}

func TestRecoveredNonVoterServesAndThenGivesUpItsVote(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	survivor := g.add()
	survivor.config.NonVoter = true
	survivor.start().awaitReady().put("alice")
	g.crash()
	_, err := Recover(survivor.config.DataDir)
	testutil.Must(t, err)
	survivor.start().awaitReady().put("bob")

	other := g.members[0]
	other.wipe()
	other.config.Peers = g.addresses()
	other.start().awaitReady().wantUsers("alice", "bob")
	testutil.Eventually(t, "the survivor has no vote", func() bool { return survivor.Status().Role == "non-voter" })
	other.wantMembers("n1 n2?")
}

func TestUnusableDataDirIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	m := newStandalone(t).start().awaitReady()
	m.put("in-the-snapshot")
	testutil.Must(t, m.raft.Snapshot().Error())
	m.put("in-the-log")
	m.stop()
	original := m.config.DataDir

	edit := func(pattern string, change func([]byte) []byte) func(string) {
		return func(dir string) {
			paths, _ := filepath.Glob(filepath.Join(dir, pattern))
			data, err := os.ReadFile(paths[0])
			testutil.Must(t, err)
			testutil.Must(t, os.WriteFile(paths[0], change(data), 0o600))
		}
	}
	replace := func(pattern, old, with string) func(string) {
		return edit(pattern, func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(old), []byte(with)) })
	}
	for _, c := range []struct {
		want  string
		spoil func(dir string)
	}{
		{"checksum mismatch", replace("raft.db", "in-the-log", "in-the-fog")},
		{"damaged", edit("raft.db", func(data []byte) []byte { return data[:3*os.Getpagesize()] })},
		{"damaged", edit("raft.db", func(data []byte) []byte { return bytes.Repeat([]byte{0xa5}, len(data)) })},
		{"damaged", edit("raft.db", func(data []byte) []byte { clear(data[2*os.Getpagesize():]); return data })},
		{"raft.db is missing", func(dir string) { testutil.Must(t, os.Remove(filepath.Join(dir, "raft.db"))) }},
		{"damaged: snapshot", replace("snapshots/*/state.bin", "in-the-snapshot", "in-the-slapshot")},
		{"meta.json", replace("snapshots/*/meta.json", "{", "[")},
		{"run a newer authd", replace("node.json", `"format":1`, `"format":2`)},
		{`belongs to node "n9"`, replace("node.json", "n1", "n9")},
	} {
		m.config.DataDir = t.TempDir()
		testutil.Must(t, os.CopyFS(m.config.DataDir, os.DirFS(original)))
		c.spoil(m.config.DataDir)
		wantError(t, m.open(), c.want)
	}

	m.config.DataDir = original
	m.start().awaitReady().wantUsers("in-the-log", "in-the-snapshot")
	second := newStandalone(t)
	second.config.DataDir = original
	wantError(t, second.open(), "another process is using it")
}

func TestNodeStopsAtAnEntryOfANewerFormat(t *testing.T) {
	t.Parallel()
	m := newStandalone(t).start().awaitReady()
	entry := fsm.Entry{Kind: fsm.Mark, Term: m.Status().Term}.Encode()
	entry[0] = byte(feature.Current + 1)
	m.raft.Apply(entry, startTimeout)
	wantError(t, m.awaitFailure(), "run a newer authd")
}
