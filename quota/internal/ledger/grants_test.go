package ledger_test

import (
	"math"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// fast returns a quota that refills 100 tokens in a grant's life.
func fast() *quota.Definition { return rate(1000, time.Second) }

// isGranted sends a Want for far too much, checks the size of the answer, and returns the grant's ID.
func (n *node) isGranted(tokens int64) uint64 {
	n.t.Helper()
	n.sends(wire.Message{Kind: wire.Want, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: 1e6}}})
	got := n.receivesOne(wire.Grant)
	if got.First().Amount != tokens || (got.ID == 0) != (tokens == 0) {
		n.t.Fatalf("the grant is %+v, want %d tokens", got, tokens)
	}
	return got.ID
}

func TestOpenGrantsHoldAtMostWhatRefillsInTheirLife(t *testing.T) {
	c := newCluster(t, fast())
	id := c.a.isGranted(50)
	c.a.isGranted(50)
	c.b.isGranted(0)
	c.hasRemaining(c.leader, 900)
	c.a.sends(message(wire.Return, id, 20), message(wire.Return, id, 20))
	c.hasRemaining(c.leader, 920)
	c.a.isGranted(50)
}

func TestAGrantLeavesRoomForAnotherNode(t *testing.T) {
	c := newCluster(t, fast())
	c.a.isGranted(50)
	c.b.isGranted(25)
	c.a.isGranted(13)
}

func TestAGrantTakesAtMostAQuarterOfWhatIsLeft(t *testing.T) {
	c := newCluster(t, fast())
	c.a.sends(askFor(960))
	c.a.isAdmittedLeaving(40)
	c.a.isGranted(10)
}

func TestSlowAndStrictQuotasMakeNoGrants(t *testing.T) {
	for _, q := range []*quota.Definition{slow(1000), strict(fast())} {
		newCluster(t, q).a.isGranted(0)
	}
}

func TestAShortBucketRecallsItsGrantsBeforeItAnswers(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.a.sends(askFor(980))
	c.b.receives(message(wire.Recall, id, 0))
	c.a.receivesNothing()
	c.b.isGranted(0)
	c.b.sends(message(wire.Return, id, 40))
	c.a.isAdmittedLeaving(10)
}

func TestARecallThatBringsTooLittleEndsInARefusal(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.a.sends(askFor(980))
	c.b.sends(message(wire.Return, id, 29))
	c.a.isRefused()
}

func TestAnUnansweredRecallIsAwaitedUntilTheGrantHasExpired(t *testing.T) {
	q := fast()
	q.BlockInterval = time.Minute
	c := newCluster(t, q)
	c.a.sends(askFor(500))
	c.a.isAdmittedLeaving(500)
	id := c.b.isGranted(50)
	c.a.sends(askFor(1000))
	c.wait(90 * ms)
	c.b.receives(message(wire.Recall, id, 0))
	c.a.receivesNothing()
	c.wait(10 * ms)
	if got := c.a.isRefusedWith(wire.NoCache); got.BlockedFor != 0 {
		t.Errorf("a block started while tokens may still come back: %+v", got)
	}
	c.b.sends(message(wire.Return, id, 50))
	c.hasRemaining(c.leader, 600)
}

func TestAReturnAfterASecondIsIgnored(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.wait(time.Second)
	c.a.sends(message(wire.Spend, 1, 100))
	c.b.sends(message(wire.Return, id, 50))
	c.hasRemaining(c.leader, 900)
}

func TestASpendThatLeavesLittleRecallsTheGrants(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.a.sends(message(wire.Spend, 1, 100))
	c.b.receivesNothing()
	c.a.sends(message(wire.Spend, 2, 200))
	c.b.receives(message(wire.Recall, id, 0))
}

func TestYieldRecallsTheGrantsAndCommitsEveryBucket(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.leader.Yield(c.now)
	c.b.receives(message(wire.Recall, id, 0))
	c.a.sends(askFor(1))
	c.commit()
	c.a.receivesNothing()
	if c.leader.Yielded() {
		t.Error("the ledger has yielded with a grant open")
	}
	c.b.sends(message(wire.Return, id, 20))
	c.commit()
	if !c.leader.Yielded() {
		t.Error("the ledger has not yielded")
	}
	c.hasRemaining(c.follower, 970)
}

func TestAProbeCountsGrantedTokensAsLeft(t *testing.T) {
	c := newCluster(t, fast())
	c.b.isGranted(50)
	c.a.sends(askFor(math.MaxInt64))
	if got := c.a.isRefusedWith(wire.TooCostly | wire.NoCache); got.Remaining != 1000 || got.Reset != 0 {
		t.Errorf("the answer is %+v", got)
	}
	c.b.receivesNothing()
	c.hasRemaining(c.leader, 950)
}
