package limiter_test

import (
	"flag"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

// manyKeys is more than the ledger or an agent handles at once.
const manyKeys = 9000

// withManyKeys runs test on a quota of 10 whose keys 1 to manyKeys have each spent 1 through node 0.
func withManyKeys(t *testing.T, test func(t *testing.T, c *cluster, q *quota.Definition, consistency func(*quota.Definition))) {
	for name, consistency := range map[string]func(*quota.Definition){"cluster": shared, "node": perNode} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				q := slow(10, consistency)
				c := newCluster(t, 2, 0, q)
				c.admitNewKeys(0, manyKeys, q)
				test(t, c, q, consistency)
			})
		})
	}
}

func (c *cluster) usage(q *quota.Definition, keys []quota.Key, limit int) limiter.Usage {
	c.tb.Helper()
	usage, err := c.nodes[len(c.nodes)-1].Usage(c.tb.Context(), q, keys, limit)
	if err != nil {
		c.tb.Error(err)
	}
	return usage
}

func TestUsageOfManyKeysIsWholeAndHoldsUpNoRequest(t *testing.T) {
	withManyKeys(t, func(t *testing.T, c *cluster, q *quota.Definition, _ func(*quota.Definition)) {
		for i := range 5 {
			c.admit(0, charges(client(1+i*2000), int64(9-i), q))
		}
		var calls sync.WaitGroup
		answered := make(chan struct{}, 5)
		for limit := 1; limit <= cap(answered); limit++ {
			calls.Go(func() {
				usage := c.usage(q, nil, limit)
				answered <- struct{}{}
				if usage.Tracked != manyKeys || len(usage.Keys) != limit {
					t.Errorf("%d keys are tracked and %d listed, for a limit of %d", usage.Tracked, len(usage.Keys), limit)
				}
				for i, row := range usage.Keys {
					if row.Key != client(1+i*2000) || row.Remaining != int64(i) {
						t.Errorf("row %d is %+v", i, row)
					}
				}
			})
		}
		synctest.Wait()
		if got := c.admit(0, charges(client(2), 1, q)); got.Outcome != quota.Admitted || len(answered) > 0 {
			t.Errorf("a request got %+v, after %d of the listings", got, len(answered))
		}
		one := c.usage(q, []quota.Key{client(2), client(2), client(manyKeys + 1)}, 0)
		if one.Tracked != manyKeys || len(one.Keys) != 1 || one.Keys[0].Remaining != 8 || len(answered) > 0 {
			t.Errorf("one key gave %+v, after %d of the listings", one, len(answered))
		}
		calls.Wait()
	})
}

func TestRewritesReachEachOfManyKeysAtOnce(t *testing.T) {
	withManyKeys(t, func(t *testing.T, c *cluster, q *quota.Definition, consistency func(*quota.Definition)) {
		for _, key := range []int{1, manyKeys} {
			c.admit(0, charges(client(key), 7, q))
		}
		// Lowered to 3, a bucket that has spent 8 is empty and has no debt. So 20 leaves it 17.
		lowered := rewritten(q, slow(3, consistency))
		raised := rewritten(lowered, slow(20, consistency))
		c.write(lowered)
		c.write(raised)
		for key, want := range map[int]int64{1: 16, 2: 18, manyKeys - 1: 18, manyKeys: 16} {
			owed := charges(client(key), 1, raised)
			c.admit(0, owed)
			if owed[0].Remaining != want {
				t.Errorf("key %d has %d left, want %d", key, owed[0].Remaining, want)
			}
		}
		time.Sleep(time.Second)
		c.elect(1)
		// A leader's usage lacks the buckets of a node that has not connected to it yet.
		time.Sleep(time.Second)
		if got := c.usage(raised, []quota.Key{client(3)}, 0); len(got.Keys) != 1 || got.Keys[0].Remaining != 19 {
			t.Errorf("%+v", got)
		}
	})
}

func TestAResetReachesEachOfManyKeysAtOnce(t *testing.T) {
	withManyKeys(t, func(t *testing.T, c *cluster, q *quota.Definition, _ func(*quota.Definition)) {
		if err := c.nodes[1].Reset(t.Context(), q, nil); err != nil {
			t.Fatal(err)
		}
		for _, key := range []int{1, manyKeys} {
			if got := c.admit(0, charges(client(key), 10, q)); got.Outcome != quota.Admitted {
				t.Errorf("key %d: %+v", key, got)
			}
		}
		// What was spent after the reset is kept when the other keys catch up with it.
		time.Sleep(time.Second)
		if got := c.usage(q, nil, 10); got.Tracked != 2 {
			t.Errorf("%+v", got)
		}
	})
}

var benchKeys = flag.Int("keys", 4_000_000, "the number of keys in BenchmarkAdminCalls")

// BenchmarkAdminCalls reports the longest that a request to another quota waits, while an operator's calls
// work on a quota with millions of keys. Run it with -benchtime=1x.
func BenchmarkAdminCalls(b *testing.B) {
	for name, consistency := range map[string]func(*quota.Definition){"cluster": shared, "node": perNode} {
		b.Run(name, func(b *testing.B) {
			q := slow(10, consistency)
			// Each request to it goes to the ledger, since a strict quota has no grants.
			other := slow(1<<40, strict)
			c := newCluster(b, 1, 2**benchKeys, q, other)
			c.admitNewKeys(0, *benchKeys, q)
			liveHeap()
			rewrite := func() {
				q = rewritten(q, slow(q.Primary.Burst+1, consistency))
				c.write(q, other)
			}
			for _, call := range []struct {
				name string
				run  func()
			}{
				{"nothing", func() {}},
				{"usage-of-one-key", func() { c.usage(q, []quota.Key{client(1)}, 0) }},
				{"usage", func() { c.usage(q, nil, 1000) }},
				{"ten-usages", func() {
					var calls sync.WaitGroup
					for range 10 {
						calls.Go(func() { c.usage(q, nil, 1000) })
					}
					calls.Wait()
				}},
				{"rewrite", rewrite},
				{"reset", func() {
					if err := c.nodes[0].Reset(b.Context(), q, nil); err != nil {
						b.Error(err)
					}
				}},
			} {
				b.ReportMetric(c.longestWait(other, call.run).Seconds()*1000, "ms-wait/"+call.name)
			}
		})
	}
}

// longestWait sends one request after another to q, while call runs and for a second more.
func (c *cluster) longestWait(q *quota.Definition, call func()) (longest time.Duration) {
	done := make(chan struct{})
	go func() {
		call()
		time.AfterFunc(time.Second, func() { close(done) })
	}()
	// With a pause between requests, a stall that fell into the pause would go unseen.
	for last := time.Now(); ; {
		c.expect(quota.Admitted, 0, q)
		longest = max(longest, time.Since(last))
		last = time.Now()
		select {
		case <-done:
			return longest
		default:
		}
	}
}
