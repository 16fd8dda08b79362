package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/testutil"
)

func options(t *testing.T, dir, nodeID string) Options {
	return Options{Dir: dir, NodeID: nodeID, Logger: hclog.NewNullLogger(), OnFailure: func(err error) {
		t.Errorf("the store failed: %v", err)
	}}
}

func mustOpen(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(options(t, dir, "n1"))
	testutil.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// wantRefused requires Open to fail with an error that names dir and contains text.
func wantRefused(t *testing.T, dir, nodeID, text string) error {
	t.Helper()
	s, err := Open(options(t, dir, nodeID))
	if err == nil {
		_ = s.Close()
	}
	if err == nil || !strings.Contains(err.Error(), text) || !strings.HasPrefix(err.Error(), "data_dir "+dir+": ") {
		t.Fatalf("got error %v, want one about %s with %q", err, dir, text)
	}
	return err
}

func voters(ids ...raft.ServerID) (members raft.Configuration) {
	for _, id := range ids {
		members.Servers = append(members.Servers, raft.Server{ID: id, Address: raft.ServerAddress(id)})
	}
	return members
}

func command(index uint64) *raft.Log {
	return &raft.Log{Index: index, Term: 2, Data: fmt.Appendf(nil, "command-%d", index)}
}

// newUsedDir returns the closed data directory of n1, in term 2 of the cluster
// "old" with n2 and n3. It has a snapshot at index 2, and entries 3 and 4.
func newUsedDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	s := mustOpen(t, dir)
	testutil.Must(t, s.SetClusterID("old"))
	testutil.Must(t, s.Stable.SetUint64([]byte(termKey), 2))
	_, transport := raft.NewInmemTransport("")
	sink, err := s.Snapshots.Create(raft.SnapshotVersionMax, 2, 2, voters("n1", "n2", "n3"), 1, transport)
	testutil.Must(t, err)
	_, err = sink.Write([]byte("state"))
	testutil.Must(t, errors.Join(err, sink.Close()))
	testutil.Must(t, s.Logs.StoreLogs([]*raft.Log{command(3), command(4)}))
	testutil.Must(t, s.Close())
	return dir
}

func wantCommands(t *testing.T, s *Store, indexes ...uint64) {
	t.Helper()
	for _, index := range indexes {
		var got raft.Log
		testutil.Must(t, s.Logs.GetLog(index, &got))
		if want := command(index); got.Term != want.Term || !bytes.Equal(got.Data, want.Data) || got.Extensions != nil {
			t.Errorf("got entry %+v, want %+v", got, want)
		}
	}
}

func wantClusterAndTerm(t *testing.T, s *Store, wantID string, wantTerm uint64) {
	t.Helper()
	id, err := s.ClusterID()
	testutil.Must(t, err)
	term, err := s.Stable.GetUint64([]byte(termKey))
	testutil.Must(t, err)
	if id != wantID || term != wantTerm {
		t.Errorf("got cluster %q in term %d, want %q in term %d", id, term, wantID, wantTerm)
	}
}

// readFiles returns the contents of every file under dir, by path.
func readFiles(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	testutil.Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		files[path] = string(data)
		return err
	}))
	return files
}

func TestOpenCreatesAPrivateDataDir(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "missing", "data")
	mustOpen(t, dir)
	for name, want := range map[string]fs.FileMode{".": 0o700, "snapshots": 0o700, "node.json": 0o600, "raft.db": 0o600} {
		wantMode(t, filepath.Join(dir, name), want)
	}
	if got, want := readFiles(t, dir)[filepath.Join(dir, "node.json")], `{"format":1,"node_id":"n1",`; !strings.HasPrefix(got, want) {
		t.Errorf("node.json holds %q, want it to start with %q", got, want)
	}
	if owner, err := Owner(dir); owner != "n1" || err != nil {
		t.Errorf("got owner %q, %v", owner, err)
	}
}

func TestOpenMakesAnExistingDataDirPrivate(t *testing.T) {
	dir := newUsedDir(t)
	snapshots := filepath.Join(dir, "snapshots")
	testutil.Must(t, errors.Join(os.Chmod(dir, 0o755), os.Chmod(snapshots, 0o755)))
	mustOpen(t, dir)
	wantMode(t, dir, 0o700)
	wantMode(t, snapshots, 0o700)
}

