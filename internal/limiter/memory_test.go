package limiter_test

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func liveHeap() int64 {
	// The second collection empties the pools.
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// admitNewKeys charges each of n new keys once, and expects all to pass. A request carries many, to save round trips.
func (c *cluster) admitNewKeys(node, n int, q *quota.Definition) {
	owed := make([]quota.Charge, 0, 1000)
	for i := 1; i <= n; i++ {
		owed = append(owed, quota.Charge{Quota: q, Key: client(i), Cost: 1})
		if len(owed) == cap(owed) || i == n {
			if got := c.admit(node, owed); got.Outcome != quota.Admitted {
				c.tb.Fatalf("%+v", got)
			}
			owed = owed[:0]
		}
	}
}

// This test measures the heap, so it does not run beside the others.
func TestOneOffKeysFallAwayAndBlocksStay(t *testing.T) {
	for name, test := range map[string]struct {
		q    *quota.Definition
		keys int
	}{
		"cluster": {rate(1, 2*time.Second, blocking(time.Hour)), 200_000},
		"node":    {rate(1, 2*time.Second, blocking(time.Hour), perNode), 20_000},
	} {
		synctest.Test(t, func(t *testing.T) {
			c := newCluster(t, 1, 0, test.q)
			c.send(2, to(0), test.q).admits(1)
			quiet := liveHeap()
			c.admitNewKeys(0, test.keys, test.q)
			time.Sleep(time.Second)
			keys := c.nodes[0].Stats().Keys
			busy := liveHeap()
			time.Sleep(5 * time.Second)
			keysLeft := c.nodes[0].Stats().Keys
			left := liveHeap()
			if keys != test.keys+1 || keysLeft != 1 || left-quiet > (busy-quiet)/10 {
				t.Errorf("%s: %d keys in %d bytes fell to %d in %d", name, keys, busy-quiet, keysLeft, left-quiet)
			}
			if perKey := (busy - quiet) / int64(keys); test.q.Consistency == quota.Cluster && perKey > 100 {
				t.Errorf("a key takes %d bytes", perKey)
			}
			c.expect(quota.Blocked, 0, test.q)
		})
	}
}

func TestFollowersDropFullBucketsToo(t *testing.T) {
	q := rate(1, 20*time.Second)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.admitNewKeys(0, 100, q)
		for _, want := range []int{100, 0} {
			time.Sleep(15 * time.Second)
			if c.nodes[1].Stats().Keys != want {
				t.Errorf("a follower has %d keys, want %d", c.nodes[1].Stats().Keys, want)
			}
		}
	}, q)
}

func TestMaxKeysHoldsAndFreesNoOffender(t *testing.T) {
	const room = 100
	for name, kind := range map[string]func(*quota.Definition){"cluster": func(*quota.Definition) {}, "node": perNode} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				q := slow(5, kind, blocking(time.Hour))
				c := newCluster(t, 3, room, q)
				c.send(6, to(1), q).admits(5)
				heavy := charges(client(1<<20), 4, q)
				c.admit(1, heavy)
				for i := 1; i < 10*room; i++ {
					if got := c.admit(1, charges(client(i), 1, q)); got.Outcome != quota.Admitted {
						t.Fatalf("%+v", got)
					}
				}
				time.Sleep(time.Second)
				for i, node := range c.nodes {
					if keys := node.Stats().Keys; keys > room {
						t.Errorf("node %d has %d keys", i, keys)
					}
				}
				c.elect(2)
				c.expect(quota.Blocked, 1, q)
				if c.admit(1, heavy).Outcome == quota.Admitted {
					t.Error("a heavy spender was forgotten before the one-off keys")
				}
			})
		})
	}
}

func TestNewKeysShareABucketWhenNothingCanBeEvicted(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		q := slow(5, strict)
		c := newCluster(t, 1, 10, q)
		admitted := 0
		for i := range 30 {
			if c.admit(0, charges(client(i), 1, q)).Outcome == quota.Admitted {
				admitted++
			}
		}
		if stats := c.nodes[0].Stats(); admitted != 15 || stats.Overflowed != 20 {
			t.Errorf("%d were admitted: %+v", admitted, stats)
		}
		c.send(10, to(0), q).admits(4)
	})
}
