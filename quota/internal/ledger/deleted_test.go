package ledger_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/ledger"
)

// afterDeletion returns a cluster whose quota of 1,000 was deleted when 700 were used, of which no checkpoint had 300 yet.
func afterDeletion(t *testing.T, level feature.Level) *cluster {
	c := newCluster(t, rate(1000, 100_000*time.Hour))
	c.leader.SetLevel(level)
	c.follower.SetLevel(level)
	c.a.sends(askFor(400))
	c.wait(100 * ms)
	c.commit()
	c.a.sends(askFor(300))
	c.install(2)
	c.wait(100 * ms)
	c.commit()
	testutil.Equal(t, "the keys in use", c.leader.Stats(c.now).Keys, 0)
	return c
}

func (c *cluster) rollBack(others ...*ledger.Ledger) {
	again := *c.quota
	again.Revision = 3
	c.quota = &again
	for _, l := range append(others, c.leader, c.follower) {
		l.SetQuotas(quota.NewSet([]*quota.Definition{c.quota}, quota.Exemptions{}), 3, c.now)
	}
}

// restored returns a new ledger that has loaded the follower's snapshot.
func (c *cluster) restored(t *testing.T) *ledger.Ledger {
	var snapshot bytes.Buffer
	_, err := c.follower.Snapshot().WriteTo(&snapshot)
	testutil.Must(t, err)
	l := ledger.New(100, 7)
	l.SetLevel(feature.Current)
	restoration := l.BeginRestore()
	testutil.Must(t, restoration.Load(&snapshot, c.now))
	l.Restore(restoration)
	return l
}

func TestAQuotaThatComesBackHasWhatWasUsed(t *testing.T) {
	c := afterDeletion(t, feature.Current)
	restarted := c.restored(t)
	c.rollBack(restarted)
	for _, l := range []*ledger.Ledger{c.leader, c.follower, restarted} {
		c.hasRemaining(l, 300)
	}
}

func TestADeletedQuotasBucketsAreKeptForADay(t *testing.T) {
	for passed, remaining := range map[time.Duration]int64{23 * time.Hour: 300, 25 * time.Hour: 1000} {
		c := afterDeletion(t, feature.Current)
		c.now = c.now.Add(passed)
		c.leader.Tick(c.now)
		c.follower.Tick(c.now)
		c.rollBack()
		c.hasRemaining(c.leader, remaining)
		c.hasRemaining(c.follower, remaining)
	}
}

func TestAtTheFirstLevelADeletedQuotasBucketsGoAtOnce(t *testing.T) {
	c := afterDeletion(t, feature.First)
	c.rollBack()
	c.hasRemaining(c.leader, 1000)
}
