package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// BenchmarkHistoryOnAWrite writes in turn to a node with a full history, and to one at the first
// feature level, which makes no revisions. One round is 200 writes to each.
func BenchmarkHistoryOnAWrite(b *testing.B) {
	for name, inMemory := range map[string]bool{"disk": false, "memory": true} {
		b.Run(name, func(b *testing.B) {
			with := timedWriter(b, Config{InMemory: inMemory})
			without := timedWriter(b, Config{InMemory: inMemory, level: feature.First})
			for range 1000 {
				with()
				without()
			}
			var withTimes, withoutTimes []time.Duration
			for b.Loop() {
				for range 200 {
					withTimes = append(withTimes, with())
					withoutTimes = append(withoutTimes, without())
				}
			}
			b.ReportMetric(median(withTimes), "µs-with")
			b.ReportMetric(median(withoutTimes), "µs-without")
			b.ReportMetric(100*(median(withTimes)/median(withoutTimes)-1), "%-added")
		})
	}
}

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return float64(times[len(times)/2]) / float64(time.Microsecond)
}

// timedWriter starts a standalone node, and returns a function that gives one of its 100 users a new token.
func timedWriter(b *testing.B, config Config) func() time.Duration {
	config.NodeID = "n1"
	config.DataDir = b.TempDir()
	config.ProcessID = "THEIDOFAPROCESSISTHISLONG0"
	config.Limiter = limiter.New(limiter.Config{NodeID: config.NodeID})
	b.Cleanup(config.Limiter.Close)
	node, err := Open(config)
	testutil.Must(b, err)
	b.Cleanup(func() { _ = node.Close(b.Context()) })
	<-node.Ready()
	ctx := policy.WithOrigin(b.Context(), policy.Origin{Token: "root", Message: "Rotate a token"})
	count := 0
	return func() time.Duration {
		count++
		user := &policy.User{Name: fmt.Sprint("user-", count%100), Tokens: []policy.Token{policy.HashToken(fmt.Sprint(count))}}
		began := time.Now()
		result, err := node.Write(ctx, policy.Command{Changes: []policy.Change{policy.Put(user)}})
		took := time.Since(began)
		if err != nil || len(result.Changed) != 1 || (result.Revision == 0) != (config.level == feature.First) {
			b.Fatalf("got %+v, %v", result, err)
		}
		return took
	}
}

func TestTheHistoryReachesANodeInASnapshot(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 1)
	first := g.members[0]
	first.config.retention = retention{maxEntries: 8, maxBytes: 1 << 20, trailing: 2}
	g.start()
	first.put("a")
	first.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "a"}))
	count := 0
	testutil.Eventually(t, "the log no longer has the first writes", func() bool {
		count++
		first.apply(policy.Put(&policy.ACMEItem{Name: "filler", Failures: uint32(count)}))
		oldest, err := first.store.Logs.FirstIndex()
		return err == nil && oldest > 10
	})

	second := g.add().start().awaitReady()
	state := second.View().State
	if policy.FingerprintOf(state) != policy.FingerprintOf(first.View().State) {
		t.Error("the two nodes differ")
	}
	revision, err := policy.FindRevision(state, 2)
	if err != nil || revision.Origin.Node != first.id() || revision.Origin.Time.IsZero() {
		t.Fatalf("revision 2 is %+v, %v", revision, err)
	}
	retryThroughElections(t, func() error {
		_, err := second.Write(t.Context(), policy.Command{Rollback: &policy.Rollback{Revision: 2}})
		return err
	})
	second.wantUsers("a")
}
