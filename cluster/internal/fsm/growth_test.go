package fsm

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestALargeStateIsNotRewrittenForALittleLog(t *testing.T) {
	const maxEntries, maxBytes = 4, 1 << 20
	m := newMachine(t)
	for i := range 300 {
		appendIn(m, 1, putUser(t, fmt.Sprint("user-", i), 1, 0))
	}
	snapshot, err := m.Snapshot()
	testutil.Must(t, err)
	testutil.Must(t, snapshot.Persist(&raft.DiscardSnapshotSink{}))
	size := len(encode(t, m))
	entries := 0
	for ; !m.NeedsSnapshot(maxEntries, maxBytes) && entries < size; entries++ {
		appendIn(m, 1, Entry{Kind: Mark, Term: 1})
	}
	if grown := entries * (entryHeaderSize + entryOverhead); grown < size || grown > 2*size {
		t.Errorf("a snapshot of %d bytes is due again after %d entries", size, entries)
	}
}

type levelRecorder struct {
	Accounts
	level feature.Level
}

func (r *levelRecorder) SetLevel(level feature.Level) { r.level = level }

func TestTheAccountsLearnTheClustersLevel(t *testing.T) {
	applied := &levelRecorder{Accounts: newAccounts(t)}
	m := New(applied, func(*policy.View) {}, nil)
	appendIn(m, 1, RaiseLevelEntry(1, feature.Current))
	restored := &levelRecorder{Accounts: newAccounts(t)}
	testutil.Must(t, New(restored, func(*policy.View) {}, nil).Restore(io.NopCloser(bytes.NewReader(encode(t, m)))))
	if applied.level != feature.Current || restored.level != feature.Current {
		t.Errorf("the level is %d from the log and %d from a snapshot", applied.level, restored.level)
	}
}
