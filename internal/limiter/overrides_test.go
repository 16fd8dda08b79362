package limiter_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// overridden returns d with limit for client 0, and no other override.
func overridden(d *quota.Definition, limit override.Limit) *quota.Definition {
	next := *d
	limit.Revision = lastID.Add(1)
	next.Overrides = new(override.Table).With(&limit, client(0))
	return &next
}

func TestAnOverrideKeepsWhatItsBucketHasUsed(t *testing.T) {
	for name, c := range map[string]struct {
		q     *quota.Definition
		nodes []int
	}{
		"cluster":          {slow(10), to(0, 1, 2)},
		"strict":           {slow(10, strict), to(0, 1, 2)},
		"node":             {slow(10, perNode), to(1)},
		"cluster, monthly": {slow(10, monthly), to(0, 1, 2)},
		"strict, monthly":  {slow(10, monthly, strict), to(0, 1, 2)},
		"node, monthly":    {slow(10, monthly, perNode), to(1)},
	} {
		t.Run(name, func(t *testing.T) {
			q := c.q
			onThreeNodes(t, func(t *testing.T, cluster *cluster) {
				neighbour := func(cost int64, d *quota.Definition) quota.Outcome {
					return cluster.admit(1, charges(client(1), cost, d)).Outcome
				}
				neighbour(4, q)
				cluster.send(20, c.nodes, q).admits(10)
				raised := overridden(q, override.Limit{Rate: 25})
				cluster.write(raised)
				cluster.send(5, c.nodes, raised).admits(5)
				time.Sleep(time.Second)
				cluster.isolate(0)
				cluster.elect(2)
				cluster.send(40, to(1), raised).admits(10)

				unlimited := overridden(q, override.Limit{Unlimited: true})
				cluster.write(unlimited)
				cluster.send(300, to(1), unlimited).admits(300)
				usage, err := cluster.nodes[1].Usage(t.Context(), unlimited, []quota.Key{client(0)}, 0)
				testutil.Must(t, err)
				if row := usage.Keys[0]; row.Limit-row.Remaining != 325 {
					t.Errorf("an unlimited bucket has counted %d of 325", row.Limit-row.Remaining)
				}

				cluster.write(q)
				cluster.send(5, to(1), q).admits(0)
				if neighbour(7, q) != quota.Limited || neighbour(6, q) != quota.Admitted {
					t.Error("another bucket does not have the 6 tokens that it had")
				}
			}, q)
		})
	}
}

// The rewrite reaches a stored bucket only when that is next read, which must go by the override of that time.
func TestAnOverrideSurvivesARewriteAndASnapshot(t *testing.T) {
	q := slow(10)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(5, to(1), q).admits(5)
		raised := overridden(q, override.Limit{Rate: 100})
		c.write(raised)
		c.send(55, to(1), raised).admits(55)
		lowered := rewritten(q, slow(3))
		lowered.Overrides = raised.Overrides
		c.write(lowered)
		time.Sleep(time.Second)
		var saved bytes.Buffer
		_, err := c.nodes[0].Snapshot().WriteTo(&saved)
		testutil.Must(t, err)
		testutil.Must(t, c.nodes[2].Restore(&saved))
		c.elect(2)
		c.send(100, to(0, 1, 2), lowered).admits(40)
	}, q)
}

func TestAnOverrideChangesTheSlotsOfOneKey(t *testing.T) {
	for name, q := range map[string]*quota.Definition{"cluster": slots(2), "strict": slots(2, strict), "node": slots(2, perNode)} {
		t.Run(name, func(t *testing.T) {
			onThreeNodes(t, func(t *testing.T, c *cluster) {
				held := c.expect(quota.Admitted, 1, q)
				c.send(5, to(1), q).admits(1)
				raised := overridden(q, override.Limit{Slots: 5})
				c.write(raised)
				c.send(9, to(1), raised).admits(3)
				if got := c.admit(1, charges(client(1), 1, raised)); got.Outcome != quota.Admitted {
					t.Errorf("another key got %+v", got)
				}
				unlimited := overridden(q, override.Limit{Unlimited: true})
				c.write(unlimited)
				c.send(50, to(1), unlimited).admits(50)
				c.write(q)
				c.nodes[1].Release(held)
				c.expect(quota.Busy, 1, q)
			}, q)
		})
	}
}

func TestAnOverrideAdmitsTheRequestsThatQueue(t *testing.T) {
	q := slots(1, queue(time.Minute, 10))
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, q)
		time.AfterFunc(time.Second, func() { c.write(overridden(q, override.Limit{Slots: 4})) })
		c.send(6, to(0, 1, 2), q).admits(3)
	}, q)
}

func TestACutOffNodeLivesOnItsShareOfAnOverride(t *testing.T) {
	q := overridden(slow(3), override.Limit{Rate: 90})
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.send(30, to(0), q).admits(30)
		time.Sleep(time.Second)
		c.isolate(1)
		c.send(100, to(1), q).admits(20)
	}, q)
}

func BenchmarkAdmitWithOverrides(b *testing.B) {
	for _, bench := range []struct {
		name    string
		clients int
		q       *quota.Definition
	}{{"hot key", 1, rate(1e9, time.Second)}, {"strict", 256, slow(1e12, strict)}} {
		with := *bench.q
		for n := range 100_000 {
			with.Overrides = with.Overrides.With(&override.Limit{Revision: 1, Rate: 2 * with.Primary.Rate}, client(n))
		}
		run := func(name string, q *quota.Definition, key quota.Key) {
			b.Run(bench.name+"/"+name, func(b *testing.B) {
				benchAdmit(b, newCluster(b, 3, 0, q), bench.clients, q, 1, func() quota.Key { return key })
			})
		}
		run("no overrides", bench.q, client(7))
		run("a key with one of 100,000", &with, client(7))
		run("a key with none of 100,000", &with, client(200_000))
	}
}
