package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// install has both ledgers apply a version of the quotas.
func (c *cluster) install(version uint64, quotas ...*quota.Definition) {
	for _, l := range []*ledger.Ledger{c.leader, c.follower} {
		l.SetQuotas(quota.NewSet(quotas, quota.Exemptions{}), version, c.now)
	}
}

// rewriteTo replaces the cluster's quota with its next revision.
func (c *cluster) rewriteTo(d *quota.Definition) {
	d.Revision = c.quota.Revision + 1
	c.quota = d
	c.install(d.Revision, d)
}

func daily(n int64) *quota.Definition {
	d := rate(n, 0)
	d.Period = quota.Day
	return d
}

func TestALowerLimitCountsNoUnusedTokenOfAGrant(t *testing.T) {
	const granted = 500
	rolling := func(n int64) *quota.Definition { return rate(n, 24*time.Hour) }
	for name, test := range map[string]struct {
		limit      func(int64) *quota.Definition
		used, left int64
	}{
		"rolling, over the new limit":  {rolling, 1500, 0},
		"rolling, under the new limit": {rolling, 10, 90},
		"daily, over the new limit":    {daily, 1500, -1400},
		"daily, under the new limit":   {daily, 10, 90},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, test.limit(1e9))
			c.a.sends(askFor(test.used))
			c.b.sends(wire.Message{Kind: wire.Want, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: granted}}})
			id := c.b.receivesOne(wire.Grant).ID
			c.rewriteTo(test.limit(100))
			c.b.receives(message(wire.Recall, id, 0), with(wire.All, message(wire.Forget, 0, 0)))
			c.b.sends(message(wire.Return, id, granted))
			c.hasRemaining(c.leader, test.left)
		})
	}
}

func TestAGrantThatHadRefilledBeforeARewriteReturnsNothing(t *testing.T) {
	c := newCluster(t, fast())
	id := c.b.isGranted(50)
	c.wait(60 * ms)
	c.rewriteTo(slow(100))
	c.a.sends(askFor(40))
	c.b.sends(message(wire.Return, id, 50))
	c.hasRemaining(c.leader, 60)
}

// regroup gives the cluster's quota a new ID, as a change of group_by does. The nodes go on with the old.
func (c *cluster) regroup() {
	next := *c.quota
	next.ID = 2
	next.Revision = 2
	next.GroupBy = quota.ByNothing
	c.install(2, &next)
}

func TestANodeThatLacksAChangeOfGroupByIsStillLimited(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(7))
	c.a.isAdmittedLeaving(3)
	c.regroup()
	c.b.sends(askFor(3))
	c.b.isAdmittedLeaving(0)
	c.b.sends(askFor(1))
	c.b.isRefused()

	c.failOver()
	c.b.sends(askFor(10))
	c.b.isAdmittedLeaving(0)
	c.b.sends(askFor(1))
	c.b.isRefused()

	c.wait(5 * time.Second)
	if keys := c.leader.Stats(c.now).Keys; keys != 0 {
		t.Errorf("%d buckets of the old grouping are left", keys)
	}
}

func TestANodeThatLacksAChangeOfGroupByGetsNoSlotBeyondTheLimit(t *testing.T) {
	c := newCluster(t, &quota.Definition{ID: 1, Revision: 1, Measure: quota.Slots, Max: 1})
	c.regroup()
	c.b.sends(message(wire.Acquire, 1, 0))
	c.b.receivesOne(wire.Slot)
	c.b.sends(message(wire.Acquire, 2, 0))
	c.b.receivesOne(wire.Poll)
}

func TestADeletedQuotaLimitsNobody(t *testing.T) {
	c := newCluster(t, slow(10))
	c.a.sends(askFor(10))
	c.a.isAdmittedLeaving(0)
	c.install(2)
	c.b.sends(askFor(1))
	c.b.isAdmittedLeaving(0)
}
