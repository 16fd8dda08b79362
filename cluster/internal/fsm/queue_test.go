package fsm

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// countingAccounts counts the checkpoints that it is given, and reads none.
type countingAccounts struct {
	Accounts
	checkpoints int
}

func (a *countingAccounts) ApplyCheckpoint([]byte) error {
	a.checkpoints++
	return nil
}

func TestCheckpointsAreAnsweredBeforeASlowWriteAndAppliedAfterIt(t *testing.T) {
	accounts := &countingAccounts{Accounts: newAccounts(t)}
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		m := New(accounts, func(view *policy.View) {
			if view.State.Len(policy.KindUser) > 0 {
				<-release
			}
		}, nil)
		q := NewQueue(m)
		deliver := func(index uint64, e Entry) *Promise {
			return q.Apply(&raft.Log{Index: index, Term: 2, Data: e.Encode()}).(*Promise)
		}
		write := deliver(1, putUser(t, "alice", 2, 0))
		testutil.Must(t, deliver(2, Entry{Kind: Checkpoint, Term: 2}).Await(t.Context()).Err)
		fenced := deliver(3, Entry{Kind: Checkpoint, Term: 1})
		snapshots := make(chan raft.FSMSnapshot)
		go func() {
			snapshot, _ := q.Snapshot() // a nil one fails the test
			snapshots <- snapshot
		}()
		synctest.Wait()
		testutil.Equal(t, "the checkpoints applied during the write", accounts.checkpoints, 0)
		testutil.Equal(t, "the index during the write", m.Position().Index, 0)

		close(release)
		testutil.Equal(t, "the snapshot's index", (<-snapshots).(raftSnapshot).snapshot.Position.Index, 3)
		testutil.Equal(t, "the objects changed", len(write.Await(t.Context()).Result.Changed), 1)
		testutil.Equal(t, "the checkpoints applied", accounts.checkpoints, 1)
		if err := fenced.Await(t.Context()).Err; !errors.Is(err, ErrFenced) {
			t.Errorf("a deposed leader's checkpoint gave %v", err)
		}
	})
}
