package fsm

import (
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestReplayedEntriesAreNotAppliedAgain(t *testing.T) {
	var logs []*raft.Log
	for i, name := range []string{"a", "b", "c"} {
		logs = append(logs, &raft.Log{Index: uint64(i + 1), Term: 1, Data: putUser(t, name, 1, 0).Encode()})
	}
	m := newMachine(t)
	testutil.Must(t, m.Replay(logs[0]))
	testutil.Must(t, m.Replay(logs[1]))
	m.Apply(logs[0])
	wantUsers(t, m, "a", "b")
	if _, err := m.Snapshot(); err == nil || m.NeedsSnapshot(1, 1) || m.Position().Index != 2 {
		t.Errorf("ahead of Raft, the machine is at %d and would take a snapshot", m.Position().Index)
	}
	m.ApplyBatch(logs[1:])
	wantUsers(t, m, "a", "b", "c")
	_, err := m.Snapshot()
	testutil.Must(t, err)
}
