package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/authd-proxy/authd/internal/testutil"
)

var flips = flag.Int("flips", 150, "how many bits of each large file TestFlippedBit tries, of each kind")

func storeSnapshot(t *testing.T, snapshots raft.SnapshotStore, index uint64, state []byte) {
	t.Helper()
	_, transport := raft.NewInmemTransport("")
	sink, err := snapshots.Create(raft.SnapshotVersionMax, index, 2, voters("n1", "n2", "n3"), 1, transport)
	testutil.Must(t, err)
	_, err = sink.Write(state)
	testutil.Must(t, errors.Join(err, sink.Close()))
}

// fill stores a vote, a snapshot, and entries on both sides of it, of which some overflow a page. It leaves free pages.
func fill(t *testing.T, s *Store) {
	t.Helper()
	var entries []*raft.Log
	for index := uint64(1); index <= 90; index++ {
		entry := command(index)
		entry.Data = append(entry.Data, bytes.Repeat([]byte("."), int(index%30*index%30*10))...)
		if index%40 == 0 {
			entry.Data = bytes.Repeat(entry.Data, 60)
		}
		entries = append(entries, entry)
	}
	testutil.Must(t, errors.Join(s.SetClusterID("old"), s.Stable.SetUint64([]byte(termKey), 2), s.Logs.StoreLogs(entries)))
	storeSnapshot(t, s.Snapshots, 30, []byte("the secret state"))
	testutil.Must(t, errors.Join(s.Logs.DeleteRange(1, 20), s.Logs.DeleteRange(86, 90)))
	testutil.Must(t, errors.Join(s.Stable.SetUint64([]byte("LastVoteTerm"), 2), s.Stable.Set([]byte("LastVoteCand"), []byte("n2"))))
}

// dump returns all that Raft can read from a store.
func dump(t *testing.T, s *Store) string {
	t.Helper()
	var text strings.Builder
	for _, key := range []string{clusterIDKey, termKey, "LastVoteTerm", "LastVoteCand"} {
		value, err := s.Stable.Get([]byte(key))
		fmt.Fprintf(&text, "%s %x %v\n", key, value, err)
	}
	first, err := s.Logs.FirstIndex()
	testutil.Must(t, err)
	last, err := s.Logs.LastIndex()
	testutil.Must(t, err)
	for index := first; index <= last; index++ {
		var entry raft.Log
		err := s.Logs.GetLog(index, &entry)
		fmt.Fprintln(&text, entry.Index, entry.Term, entry.Type, string(entry.Data), err)
	}
	listed, err := s.Snapshots.List()
	testutil.Must(t, err)
	for _, meta := range listed {
		meta, reader, err := s.Snapshots.Open(meta.ID)
		testutil.Must(t, err)
		state, err := io.ReadAll(reader)
		testutil.Must(t, errors.Join(err, reader.Close()))
		fmt.Fprintln(&text, meta.Version, meta.Index, meta.Term, meta.Configuration, meta.ConfigurationIndex, meta.Size, string(state))
	}
	return text.String()
}

// bitsToFlip returns every bit of a small file. Of raft.db it returns the whole meta
// records and page counts, and samples of the starts of pages, of the values, and of the rest.
func bitsToFlip(random *rand.Rand, data []byte) (bits []int) {
	span := func(from, size int) {
		for bit := range size * 8 {
			bits = append(bits, from*8+bit)
		}
	}
	pageSize := os.Getpagesize()
	if len(data) < pageSize {
		span(0, len(data))
		return bits
	}
	pages := (len(bytes.TrimRight(data, "\x00")) + pageSize - 1) / pageSize
	span(pageHeaderSize, metaSize)
	span(pageSize+pageHeaderSize, metaSize)
	for page := range pages {
		span(page*pageSize+10, 1)
	}
	for range *flips {
		page := random.IntN(pages) * pageSize * 8
		bits = append(bits, page+random.IntN(64*8), page+random.IntN(pageSize*8))
	}
	for page := range pages {
		if bytes.Contains(data[page*pageSize:][:pageSize], []byte("LastVoteCand")) {
			for range *flips * 2 {
				bits = append(bits, page*pageSize*8+random.IntN(360*8))
			}
		}
	}
	return bits
}

