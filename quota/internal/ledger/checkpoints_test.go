package ledger_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota/internal/wire"
)

func TestALeaderThatCannotCommitStopsDecidingWithItsLease(t *testing.T) {
	c := newCluster(t, fast())
	c.wait(490 * ms)
	c.a.sends(askFor(1))
	c.a.isAdmittedLeaving(999)
	c.failCommit()
	c.wait(10 * ms)
	c.a.sends(askFor(1))
	c.b.isGranted(0)
	c.wait(50 * ms)
	c.failCommit()
	c.a.receivesNothing()
	c.wait(50 * ms)
	c.commit()
	c.a.isAdmittedLeaving(999)
}

func TestTheLeaseCountsFromTheStartOfTheCheckpoint(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(1))
	c.a.isAdmittedLeaving(9)
	c.wait(50 * ms)
	checkpoint := c.cut()
	c.wait(300 * ms)
	c.finishCommit(checkpoint)
	c.wait(190 * ms)
	c.a.sends(askFor(1))
	c.a.isAdmittedLeaving(8)
	c.wait(10 * ms)
	c.a.sends(askFor(1))
	c.a.receivesNothing()
}

func TestACommitSlowerThanTheLeaseDecidesOnlyThoseWhoWaitedForIt(t *testing.T) {
	c := newCluster(t, slow(10))
	c.wait(500 * ms)
	c.a.sends(askFor(1))
	checkpoint := c.cut()
	c.wait(600 * ms)
	c.finishCommit(checkpoint)
	c.a.isAdmittedLeaving(9)
	c.b.sends(askFor(1))
	c.b.receivesNothing()
}

func TestAWelcomeWaitsForACommit(t *testing.T) {
	c := newCluster(t, slow(10))
	c.wait(10 * ms)
	c.a = c.connect("a")
	c.failCommit()
	c.a.receivesNothing()
	c.wait(50 * ms)
	c.commit()
	c.a.receives(welcome)
}

func TestAStrictVerdictWaitsForItsCommit(t *testing.T) {
	c := newCluster(t, strict(slow(10)))
	c.a.sends(askFor(3))
	c.failCommit()
	c.a.receivesNothing()
	c.wait(50 * ms)
	c.commit()
	c.a.isAdmittedLeaving(7)
	c.hasRemaining(c.follower, 7)
}

func TestChangesAreCommittedEvery50ms(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(3))
	c.wait(40 * ms)
	if c.leader.CheckpointDue() {
		t.Error("a checkpoint is due after 40 ms")
	}
	c.wait(10 * ms)
	c.hasRemaining(c.follower, 10)
	c.commit()
	c.hasRemaining(c.follower, 7)
	c.hasRemaining(c.leader, 7)
}

func TestALaterLeadersCheckpointClosesTheLedgerAndUndoesItsChanges(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(3))
	c.wait(50 * ms)
	c.cut()
	c.b.sends(askFor(2))
	c.hasRemaining(c.leader, 5)

	c.follower.Lead(c.term+1, c.now)
	c.follower.Yield(c.now)
	c.apply(c.follower.Checkpoint(c.now))
	if term := c.leader.Term(); term != 0 {
		t.Errorf("the deposed ledger is still open in term %d", term)
	}
	c.hasRemaining(c.leader, 10)
	c.a.sends(askFor(1))
	c.a.receivesNothing()
}

func TestASnapshotLeavesOutWhatIsNotCommitted(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(3))
	c.wait(50 * ms)
	c.commit()
	c.b.sends(askFor(2))
	var saved bytes.Buffer
	if _, err := c.leader.Snapshot().WriteTo(&saved); err != nil {
		t.Fatal(err)
	}
	c.hasRemaining(c.leader, 5)
	restoration := c.follower.BeginRestore()
	if err := restoration.Load(&saved, c.now); err != nil {
		t.Fatal(err)
	}
	c.follower.Restore(restoration)
	c.hasRemaining(c.follower, 7)
}

func TestAYieldEndsAlthoughNodesReconnectDuringEachSlowCommit(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(1))
	c.wait(50 * ms)
	earlier := c.cut()
	c.a.sends(wire.Message{Kind: wire.Ask, ID: 1, N: 1, Items: askFor(2).Items})
	c.leader.Yield(c.now)
	c.wait(time.Second)
	c.finishCommit(earlier)
	if c.leader.Yielded() {
		t.Error("the ledger has yielded with a charge uncommitted")
	}
	flush := c.cut()
	c.wait(time.Second)
	c.connect("b")
	c.finishCommit(flush)
	if !c.leader.Yielded() {
		t.Error("the ledger has not yielded")
	}
	c.hasRemaining(c.follower, 7)
}

func TestAYieldEndsAlthoughCommitsAreSlow(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(1))
	c.a.isAdmittedLeaving(9)
	c.leader.Yield(c.now)
	checkpoint := c.leader.Checkpoint(c.now)
	// The commit takes so long that the lease is due for renewal when it ends.
	c.now = c.now.Add(300 * ms)
	if err := c.leader.Apply(checkpoint, c.now); err != nil {
		t.Fatal(err)
	}
	c.leader.Committed(c.leader.Term(), true, c.now)
	if c.leader.Checkpoint(c.now) != nil || !c.leader.Yielded() {
		t.Error("the ledger began another checkpoint, so a step-down never finds it at rest")
	}
}