func wantMode(t *testing.T, path string, want fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	testutil.Must(t, err)
	if got := info.Mode().Perm(); got != want {
		t.Errorf("%s has mode %v, want %v", path, got, want)
	}
}

func TestReopenKeepsEverything(t *testing.T) {
	s := mustOpen(t, newUsedDir(t))
	wantClusterAndTerm(t, s, "old", 2)
	wantCommands(t, s, 3, 4)
	if snapshots, err := s.Snapshots.List(); err != nil || len(snapshots) != 1 || snapshots[0].Index != 2 {
		t.Errorf("got snapshots %+v, %v", snapshots, err)
	}
	if err := s.Logs.GetLog(5, new(raft.Log)); !errors.Is(err, raft.ErrLogNotFound) {
		t.Errorf("an entry past the end gave %v", err)
	}
}

func TestClusterIDCountsOnlyWithRaftState(t *testing.T) {
	s := mustOpen(t, t.TempDir())
	testutil.Must(t, s.SetClusterID("new"))
	if id, err := s.ClusterID(); id != "" || err != nil {
		t.Errorf("with no term and no log, got cluster %q, %v", id, err)
	}
	testutil.Must(t, s.Stable.SetUint64([]byte(termKey), 1))
	wantClusterAndTerm(t, s, "new", 1)
}

func TestDataDirIsLockedUntilClose(t *testing.T) {
	dir := t.TempDir()
	first := mustOpen(t, dir)
	_ = wantRefused(t, dir, "n1", "another process is using it")
	testutil.Must(t, first.Close())
	mustOpen(t, dir)
}

func TestOpenRefusesAnotherNodesDataDir(t *testing.T) {
	dir := newUsedDir(t)
	_ = wantRefused(t, dir, "n2", `the data directory belongs to node "n1", but node_id is "n2"`)
	wantCommands(t, mustOpen(t, dir), 3, 4)
}

func TestOpenRefusesANewerFormatAndChangesNothing(t *testing.T) {
	dir := newUsedDir(t)
	text, err := json.Marshal(newMetadata(3, "n1"))
	testutil.Must(t, err)
	testutil.Must(t, os.WriteFile(filepath.Join(dir, "node.json"), text, 0o600))
	before := readFiles(t, dir)
	if err := wantRefused(t, dir, "n1", "has format 3 and this authd reads up to 2"); errors.Is(err, ErrDamaged) {
		t.Errorf("a newer format was reported as damage: %v", err)
	}
	if !maps.Equal(readFiles(t, dir), before) {
		t.Error("the data directory was changed")
	}
}

func TestOpenRefusesDamage(t *testing.T) {
	replace := func(old, with string) func([]byte) []byte {
		return func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(old), []byte(with)) }
	}
	for _, c := range []struct {
		name, file string
		corrupt    func([]byte) []byte
		want       string
	}{
		{"metadata is not JSON", "node.json", replace("{", "["), "node.json is not what authd wrote"},
		{"metadata has no format", "node.json", replace(`"format":1,`, ""), "node.json is not what authd wrote"},
		{"empty database", "raft.db", func([]byte) []byte { return nil }, "raft.db is missing or empty"},
		{"overwritten database", "raft.db", func(data []byte) []byte { return bytes.Repeat([]byte{0xa5}, len(data)) }, "raft.db: invalid database"},
		{"zeroed pages", "raft.db", func(data []byte) []byte { clear(data[2*os.Getpagesize():]); return data }, "damaged: raft.db"},
		{"changed entry", "raft.db", replace("command-4", "command-5"), "entry 4 of raft.db: checksum mismatch"},
		{"changed snapshot", "snapshots/*/state.bin", replace("state", "stale"), "damaged: snapshot 2-2-"},
		{"snapshot metadata is not JSON", "snapshots/*/meta.json", replace("{", "["), "meta.json cannot be read"},
	} {
		t.Run(c.name, func(t *testing.T) {
			dir := newUsedDir(t)
			paths, err := fs.Glob(os.DirFS(dir), c.file)
			testutil.Must(t, err)
			path := filepath.Join(dir, paths[0])
			data, err := os.ReadFile(path)
			testutil.Must(t, err)
			testutil.Must(t, os.WriteFile(path, c.corrupt(data), 0o600))
			if err := wantRefused(t, dir, "n1", c.want); !errors.Is(err, ErrDamaged) {
				t.Errorf("%v is not ErrDamaged", err)
			}
		})
	}
}

