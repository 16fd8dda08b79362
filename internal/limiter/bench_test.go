package limiter_test

import (
	"context"
	"io"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// benchAdmit loads a follower from so many clients at once, and charges it with the work of all three nodes.
func benchAdmit(b *testing.B, c *cluster, clients int, q *quota.Definition, cost int64, key func() quota.Key) {
	node := c.nodes[1]
	c.admit(1, charges(key(), cost, q))
	b.ReportAllocs()
	b.SetParallelism(max(1, clients/runtime.GOMAXPROCS(0)))
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		owed := make([]quota.Charge, 1)
		for pb.Next() {
			owed[0] = quota.Charge{Quota: q, Key: key(), Cost: cost}
			if node.Admit(context.Background(), owed).Outcome == quota.Admitted {
				node.Release(owed)
			}
		}
	})
	stats := node.Stats()
	b.ReportMetric(float64(stats.Asks)/float64(b.N), "asks/op")
	b.ReportMetric(float64(stats.Batches)/float64(b.N), "writes/op")
}

func BenchmarkAdmit(b *testing.B) {
	var clients atomic.Uint32
	oneKey := func() quota.Key { return quota.Key{} }
	newKey := func() quota.Key {
		n := clients.Add(1)
		return quota.Key{2, 4, byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24)}
	}
	for _, bench := range []struct {
		name    string
		clients int
		q       *quota.Definition
		cost    int64
		key     func() quota.Key
	}{
		{"hot key", 1, rate(1e9, time.Second), 1, oneKey},
		{"hot check", 1, slow(5), 0, oneKey},
		{"hot slots", 1, slots(1000), 1, oneKey},
		{"node", 1, rate(1e9, time.Second, perNode), 1, oneKey},
		{"refused", 1, slow(1), 1, oneKey},
		{"new key, soon full", 64, rate(1000, time.Second), 1, newKey},
		{"new key, replicated", 64, slow(1000), 1, newKey},
		{"strict", 256, slow(1e12, strict), 1, oneKey},
	} {
		b.Run(bench.name, func(b *testing.B) {
			benchAdmit(b, newCluster(b, 3, 0, bench.q), bench.clients, bench.q, bench.cost, bench.key)
		})
	}
}

// BenchmarkMillionKeys reports the leader's live heap for each key, and for how long a snapshot holds up admission.
func BenchmarkMillionKeys(b *testing.B) {
	const keys = 1_000_000
	q := slow(10)
	c := newCluster(b, 1, 0, q)
	before := liveHeap()
	c.admitNewKeys(0, keys, q)
	if err := c.nodes[0].Yield(b.Context()); err != nil {
		b.Fatal(err)
	}
	heap := liveHeap() - before
	var locked time.Duration
	for b.Loop() {
		start := time.Now()
		snapshot := c.nodes[0].Snapshot()
		locked += time.Since(start)
		if _, err := snapshot.WriteTo(io.Discard); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(heap)/keys, "B/key")
	b.ReportMetric(float64(locked.Nanoseconds())/float64(b.N), "ns-locked/op")
}

// BenchmarkSetQuotas installs 10,000 quotas, all in use, of which one has changed.
func BenchmarkSetQuotas(b *testing.B) {
	var versions [2][]*quota.Definition
	for range 10_000 {
		q := slow(1)
		versions[0] = append(versions[0], q)
		versions[1] = append(versions[1], q)
	}
	versions[1][0] = rewritten(versions[0][0], slow(2))
	c := newCluster(b, 1, 0, versions[0]...)
	for _, q := range versions[0] {
		c.send(2, to(0), q).admits(1)
	}
	sets := [2]*quota.Set{quota.NewSet(versions[0], quota.Exemptions{}), quota.NewSet(versions[1], quota.Exemptions{})}
	for i := uint64(1); b.Loop(); i++ {
		c.nodes[0].SetQuotas(sets[i%2], i)
	}
}
