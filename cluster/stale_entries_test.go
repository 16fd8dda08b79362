package cluster

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestEntriesBelowAnInstalledSnapshotAreNeverSentOn(t *testing.T) {
	t.Parallel()
	voters := startGroup(t, 3)
	lagging := voters.add()
	lagging.config.NonVoter = true
	voters.start()
	voters = voters.without(lagging)
	voters.leader().put("alice")
	lagging.wantRead("alice")
	lagging.crash()

	// A leader that is cut off appends a write that is never committed, and more than one batch of entries after it.
	// An attempt that fails to cut the leader off may commit its write, so only the last one's user is the ghost.
	var ghost string
	var deposed *member
	testutil.Eventually(t, "a leader is cut off with entries of its own", func() bool {
		voters.links.Heal()
		deposed = voters.leader()
		ghost += "g"
		write, err := policy.EncodeCommand(policy.Command{Changes: []policy.Change{putUser(ghost)}})
		testutil.Must(t, err)
		voters.links.Isolate(deposed.id())
		last := raft.Future(deposed.raft.Apply(fsm.Entry{Kind: fsm.Policy, Term: deposed.Status().Term, Body: write}.Encode(), callTimeout))
		for range 80 {
			last = deposed.appendMark()
		}
		return errors.Is(last.Error(), raft.ErrLeadershipLost)
	})
	deposed.crash()

	// The others go on until their logs no longer reach back, so it needs a snapshot.
	others := voters.without(deposed)
	testutil.Eventually(t, "the others have compacted their logs", func() bool {
		var last raft.Future
		leader := others.leader()
		for range 200 {
			last = leader.appendMark()
		}
		compacted := last.Error() == nil
		for _, m := range others.members {
			_ = m.raft.Snapshot().Error() // FirstIndex tells whether it worked
			first, err := m.store.Logs.FirstIndex()
			compacted = compacted && err == nil && first > 200
		}
		return compacted
	})
	others.crash() // or a message from before the compaction would repair the log
	voters.links.Heal()
	voters.start()
	testutil.Eventually(t, "the deposed leader leads again", func() bool {
		leader := voters.leader()
		if successor, _ := leader.members().find(deposed.id()); leader != deposed {
			_ = leader.raft.LeadershipTransferToServer(successor.ID, successor.Address).Error() // the next poll tells
		}
		return leader == deposed
	})

	var sawGhost atomic.Bool
	lagging.config.OnView = func(view *policy.View) {
		if policy.Get[*policy.User](view.State, ghost) != nil {
			sawGhost.Store(true)
		}
	}
	lagging.start().awaitReady()
	if sawGhost.Load() {
		t.Error("the lagging member enforced a write that was never committed")
	}
}

func TestAGapThatTheFirstReleaseLeftIsClosedAtStart(t *testing.T) {
	logs := raft.NewInmemStore()
	for _, index := range []uint64{1, 2, 3, 10, 11, 12} {
		testutil.Must(t, logs.StoreLog(&raft.Log{Index: index, Term: 2}))
	}
	testutil.Must(t, deleteUnconnectedEntries(logs, 11, 2, true))
	for index, want := range map[uint64]error{3: raft.ErrLogNotFound, 10: nil, 12: nil} {
		if err := logs.GetLog(index, new(raft.Log)); !errors.Is(err, want) {
			t.Errorf("entry %d: got %v, want %v", index, err, want)
		}
	}
}