func TestOpenDoesNotRecreateAMissingDatabase(t *testing.T) {
	dir := newUsedDir(t)
	path := filepath.Join(dir, "raft.db")
	testutil.Must(t, os.Remove(path))
	_ = wantRefused(t, dir, "n1", "raft.db is missing or empty")
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("raft.db was created: %v", err)
	}
}

func TestOpenRemovesAnUnfinishedSnapshot(t *testing.T) {
	dir := newUsedDir(t)
	unfinished := filepath.Join(dir, "snapshots", "2-4-1.tmp")
	testutil.Must(t, os.Mkdir(unfinished, 0o700))
	mustOpen(t, dir)
	if _, err := os.Stat(unfinished); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the unfinished snapshot is still there: %v", err)
	}
}

func TestFailedWriteIsReportedAndStopsLaterWrites(t *testing.T) {
	var reported []error
	opts := options(t, t.TempDir(), "n1")
	opts.OnFailure = func(err error) { reported = append(reported, err) }
	s, err := Open(opts)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })

	first := s.Stable.Set(nil, []byte("value")) // bbolt refuses an empty key, and stays usable
	if first == nil || len(reported) != 1 || !errors.Is(reported[0], first) {
		t.Fatalf("the write gave %v, and OnFailure got %v", first, reported)
	}
	if err := s.Logs.StoreLog(command(1)); err == nil || !strings.Contains(err.Error(), first.Error()) {
		t.Errorf("a later entry gave %v, want %v", err, first)
	}
	if err := s.Stable.SetUint64([]byte(termKey), 7); err != nil {
		t.Errorf("storing the term gave %v, on which Raft would panic", err)
	}
	if used, err := raft.HasExistingState(s.Logs, s.Stable, s.Snapshots); used || err != nil {
		t.Errorf("the entry or the term was stored: %v, %v", used, err)
	}
}

func TestRecoverKeepsTheLogAndLeavesOneVoter(t *testing.T) {
	dir := newUsedDir(t)
	s := mustOpen(t, dir)
	before, err := s.Recover("n1", "new")
	if err != nil || !slices.Equal(before, voters("n1", "n2", "n3").Servers) {
		t.Fatalf("got members %v, %v; want those of the snapshot", before, err)
	}
	testutil.Must(t, s.Close())

	s = mustOpen(t, dir)
	wantClusterAndTerm(t, s, "new", 3)
	wantCommands(t, s, 3, 4)
	var added raft.Log
	testutil.Must(t, s.Logs.GetLog(5, &added))
	if added.Term != 3 || added.Type != raft.LogConfiguration || !slices.Equal(raft.DecodeConfiguration(added.Data).Servers, voters("n1").Servers) {
		t.Errorf("got entry %+v, want n1 as the only voter in term 3", added)
	}
}

func TestRecoverReturnsTheLatestMembers(t *testing.T) {
	s := mustOpen(t, newUsedDir(t))
	latest := voters("n1", "n4")
	testutil.Must(t, s.Logs.StoreLog(&raft.Log{Index: 5, Term: 2, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(latest)}))
	if before, err := s.Recover("n1", "new"); err != nil || !slices.Equal(before, latest.Servers) {
		t.Errorf("got members %v, %v; want %v", before, err, latest.Servers)
	}
}

func TestRecoverRefusesAnEmptyNode(t *testing.T) {
	if _, err := mustOpen(t, t.TempDir()).Recover("n1", "new"); err == nil || !strings.Contains(err.Error(), "holds no copy") {
		t.Errorf("got %v", err)
	}
}
