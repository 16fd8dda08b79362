package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota/internal/wire"
)

// eachReset runs test for a reset of one key and for one of all, on a bucket that is committed as empty.
func eachReset(t *testing.T, test func(c *cluster, reset wire.Message)) {
	for name, flags := range map[string]wire.Flags{"one key": 0, "all keys": wire.All} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, slow(10))
			c.a.sends(askFor(10))
			c.a.isAdmittedLeaving(0)
			c.wait(50 * ms)
			c.commit()
			test(c, with(flags, message(wire.Reset, 77, 0)))
		})
	}
}

func TestAResetIsReportedAfterItsCommitAndEveryNode(t *testing.T) {
	eachReset(t, func(c *cluster, reset wire.Message) {
		c.a.sends(reset)
		c.commit()
		c.b.receivesNothing()
		c.commit()
		for _, n := range []*node{c.a, c.b} {
			got := n.read().Take()
			if len(got) != 2 || got[0].Kind != wire.Forget || got[1].Kind != wire.Reset {
				c.t.Fatalf("node %s received %+v", n.name, got)
			}
			c.a.receivesNothing()
			n.sends(wire.Message{Kind: wire.Report, ID: got[1].ID})
		}
		c.a.receives(wire.Message{Kind: wire.Report, ID: 77})
		c.hasRemaining(c.leader, 10)
		c.hasRemaining(c.follower, 10)
	})
}

func TestAResetOnALeaderThatIsCutOffLeavesNoTrace(t *testing.T) {
	eachReset(t, func(c *cluster, reset wire.Message) {
		c.a.sends(reset)
		c.wait(50 * ms)
		appended := c.cut()
		c.failOver()
		c.failOver()
		c.hasRemaining(c.leader, 0)
		// Raft commits what a node had appended if it leads again before its log is overwritten.
		c.apply(appended)
		c.hasRemaining(c.leader, 0)
		c.hasRemaining(c.follower, 0)
	})
}

func TestAResetWhoseCommitIsLostLeavesNoTrace(t *testing.T) {
	eachReset(t, func(c *cluster, reset wire.Message) {
		c.a.sends(reset)
		c.commit()
		c.cut()
		c.failOver()
		c.failOver()
		c.hasRemaining(c.leader, 0)
	})
}

func TestAResetIsDroppedOnceItsCallerHasGivenUp(t *testing.T) {
	eachReset(t, func(c *cluster, reset wire.Message) {
		c.a.sends(reset)
		c.failCommit()
		c.wait(3 * time.Second)
		c.commit()
		if checkpoint := c.leader.Checkpoint(c.now); checkpoint != nil {
			c.finishCommit(checkpoint)
		}
		c.hasRemaining(c.leader, 0)
		c.hasRemaining(c.follower, 0)
	})
}

func TestSpendingDuringAResetsCommitCannotUndoIt(t *testing.T) {
	eachReset(t, func(c *cluster, reset wire.Message) {
		c.a.sends(reset)
		c.commit()
		checkpoint := c.cut()
		c.b.sends(message(wire.Spend, 1, 3))
		c.finishCommit(checkpoint)
		c.leader.Follow()
		c.hasRemaining(c.leader, 10)
		c.hasRemaining(c.follower, 10)
	})
}
