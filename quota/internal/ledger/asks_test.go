package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func TestAllNodesDrawOnOneBucket(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(7))
	c.a.isAdmittedLeaving(3)
	c.b.sends(askFor(5))
	if got := c.b.isRefused(); got.Remaining != 3 || got.Wait.Round(ms) != 2*time.Hour || got.Reset.Round(ms) != 7*time.Hour {
		t.Errorf("the refusal is %+v", got)
	}
	c.b.sends(askFor(11))
	c.b.isRefusedWith(wire.TooCostly | wire.NoCache)
	c.hasRemaining(c.leader, 3)
}

func TestAnAskTakesAllItsItemsOrNone(t *testing.T) {
	c := newCluster(t, slow(10))
	other := wire.Item{Ref: bucket.Ref{Quota: 1, Key: quota.Key{1}}, Revision: 1, Amount: 6}
	both := askFor(1)
	both.Items = append(both.Items, other)
	c.a.sends(both)
	c.a.isAdmittedLeaving(9)
	c.a.sends(both)
	if got := c.a.receivesOne(wire.Verdict); got.Flags != wire.Refused || got.Items[0].Flags != 0 || got.Items[1].Flags != wire.Refused {
		t.Errorf("the verdict is %+v", got)
	}
	c.hasRemaining(c.leader, 9)
}

func TestOnlyTheFirstRefusalStartsABlock(t *testing.T) {
	q := slow(1)
	q.BlockInterval = time.Minute
	c := newCluster(t, q)
	c.a.sends(askFor(1))
	c.a.isAdmittedLeaving(0)
	c.a.sends(askFor(1))
	c.a.isRefusedWith(wire.BlockStarted)
	c.wait(100 * ms)
	c.b.sends(askFor(1))
	if got := c.b.isRefused().BlockedFor; got != time.Minute-100*ms {
		t.Errorf("the block lasts for another %v", got)
	}
}

func TestAnAskWaitsForItsRevisionOfTheQuota(t *testing.T) {
	c := newCluster(t, slow(10))
	newer := askFor(50)
	newer.N = 2
	newer.Items[0].Revision = 2
	c.a.sends(newer)
	c.a.receivesNothing()
	c.quota = slow(100)
	c.quota.Revision = 2
	c.leader.SetQuotas(quota.NewSet([]*quota.Definition{c.quota}, quota.Exemptions{}), 2, c.now)
	c.a.isAdmittedLeaving(50)
}

func TestAResentAskIsChargedOnce(t *testing.T) {
	for name, beforeFailOver := range map[string]func(*cluster){
		"committed":     (*cluster).commit,
		"not committed": func(*cluster) {},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, slow(10))
			c.a.sends(askFor(3))
			c.wait(50 * ms)
			beforeFailOver(c)
			c.failOver()
			c.a.sends(with(wire.Resent, askFor(3)))
			c.a.isAdmittedLeaving(7)
		})
	}
}

func TestAWithdrawnAskIsRefundedOnceAndConfirmedAfterTheCommit(t *testing.T) {
	c := newCluster(t, slow(10))
	c.b.sends(askFor(4))
	c.b.isAdmittedLeaving(6)
	c.a.sends(askFor(3))
	c.a.isAdmittedLeaving(3)
	withdrawal := with(wire.Resent|wire.Withdrawn, askFor(3))
	c.a.sends(withdrawal, withdrawal)
	c.hasRemaining(c.leader, 6)
	c.a.receives(message(wire.Forget, 0, 0))
	c.b.receives(message(wire.Forget, 0, 0))
	c.wait(50 * ms)
	c.commit()
	confirmed := wire.Message{Kind: wire.Verdict, Flags: wire.Withdrawn}
	c.a.receives(confirmed, confirmed)
}

func TestASpendIsSettledByItsCommitAndChargedOnce(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(message(wire.Spend, 1, 14))
	c.wait(50 * ms)
	c.a.receivesNothing()
	c.commit()
	c.a.receives(wire.Message{Kind: wire.Settled, ID: 1})
	c.failOver()
	c.a.sends(message(wire.Spend, 1, 14))
	c.hasRemaining(c.leader, -4)
}
