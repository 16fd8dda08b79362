package store

import (
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/authd-proxy/authd/internal/testutil"
)

var rounds = flag.Int("rounds", 40, "how many transactions TestSoundDatabase makes with each writer")

// A rule of pages.go that bbolt does not always keep would refuse a sound node. So
// grow and cut a tree of three levels, as this release does and as the first did.
func TestSoundDatabaseIsNeverTakenForDamaged(t *testing.T) {
	firstPath := filepath.Join(t.TempDir(), databaseFile)
	first, err := raftboltdb.New(raftboltdb.Options{Path: firstPath, NoSync: true})
	testutil.Must(t, err)
	t.Cleanup(func() { _ = first.Close() })
	current := mustOpen(t, t.TempDir()).database
	current.bolt.NoSync = true
	for path, logs := range map[string]raft.LogStore{current.path: current, firstPath: first} {
		file, err := os.Open(path)
		testutil.Must(t, err)
		t.Cleanup(func() { _ = file.Close() })
		random := rand.New(rand.NewPCG(5, 6))
		for round := range *rounds {
			changeLog(t, random, logs)
			info, err := file.Stat()
			testutil.Must(t, err)
			if _, _, err := walkDatabase(file, info.Size(), func(string, []byte, []byte) error { return nil }); err != nil {
				t.Fatalf("%T, round %d: %v", logs, round, err)
			}
		}
	}
}

// changeLog appends to a log, or deletes its start, its end or all of it.
func changeLog(t *testing.T, random *rand.Rand, logs raft.LogStore) {
	first, err := logs.FirstIndex()
	testutil.Must(t, err)
	last, err := logs.LastIndex()
	testutil.Must(t, err)
	at := first + random.Uint64N(last-first+1)
	switch choice := random.IntN(20); {
	case choice < 3:
		err = logs.DeleteRange(first, at)
	case choice < 6:
		err = logs.DeleteRange(at, last)
	case choice == 6:
		err = logs.DeleteRange(first, last)
	default:
		entries := make([]*raft.Log, 1+random.IntN(1<<random.IntN(12)))
		for i := range entries {
			entries[i] = &raft.Log{Index: last + 1 + uint64(i), Data: make([]byte, random.IntN(1<<random.IntN(14)))}
		}
		err = logs.StoreLogs(entries)
	}
	testutil.Must(t, err)
}