// overwrite changes a file in place, which is much quicker than replacing it.
func overwrite(t *testing.T, path string, data []byte) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	testutil.Must(t, err)
	_, err = file.Write(data)
	testutil.Must(t, errors.Join(err, file.Truncate(int64(len(data))), file.Close()))
}

func TestFlippedBitIsRefusedOrChangesNothing(t *testing.T) {
	for _, c := range []struct{ name, key string }{{"clear", ""}, {"encrypted", keyA}} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			s := openWithKeys(t, dir, c.key)
			fill(t, s)
			want := dump(t, s)
			testutil.Must(t, s.Close())
			files := readFiles(t, dir)
			random := rand.New(rand.NewPCG(1, 2))
			for _, path := range slices.Sorted(maps.Keys(files)) {
				data := []byte(files[path])
				bits := bitsToFlip(random, data)
				refused := 0
				for _, bit := range bits {
					data[bit/8] ^= 1 << (bit % 8)
					overwrite(t, path, data)
					if isRefusedOrSame(t, keyOptions(t, dir, c.key), want, fmt.Sprintf("bit %d of %s", bit, path)) {
						refused++
					} else {
						for path, data := range files {
							overwrite(t, path, []byte(data))
						}
					}
					data[bit/8] ^= 1 << (bit % 8)
				}
				overwrite(t, path, data)
				t.Logf("%s: %d of %d flips were refused", filepath.Base(path), refused, len(bits))
			}
		})
	}
}

// isRefusedOrSame requires a directory to be refused as damaged, or to hold want, also after a write and a restart.
func isRefusedOrSame(t *testing.T, options Options, want, damage string) (refused bool) {
	t.Helper()
	s, err := Open(options)
	if err != nil {
		if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "Move the directory aside") {
			t.Fatalf("%s: %v", damage, err)
		}
		return true
	}
	// Open has written, so this also finds damage that only a write brings out.
	testutil.Must(t, s.Close())
	s, err = Open(options)
	if err != nil {
		t.Fatalf("%s: the second start: %v", damage, err)
	}
	if dump(t, s) != want {
		t.Fatalf("%s changed the data", damage)
	}
	testutil.Must(t, s.Close())
	return false
}

func readModes(t *testing.T, dir string) map[string]fs.FileMode {
	modes := map[string]fs.FileMode{}
	testutil.Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			modes[path] = info.Mode()
		}
		return err
	}))
	return modes
}

func TestRefusalChangesNothing(t *testing.T) {
	for _, pattern := range []string{"raft.db", "node.json", "snapshots/2-2-*/state.bin", "snapshots/2-2-*/meta.json"} {
		dir := newUsedDir(t)
		testutil.Must(t, errors.Join(os.Chmod(dir, 0o755), os.Mkdir(filepath.Join(dir, "snapshots", "2-4-1.tmp"), 0o700)))
		paths, err := filepath.Glob(filepath.Join(dir, pattern))
		testutil.Must(t, err)
		data, err := os.ReadFile(paths[0])
		testutil.Must(t, err)
		overwrite(t, paths[0], append(bytes.ReplaceAll(data[:len(data)-2], []byte("command-4"), []byte("command-5")), "!!"...))
		files := readFiles(t, dir)
		modes := readModes(t, dir)
		_ = wantRefused(t, dir, "n1", "nothing was changed")
		if !maps.Equal(readFiles(t, dir), files) || !maps.Equal(readModes(t, dir), modes) {
			t.Errorf("with %s damaged, the data directory was changed", pattern)
		}
	}
}

