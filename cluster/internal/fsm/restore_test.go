package fsm

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// restoreEntries returns the entries that restore, in term 1, a backup of several chunks with the user alice.
func restoreEntries(t *testing.T) []Entry {
	source := newMachine(t)
	appendIn(source, 1, putUser(t, "alice", 1, 0))
	list := &policy.List{Name: "large"}
	for i := range 3 * chunkSize / 100 {
		list.Entries = append(list.Entries, fmt.Sprintf("%0100d", i))
	}
	body, err := policy.EncodeCommand(policy.Command{Changes: []policy.Change{policy.Put(list)}})
	testutil.Must(t, err)
	appendIn(source, 1, Entry{Kind: Policy, Term: 1, Body: body})
	backup := encode(t, source)
	return append(slices.Collect(RestoreChunks(1, backup)), RestoreCommitEntry(1, backup))
}

func machineWithBob(t *testing.T) *Machine {
	m := newMachine(t)
	appendIn(m, 1, RaiseLevelEntry(1, feature.Current))
	appendIn(m, 1, putUser(t, "bob", 1, 0))
	return m
}

func TestOnlyTheLastEntryOfARestoreChangesTheState(t *testing.T) {
	entries := restoreEntries(t)
	m := machineWithBob(t)
	for _, e := range entries[:len(entries)-1] {
		appendIn(m, 1, e)
		wantUsers(t, m, "bob")
		if _, err := m.Snapshot(); !errors.Is(err, errRestoreInProgress) || m.NeedsSnapshot(1, 1) {
			t.Fatalf("a snapshot could be taken between two chunks: %v", err)
		}
	}
	outcome := appendIn(m, 1, entries[len(entries)-1])
	testutil.Must(t, outcome.Err)
	wantUsers(t, m, "alice")
	testutil.Equal(t, "the policy's index", m.Position().PolicyIndex, outcome.Index)
	testutil.Equal(t, "the level", policy.LevelOf(m.View().State), feature.Current)
	testutil.Equal(t, "whether a snapshot is due", m.NeedsSnapshot(1, 1), true)
}

func TestAnUnfinishedRestoreLeavesNothing(t *testing.T) {
	entries := restoreEntries(t)
	for name, interrupt := range map[string]func(*Machine){
		"a new leader": func(m *Machine) { appendIn(m, 2, Entry{Kind: Mark, Term: 2}) },
		"an abort":     func(m *Machine) { appendIn(m, 1, AbortRestoreEntry(1)) },
		"a lost chunk": func(m *Machine) { appendIn(m, 1, entries[2]) },
	} {
		t.Run(name, func(t *testing.T) {
			m := machineWithBob(t)
			appendIn(m, 1, entries[0])
			interrupt(m)
			_, err := m.Snapshot()
			testutil.Must(t, err)
			if outcome := appendIn(m, m.Position().Term, entries[len(entries)-1]); outcome.Err == nil {
				t.Error("the restore was committed")
			}
			wantUsers(t, m, "bob")
		})
	}
}
