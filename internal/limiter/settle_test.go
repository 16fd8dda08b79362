package limiter_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota"
)

func (c *cluster) setLevel(level feature.Level) {
	for _, node := range c.nodes {
		node.SetLevel(level)
	}
}

// inEveryMode runs test on a quota of each consistency, at each feature level.
func inEveryMode(t *testing.T, define func() *quota.Definition, test func(t *testing.T, c *cluster, q *quota.Definition)) {
	t.Parallel()
	for _, level := range []feature.Level{feature.First, feature.Current} {
		for consistency, name := range []string{"cluster", "strict", "node"} {
			q := define()
			q.Consistency = quota.Consistency(consistency)
			t.Run(fmt.Sprintf("%s at level %d", name, level), func(t *testing.T) {
				onThreeNodes(t, func(t *testing.T, c *cluster) {
					c.setLevel(level)
					test(t, c, q)
				}, q)
			})
		}
	}
}

// reserve has node 1 pay an estimate for client 0.
func (c *cluster) reserve(q *quota.Definition, estimate int64) *quota.Reservation {
	c.tb.Helper()
	owed := charges(client(0), estimate, q)
	owed[0].Terms = quota.Estimate
	if got := c.admit(1, owed); got.Outcome != quota.Admitted {
		c.tb.Fatalf("an estimate of %d got %+v", estimate, got)
	}
	return new(owed[0].Reservation())
}

func (c *cluster) settle(r *quota.Reservation, cost int64) {
	c.nodes[1].Settle(r, cost)
	synctest.Wait()
}

// drain takes every token that node 1 can get, and returns how many that was.
func (c *cluster) drain(q *quota.Definition) (taken int) {
	for c.admit(1, charges(client(0), 1, q)).Outcome == quota.Admitted {
		taken++
	}
	return taken
}

func (c *cluster) holds(q *quota.Definition, want int) {
	c.tb.Helper()
	if got := c.drain(q); got != want {
		c.tb.Fatalf("the bucket held %d tokens, want %d", got, want)
	}
}

func twoHundredAtOneASecond() *quota.Definition { return rate(200, 200*time.Second) }

func TestARefundNeverReturnsWhatHasRefilled(t *testing.T) {
	define := func() *quota.Definition { return rate(200, 2*time.Second) }
	inEveryMode(t, define, func(t *testing.T, c *cluster, q *quota.Definition) {
		reservations := []*quota.Reservation{c.reserve(q, 100), c.reserve(q, 100)}
		for range 6 {
			time.Sleep(time.Second)
			reservations = append(reservations, c.reserve(q, 100))
		}
		passed := 0
		for _, r := range reservations {
			c.settle(r, 1)
			passed += c.drain(q)
		}
		// Had each paid 1 from the start, the bucket would hold 199.
		if passed < 198 || passed > 199 {
			t.Errorf("%d tokens passed at once, want 198 or 199", passed)
		}
	})
}

func TestARefundIsWholeWhileTheBucketStaysLow(t *testing.T) {
	inEveryMode(t, twoHundredAtOneASecond, func(_ *testing.T, c *cluster, q *quota.Definition) {
		c.reserve(q, 150)
		r := c.reserve(q, 50)
		time.Sleep(60 * time.Second)
		c.settle(r, 10)
		c.holds(q, 100)
	})
}

func TestAReservationIsSettledMoreThanOnce(t *testing.T) {
	inEveryMode(t, twoHundredAtOneASecond, func(t *testing.T, c *cluster, q *quota.Definition) {
		r := c.reserve(q, 10)
		c.settle(r, 150)
		if r.Remaining != 50 || r.Reset.Round(time.Millisecond) != 150*time.Second {
			t.Errorf("the reservation is %+v, want 50 left and full in 150 s", r)
		}
		c.settle(r, 30)
		c.settle(r, 30)
		c.holds(q, 170)
	})
}

