package limiter_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/quota"
)

// startRequest sends a request of client 0, and returns once it is waiting or decided.
func (c *cluster) startRequest(ctx context.Context, node int, quotas ...*quota.Definition) <-chan quota.Decision {
	decided := make(chan quota.Decision, 1)
	go func() { decided <- c.nodes[node].Admit(ctx, charges(client(0), 1, quotas...)) }()
	synctest.Wait()
	return decided
}

func (c *cluster) release(node int, quotas ...*quota.Definition) {
	c.nodes[node].Release(charges(client(0), 1, quotas...))
	synctest.Wait()
}

func TestSlotsAreSharedAndCounted(t *testing.T) {
	shared := slots(6)
	own := slots(2, perNode)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(30, everywhere, own).admits(6)
		c.send(4, to(1), shared).admits(4)
		c.send(30, to(2), shared).admits(2)
		c.release(1, shared)
		usage, err := c.nodes[0].Usage(t.Context(), shared, nil, 10)
		if err != nil || len(usage.Keys) != 1 || usage.Keys[0].Limit != 6 || usage.Keys[0].Remaining != 1 {
			t.Errorf("usage is %+v, %v", usage, err)
		}
		if got := c.nodes[1].Stats().Quotas[shared.ID].SlotsInUse; got != 3 {
			t.Errorf("%d slots are in use", got)
		}
		c.send(30, everywhere, shared).admits(1)
	}, shared, own)
}

func TestTheQueueIsFirstInFirstOut(t *testing.T) {
	q := slots(1, queue(time.Minute, 10))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		nodes := []int{1, 2, 1, 0, 2, 1}
		var waiting []<-chan quota.Decision
		for _, node := range nodes {
			waiting = append(waiting, c.startRequest(t.Context(), node, q))
		}
		for i, node := range nodes {
			if len(waiting[i]) == 0 || slices.ContainsFunc(waiting[i+1:], func(d <-chan quota.Decision) bool { return len(d) > 0 }) {
				t.Fatalf("request %d is not the one to be served", i)
			}
			if got := <-waiting[i]; got.Outcome != quota.Admitted {
				t.Fatalf("%+v", got)
			}
			c.release(node, q)
		}
	}, q)
}

func TestTheQueueIsBoundedAndSpendsNoTokens(t *testing.T) {
	shared := slots(1, queue(5*time.Second, 2))
	own := slots(1, queue(5*time.Second, 2), perNode)
	tokens := slow(10)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range []*quota.Definition{shared, own} {
			c.expect(quota.Admitted, 1, tokens, q)
			impatient, disconnect := context.WithCancel(t.Context())
			start := time.Now()
			first := c.startRequest(t.Context(), 1, tokens, q)
			second := c.startRequest(impatient, 1, tokens, q)
			c.expect(quota.Busy, 1, tokens, q)
			if time.Since(start) != 0 {
				t.Error("a request waited beyond max_queue")
			}
			disconnect()
			if got := <-second; got.Outcome != quota.Unavailable {
				t.Errorf("a caller that left: %+v", got)
			}
			if got := <-first; got.Outcome != quota.Busy || got.By != 1 || time.Since(start).Round(100*time.Millisecond) != 5*time.Second {
				t.Errorf("%+v after %v", got, time.Since(start))
			}
			c.release(1, q)
		}
		c.send(20, everywhere, tokens).admits(8)
		c.expect(quota.Limited, 0, shared, tokens)
		c.expect(quota.Admitted, 2, shared)
	}, shared, own, tokens)
}

func TestMaxQueueCountsTheWholeCluster(t *testing.T) {
	q := slots(1, queue(time.Minute, 2))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		first := c.startRequest(t.Context(), 1, q)
		second := c.startRequest(t.Context(), 2, q)
		start := time.Now()
		c.send(9, everywhere, q).admits(0)
		if time.Since(start) != 0 {
			t.Error("requests waited beyond max_queue")
		}
		c.release(0, q)
		third := c.startRequest(t.Context(), 0, q)
		c.release(1, q)
		c.release(2, q)
		for _, queued := range []<-chan quota.Decision{first, second, third} {
			if got := <-queued; got.Outcome != quota.Admitted {
				t.Errorf("%+v", got)
			}
		}
	}, q)
}

