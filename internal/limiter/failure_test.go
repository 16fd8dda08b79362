package limiter_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

func (c *cluster) slowCommits(d time.Duration) (commitsSoFar int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.commitTime = d
	return c.commits
}

func TestStrictRequestsShareACommit(t *testing.T) {
	q := slow(1000, strict)
	inBubble(t, func(t *testing.T, c *cluster) {
		before := c.slowCommits(5 * time.Millisecond)
		start := time.Now()
		c.flood(500, 500, everywhere, q)
		if commits := c.slowCommits(0) - before; commits > 3 || time.Since(start) < 5*time.Millisecond {
			t.Errorf("%d commits in %v", commits, time.Since(start))
		}
		c.isolate(0)
		c.elect(1)
		c.flood(600, 500, []int{1, 2}, q)
	}, q)
}

func TestAnIdleLedgerWritesNothing(t *testing.T) {
	q := slow(10)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, q)
		time.Sleep(15 * time.Second)
		before := c.slowCommits(0)
		time.Sleep(5 * time.Second)
		if c.slowCommits(0) != before {
			t.Error("checkpoints go on")
		}
	}, q)
}

func TestASlowLogStillLetsRequestsThrough(t *testing.T) {
	q := slow(10)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.slowCommits(600 * time.Millisecond)
		c.flood(30, 10, everywhere, q)
		time.Sleep(300 * time.Millisecond)
		if lag := c.nodes[0].Stats().CheckpointLag; lag != 300*time.Millisecond {
			t.Errorf("the lag is %v", lag)
		}
		time.Sleep(time.Second)
		c.slowCommits(0)
		time.Sleep(time.Second)
	}, q)
}

func TestACallerThatLeavesIsNotCharged(t *testing.T) {
	q := slow(1, strict)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, slow(1))
		c.slowCommits(50 * time.Millisecond)
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		if got := <-c.later(ctx, 1, q); got.Outcome != quota.Unavailable {
			t.Errorf("%+v", got)
		}
		c.slowCommits(0)
		time.Sleep(time.Second)
		c.flood(5, 1, everywhere, q)
	}, q)
}

func TestSpendingOnAShareIsReported(t *testing.T) {
	requests := slow(90)
	bytes := slow(900)
	billed := slow(900, strict)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.isolate(2)
		c.nodes[2].Spend(bytes, client(0), 100)
		c.flood(50, 30, []int{2}, requests)
		c.nodes[2].Spend(requests, client(0), -1)
		c.nodes[2].Spend(bytes, client(0), 400)
		c.nodes[2].Spend(billed, client(0), 500)
		c.expect(quota.Limited, 2, bytes)
		c.expect(quota.Unavailable, 2, requests, billed)
		if _, err := c.nodes[2].Usage(t.Context(), requests, nil, 1); !errors.Is(err, limiter.ErrNoLeader) {
			t.Errorf("usage with no leader: %v", err)
		}
		if stats := c.nodes[2].Stats(); !stats.OnShare || stats.ShareTime < 5*time.Second {
			t.Errorf("%+v", stats)
		}
		c.heal(2)
		time.Sleep(time.Second)
		for q, want := range map[*quota.Definition]int64{requests: 61, bytes: 400, billed: 400} {
			if usage, err := c.nodes[2].Usage(t.Context(), q, nil, 1); err != nil || usage.Keys[0].Remaining != want {
				t.Errorf("usage is %+v, %v, want %d left", usage, err, want)
			}
		}
	}, requests, bytes, billed)
}

func TestAClientWithinItsRateOwesNothingForALongOutage(t *testing.T) {
	q := rate(30, time.Second)
	inBubble(t, func(_ *testing.T, c *cluster) {
		c.isolate(2)
		for range 100 {
			c.expect(quota.Admitted, 2, q)
			time.Sleep(110 * time.Millisecond)
		}
		c.heal(2)
		time.Sleep(500 * time.Millisecond)
		c.flood(25, 25, everywhere, q)
	}, q)
}

func TestSpendsOutliveTheirLeaderAndAreChargedOnce(t *testing.T) {
	q := slow(100)
	inBubble(t, func(_ *testing.T, c *cluster) {
		c.nodes[1].Spend(q, client(0), 30)
		time.Sleep(time.Second)
		c.isolate(0)
		c.nodes[1].Spend(q, client(0), 20)
		c.elect(2)
		c.flood(100, 50, []int{1}, q)
	}, q)
}

func TestAWaitForSlotsPutsNoBucketOnAShare(t *testing.T) {
	busy := slots(3)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.isolate(0)
		start := time.Now()
		first := c.later(t.Context(), 1, busy)
		second := c.later(t.Context(), 1, busy)
		time.Sleep(650 * time.Millisecond)
		c.elect(2)
		c.slowCommits(20 * time.Millisecond)
		if a, b := <-first, <-second; a.Outcome != quota.Admitted || b.Outcome != quota.Busy || time.Since(start) > time.Second {
			t.Errorf("%+v and %+v after %v", a, b, time.Since(start))
		}
		if c.nodes[1].Stats().OnShare {
			t.Error("the node is on its share with a leader in reach")
		}
		c.slowCommits(0)
		time.Sleep(time.Second)
		c.flood(5, 2, []int{2}, busy)
	}, busy)
}

func TestDrainHandsEverythingBack(t *testing.T) {
	q := slow(100)
	busy := slots(3)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.flood(3, 3, []int{2}, busy)
		for range 3 {
			c.release(2, busy)
		}
		c.nodes[2].Spend(q, client(0), 40)
		c.nodes[2].Drain(t.Context())
		c.nodes[2].Close()
		c.flood(5, 3, []int{1}, busy)
		c.isolate(0)
		c.elect(1)
		c.flood(100, 60, []int{1}, q)
	}, q, busy)
}

func TestCloseEndsEveryWait(t *testing.T) {
	q := slots(1, queue(time.Hour, 1))
	inBubble(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		queued := c.later(t.Context(), 1, q)
		c.nodes[1].Close()
		synctest.Wait()
		if len(queued) == 0 {
			t.Error("a request still waits")
		}
		c.expect(quota.Unavailable, 1, q)
	}, q)
}
