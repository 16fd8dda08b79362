package limiter_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
)

func monthly(d *quota.Definition) {
	d.Period = quota.Month
	d.TimeZone = time.UTC
}

func shared(*quota.Definition) {}

// outcomes charges keys from first up to but not including end once each, and counts the outcomes.
func (c *cluster) outcomes(node, first, end int, cost int64, q *quota.Definition) map[quota.Outcome]int {
	counts := map[quota.Outcome]int{}
	for i := first; i < end; i++ {
		counts[c.admit(node, charges(client(i), cost, q)).Outcome]++
	}
	return counts
}

func TestAFloodOfKeysHarmsNoOtherQuota(t *testing.T) {
	const room = 200
	for name, test := range map[string]struct{ flooded, other *quota.Definition }{
		"a strict flood, a monthly quota":  {slow(5, strict), slow(5, monthly)},
		"a strict flood, a rolling quota":  {slow(5, strict), slow(5)},
		"a rolling flood, a rolling quota": {slow(5), slow(5)},
		"a monthly flood, a strict quota":  {slow(5, monthly), slow(5, strict)},
		"on one node":                      {slow(5, perNode), slow(5, perNode)},
		"on one node, a monthly flood":     {slow(5, perNode, monthly), slow(5, perNode)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				c := newCluster(t, 3, room, test.flooded, test.other)
				// These are fuller than the buckets of the flood.
				c.outcomes(1, 0, 10, 1, test.other)
				c.outcomes(1, 0, 260, 3, test.flooded)
				// New keys have buckets of their own, up to the quota's equal part.
				if got := c.outcomes(1, 10, room/2, 5, test.other); got[quota.Admitted] != room/2-10 {
					t.Errorf("new keys: %v", got)
				}
				c.outcomes(1, 260, 520, 3, test.flooded)
				time.Sleep(time.Second)
				c.elect(2)
				if got := c.outcomes(1, 0, room/2, 5, test.other); got[quota.Limited] != room/2 {
					t.Errorf("spending was forgotten: %v", got)
				}
				for i, node := range c.nodes {
					if keys := node.Stats().Keys; keys > room+room/2 {
						t.Errorf("node %d has %d keys", i, keys)
					}
				}
			})
		})
	}
}

func TestABucketWithAPeriodIsNeverDroppedOrShared(t *testing.T) {
	const room = 20
	for name, test := range map[string]struct {
		consistency func(*quota.Definition)
		level       feature.Level
		refusal     quota.Outcome
	}{
		"cluster":         {shared, 2, quota.Unavailable},
		"strict":          {strict, 2, quota.Unavailable},
		"node":            {perNode, 2, quota.Unavailable},
		"a mixed cluster": {shared, 1, quota.Limited},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				q := slow(2, monthly, test.consistency, blocking(time.Hour))
				c := newCluster(t, 3, room, q)
				for _, node := range c.nodes {
					node.SetLevel(test.level)
				}
				if got := c.outcomes(1, 0, room+10, 1, q); got[quota.Admitted] != room || got[test.refusal] != 10 {
					t.Errorf("%v", got)
				}
				if overflowed := c.nodes[0].Stats().Overflowed + c.nodes[1].Stats().Overflowed; overflowed != 10 {
					t.Errorf("the metric counts %d", overflowed)
				}
				// A request that was admitted pays, room or not.
				c.nodes[1].Spend(q, client(100), 2)
				c.outcomes(1, 0, room, 1, q)
				if got := c.outcomes(1, 0, room, 1, q); got[quota.Admitted] != 0 {
					t.Errorf("spending was forgotten: %v", got)
				}
				if got := c.admit(1, charges(client(100), 1, q)); got.Outcome != quota.Blocked {
					t.Errorf("a later charge was forgotten: %+v", got)
				}
			})
		})
	}
}

func TestAShadowQuotaWithNoRoomRefusesNobody(t *testing.T) {
	t.Parallel()
	for _, consistency := range []func(*quota.Definition){shared, perNode} {
		synctest.Test(t, func(t *testing.T) {
			q := slow(2, monthly, shadow, consistency)
			if got := newCluster(t, 1, 5, q).outcomes(0, 0, 20, 1, q); got[quota.Admitted] != 20 {
				t.Errorf("%v", got)
			}
		})
	}
}

func TestEmptyBucketsOutlastAFloodOfNearlyFullOnes(t *testing.T) {
	const room, empty = 200, 190
	for name, consistency := range map[string]func(*quota.Definition){"cluster": shared, "node": perNode} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				q := slow(5, consistency)
				c := newCluster(t, 1, room, q)
				c.outcomes(0, 0, empty, 5, q)
				if got := c.outcomes(0, empty, 5*room, 1, q); got[quota.Limited] != 0 {
					t.Errorf("the flood: %v", got)
				}
				if got := c.outcomes(0, 0, empty, 1, q); got[quota.Limited] != empty {
					t.Errorf("empty buckets were dropped: %v", got)
				}
			})
		})
	}
}