func TestAQueuedRequestHoldsNoOtherSlot(t *testing.T) {
	tenant := slots(2)
	user := slots(1, queue(time.Minute, 10))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, tenant, user)
		queued := c.startRequest(t.Context(), 1, tenant, user)
		c.expect(quota.Admitted, 2, tenant)
		c.release(1, tenant, user)
		if got := <-queued; got.Outcome != quota.Admitted {
			t.Errorf("%+v", got)
		}
	}, tenant, user)
}

func TestARewriteOrDeleteReachesTheQueue(t *testing.T) {
	q := slots(1, queue(time.Minute, 10))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		first := c.startRequest(t.Context(), 1, q)
		second := c.startRequest(t.Context(), 2, q)
		q = rewritten(q, slots(2, queue(time.Minute, 10)))
		c.write(q)
		synctest.Wait()
		if (<-first).Outcome != quota.Admitted || len(second) > 0 {
			t.Fatal("raising the limit by one did not admit one")
		}
		c.write()
		if got := <-second; got.Outcome != quota.Admitted {
			t.Errorf("%+v", got)
		}
	}, q)
}

func TestALoweredLimitTakesBackIdleSlots(t *testing.T) {
	q := slots(5)
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.send(5, to(1), q).admits(5)
		for range 4 {
			c.release(1, q)
		}
		q = rewritten(q, slots(2))
		c.write(q)
		c.send(5, to(1), q).admits(1)
	}, q)
}

// TestEverythingAtOnce is for the race detector: every way into the limiter, from many goroutines.
func TestEverythingAtOnce(t *testing.T) {
	const maxInFlight = 4
	busy := slots(maxInFlight, queue(time.Second, 100))
	fast := rate(1e6, time.Second)
	own := rate(1e6, time.Second, perNode)
	counted := slow(1e6)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		var inFlight, admitted atomic.Int64
		var clients sync.WaitGroup
		for i := range 12 {
			clients.Go(func() {
				for n := range 100 {
					owed := charges(client(0), 1, []*quota.Definition{busy, fast, own, counted}[:3+n%2]...)
					if got := c.admit(i, owed); got.Outcome != quota.Admitted {
						t.Errorf("%+v", got)
						return
					}
					admitted.Add(int64(n % 2))
					if inFlight.Add(1) > maxInFlight {
						t.Error("too many in flight")
					}
					time.Sleep(time.Millisecond)
					inFlight.Add(-1)
					c.nodes[i%3].Spend(fast, client(0), 3)
					c.nodes[i%3].Release(owed)
				}
			})
		}
		for leader := 1; leader < 4; leader++ {
			time.Sleep(70 * time.Millisecond)
			c.nodes[leader%3].Stats()
			if err := c.nodes[leader-1].Yield(t.Context()); err != nil {
				t.Error(err)
			}
			c.elect(leader % 3)
		}
		clients.Wait()
		usage, err := c.nodes[1].Usage(t.Context(), counted, nil, 1)
		if err != nil || 1e6-usage.Keys[0].Remaining != admitted.Load() {
			t.Errorf("%d were admitted, and usage is %+v, %v", admitted.Load(), usage, err)
		}
	}, busy, fast, own, counted)
}

func TestAChargeHasTheAdaptiveLimit(t *testing.T) {
	q := slots(8, func(d *quota.Definition) { d.AdaptiveMin = 2 })
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.setLevel(feature.Current)
		for range 200 {
			c.nodes[1].Sample(&charges(client(0), 1, q)[0], adaptive.Sample{Outcome: adaptive.Overloaded})
			time.Sleep(10 * time.Millisecond)
		}
		for _, want := range []quota.Outcome{quota.Admitted, quota.Admitted, quota.Busy} {
			asked := charges(client(0), 1, q)
			if got := c.nodes[1].Admit(t.Context(), asked).Outcome; got != want || asked[0].Limit != 2 {
				t.Errorf("got %v under a limit of %d, want %v under 2", got, asked[0].Limit, want)
			}
		}
	}, q)
}