// A crash in a transaction leaves any of its pages written, and the meta pages as they were.
func TestCrashInATransactionIsNotDamage(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, databaseFile)
	s := mustOpen(t, dir)
	random := rand.New(rand.NewPCG(3, 4))
	pageSize := os.Getpagesize()
	first := uint64(1)
	next := uint64(1)
	for range 120 {
		before := readFiles(t, dir)
		want := dump(t, s)
		switch held := next - first; {
		case held > 0 && random.IntN(5) == 0:
			next -= 1 + random.Uint64N(held)
			testutil.Must(t, s.Logs.DeleteRange(next, next+held))
		case held > 1 && random.IntN(5) == 0:
			first += 1 + random.Uint64N(held-1)
			storeSnapshot(t, s.Snapshots, first-1, nil)
			before = readFiles(t, dir)
			want = dump(t, s)
			testutil.Must(t, s.Logs.DeleteRange(0, first-1))
		default:
			var entries []*raft.Log
			for range 1 + random.IntN(30) {
				entries = append(entries, &raft.Log{Index: next, Term: 2, Data: make([]byte, random.IntN(1<<random.IntN(14)))})
				next++
			}
			testutil.Must(t, s.Logs.StoreLogs(entries))
		}
		crashed := t.TempDir()
		testutil.Must(t, os.CopyFS(crashed, os.DirFS(dir)))
		torn := []byte(readFiles(t, dir)[path])
		for at := 0; at < len(before[path]); at += 512 {
			if at < 2*pageSize || random.IntN(2) == 0 {
				copy(torn[at:at+512], before[path][at:])
			}
		}
		overwrite(t, filepath.Join(crashed, databaseFile), torn)
		after := mustOpen(t, crashed)
		if dump(t, after) != want {
			t.Fatal("the data is not what the last whole transaction left")
		}
		testutil.Must(t, after.Close())
	}
}

func TestCrashInTheFirstStartIsNotDamage(t *testing.T) {
	for _, size := range []int{0, 100, os.Getpagesize(), 4 * os.Getpagesize()} {
		dir := t.TempDir()
		testutil.Must(t, os.WriteFile(filepath.Join(dir, databaseFile), make([]byte, size), 0o600))
		testutil.Must(t, mustOpen(t, dir).SetClusterID("new"))
	}
}

func TestHalfRemovedOlderSnapshotIsNotDamage(t *testing.T) {
	dir := newUsedDir(t)
	older := filepath.Join(dir, snapshotsDir, "2-1-99")
	testutil.Must(t, os.Mkdir(older, 0o700))
	wantCommands(t, mustOpen(t, dir), 3, 4)
	if _, err := os.Stat(older); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the older snapshot is still there: %v", err)
	}
}

// firstReleaseLog checks and adds checksums as the first release does.
type firstReleaseLog struct{ raft.LogStore }

func (l firstReleaseLog) StoreLogs(entries []*raft.Log) error {
	for _, entry := range entries {
		entry.Extensions = entryChecksum(entry)
	}
	return l.LogStore.StoreLogs(entries)
}

func (l firstReleaseLog) GetLog(index uint64, entry *raft.Log) error {
	err := l.LogStore.GetLog(index, entry)
	if err == nil && !bytes.Equal(entry.Extensions, entryChecksum(entry)) {
		return errors.New("checksum mismatch")
	}
	return err
}

func TestLibrariesOfTheFirstReleaseShareTheDirectory(t *testing.T) {
	dir := t.TempDir()
	s := mustOpen(t, dir)
	fill(t, s)
	want := dump(t, s)
	testutil.Must(t, s.Close())

	bolt, err := raftboltdb.New(raftboltdb.Options{Path: filepath.Join(dir, databaseFile), MsgpackUseNewTimeFormat: true})
	testutil.Must(t, err)
	snapshots, err := raft.NewFileSnapshotStore(dir, 1, io.Discard)
	testutil.Must(t, err)
	old := &Store{Logs: firstReleaseLog{bolt}, Stable: bolt, Snapshots: snapshots}
	if dump(t, old) != want {
		t.Error("the first release reads other data")
	}
	testutil.Must(t, errors.Join(bolt.SetUint64([]byte(termKey), 3), bolt.Set([]byte("LastVoteCand"), []byte("n3"))))
	testutil.Must(t, errors.Join(old.Logs.StoreLogs([]*raft.Log{command(86)}), bolt.DeleteRange(1, 50)))
	storeSnapshot(t, snapshots, 60, []byte("a later state"))
	want = dump(t, old)
	testutil.Must(t, bolt.Close())

	s = mustOpen(t, dir)
	if dump(t, s) != want {
		t.Error("this release reads other data")
	}
	testutil.Must(t, s.Close())

	// From the first start on, what the first release wrote has checksums too.
	for path, data := range readFiles(t, dir) {
		if changed := strings.ReplaceAll(data, "n3", "n7"); changed != data {
			overwrite(t, path, []byte(changed))
			_ = wantRefused(t, dir, "n1", "fails its checksum")
			overwrite(t, path, []byte(data))
		}
	}
}
