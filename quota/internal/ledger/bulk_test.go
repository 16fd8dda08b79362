package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func TestOpenBulkGrantsHoldAtMostAQuarterOfTheLimit(t *testing.T) {
	c := newCluster(t, daily(1600))
	for _, tokens := range []int64{100, 100, 100, 50, 25, 13, 6, 3, 2, 1, 0} {
		c.a.isGranted(tokens)
	}
	c.hasRemaining(c.leader, 1200)
}

func TestWhichQuotasMakeNoBulkGrant(t *testing.T) {
	bytes := daily(1600)
	bytes.Measure = quota.BytesOut
	endingDay := daily(1600)
	// The test's clock starts at 08:00 UTC.
	endingDay.TimeZone = time.FixedZone("a second to midnight", 16*60*60-1)
	for name, q := range map[string]*quota.Definition{
		"small": daily(499), "strict": strict(daily(1600)), "bytes": bytes, "about to start a period": endingDay, "rolling and not stacked": slow(1600),
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, q)
			c.a.sends(message(wire.Spend, 1, 10))
			c.b.isGranted(0)
		})
	}
}

func TestARollingBucketMakesBulkGrantsOnlyIfItCannotFillMeanwhile(t *testing.T) {
	q := rate(1600, 160*time.Second)
	q.Stack = true
	c := newCluster(t, q)
	c.a.sends(askFor(10))
	c.b.isGranted(0)
	c.a.sends(askFor(1))
	c.b.isGranted(100)
}

func TestAShortBucketAwaitsALateBulkGrant(t *testing.T) {
	c := newCluster(t, daily(1600))
	id := c.b.isGranted(100)
	c.a.sends(askFor(1600))
	c.wait(400 * ms)
	c.a.receivesNothing()
	c.b.sends(message(wire.Return, id, 100))
	c.a.isAdmittedLeaving(0)
}

func TestUsageCountsNoUnusedTokenOfABulkGrant(t *testing.T) {
	c := newCluster(t, daily(1600))
	id := c.b.isGranted(100)
	c.a.sends(message(wire.Usage, 9, 0))
	c.b.receives(message(wire.Recall, id, 0))
	c.a.receivesNothing()
	c.b.sends(message(wire.Return, id, 70))
	if report := c.a.receivesOne(wire.Report); report.First().Remaining != 1570 {
		t.Errorf("the report is %+v", report)
	}
}

func TestUsageIsAnsweredThoughABulkGrantIsNeverReturned(t *testing.T) {
	c := newCluster(t, daily(1600))
	c.b.isGranted(100)
	c.a.sends(message(wire.Usage, 9, 0))
	c.wait(500 * ms)
	if report := c.a.receivesOne(wire.Report); report.First().Remaining != 1500 {
		t.Errorf("the report is %+v", report)
	}
}