func TestARefundNeverCrossesAReset(t *testing.T) {
	for name, keys := range map[string][]quota.Key{"one key": {client(0)}, "all keys": nil} {
		t.Run(name, func(t *testing.T) {
			inEveryMode(t, twoHundredAtOneASecond, func(t *testing.T, c *cluster, q *quota.Definition) {
				before := c.reserve(q, 100)
				c.reset(q, keys)
				time.Sleep(time.Millisecond)
				after := c.reserve(q, 200)
				c.settle(before, 1)
				c.holds(q, 0)
				c.settle(after, 150)
				c.holds(q, 50)
			})
		})
	}
}

func (c *cluster) reset(q *quota.Definition, keys []quota.Key) {
	c.tb.Helper()
	if err := c.nodes[2].Reset(context.Background(), q, keys); err != nil {
		c.tb.Fatal(err)
	}
}

func TestARefundNeverCrossesAPeriod(t *testing.T) {
	define := func() *quota.Definition { return rate(100, 0, func(d *quota.Definition) { d.Period = quota.Day }) }
	inEveryMode(t, define, func(_ *testing.T, c *cluster, q *quota.Definition) {
		const day = 24 * 60 * 60
		daily := *q
		daily.TimeZone = time.FixedZone("five seconds to midnight", day-5-int(wallclock.Now().Unix()%day))
		q = rewritten(q, &daily)
		c.write(q)
		yesterday := c.reserve(q, 100)
		time.Sleep(10 * time.Second)
		today := c.reserve(q, 100)
		c.settle(yesterday, 1)
		c.holds(q, 0)
		c.settle(today, 60)
		c.holds(q, 40)
	})
}

func TestALateRefundComesOffTheClosedPeriod(t *testing.T) {
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		const day = 24 * 60 * 60
		q := rate(100, 0, func(d *quota.Definition) {
			d.Period = quota.Day
			d.KeepPeriods = 1
			d.TimeZone = time.FixedZone("five seconds to midnight", day-5-int(wallclock.Now().Unix()%day))
		})
		c.setLevel(feature.Current)
		c.write(q)
		yesterday := c.reserve(q, 60)
		time.Sleep(10 * time.Second)
		c.elect(2)
		c.settle(yesterday, 25)
		time.Sleep(time.Second)
		for i, node := range c.nodes {
			statement, err := node.Statement(q, billing.Previous)
			testutil.Must(t, err)
			row, _ := statement.Row(client(0))
			testutil.Equal(t, "the closed count on "+name(i), row.Used, 25)
		}
	})
}

func TestARefundSurvivesAFailover(t *testing.T) {
	inEveryMode(t, twoHundredAtOneASecond, func(_ *testing.T, c *cluster, q *quota.Definition) {
		r := c.reserve(q, 200)
		time.Sleep(time.Second)
		c.isolate(0)
		c.settle(r, 100)
		c.elect(2)
		time.Sleep(time.Second)
		// A new leader has no history, and holds back the 2 tokens that have refilled since.
		if got := c.drain(q); got < 100 || got > 102 {
			c.tb.Errorf("the bucket held %d tokens, want 100 to 102", got)
		}
	})
}

func TestAttemptsAreCountedAcrossNodesAndFailovers(t *testing.T) {
	q := slow(2, blocking(time.Hour))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.setLevel(feature.Current)
		attempt := func(node int, want quota.Outcome) *quota.Reservation {
			t.Helper()
			owed := charges(client(0), 0, q)
			owed[0].Terms = quota.Attempt
			if got := c.admit(node, owed); got.Outcome != want {
				t.Fatalf("an attempt on node %d got %+v, want outcome %d", node, got, want)
			}
			return new(owed[0].Reservation())
		}
		right := attempt(1, quota.Admitted)
		wrong := attempt(1, quota.Admitted)
		attempt(2, quota.Busy)
		c.elect(2)
		time.Sleep(time.Second)
		c.settle(wrong, 1)
		attempt(2, quota.Busy)
		c.settle(right, 0)
		attempt(2, quota.Admitted)
	}, q)
}
