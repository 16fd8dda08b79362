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

func (c *cluster) setCommitTime(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.commitTime = d
}

func (c *cluster) commitCount() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.commits
}

func TestStrictRequestsShareACommit(t *testing.T) {
	q := slow(1000, strict)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.setCommitTime(5 * time.Millisecond)
		before := c.commitCount()
		start := time.Now()
		c.send(500, everywhere, q).admits(500)
		c.setCommitTime(0)
		if commits := c.commitCount() - before; commits > 3 || time.Since(start) < 5*time.Millisecond {
			t.Errorf("%d commits in %v", commits, time.Since(start))
		}
		c.isolate(0)
		c.elect(1)
		c.send(600, to(1, 2), q).admits(500)
	}, q)
}

func TestAnIdleLedgerWritesNothing(t *testing.T) {
	q := slow(10)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, q)
		time.Sleep(15 * time.Second)
		before := c.commitCount()
		time.Sleep(5 * time.Second)
		if c.commitCount() != before {
			t.Error("checkpoints go on")
		}
	}, q)
}

func TestASlowLogStillLetsRequestsThrough(t *testing.T) {
	q := slow(10)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.setCommitTime(600 * time.Millisecond)
		c.send(30, everywhere, q).admits(10)
		time.Sleep(300 * time.Millisecond)
		if lag := c.nodes[0].Stats().CheckpointLag; lag != 300*time.Millisecond {
			t.Errorf("the lag is %v", lag)
		}
		time.Sleep(time.Second)
		c.setCommitTime(0)
		time.Sleep(time.Second)
	}, q)
}

func TestACallerThatLeavesIsNotCharged(t *testing.T) {
	q := slow(1, strict)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, slow(1))
		c.setCommitTime(50 * time.Millisecond)
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		defer cancel()
		if got := <-c.startRequest(ctx, 1, q); got.Outcome != quota.Unavailable {
			t.Errorf("%+v", got)
		}
		c.setCommitTime(0)
		time.Sleep(time.Second)
		c.send(5, everywhere, q).admits(1)
	}, q)
}

func TestSpendingOnAShareIsReported(t *testing.T) {
	requests := slow(90)
	bytes := slow(900)
	billed := slow(900, strict)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.isolate(2)
		c.nodes[2].Spend(bytes, client(0), 100)
		c.send(50, to(2), requests).admits(30)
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
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.isolate(2)
		for range 100 {
			c.expect(quota.Admitted, 2, q)
			time.Sleep(110 * time.Millisecond)
		}
		c.heal(2)
		time.Sleep(500 * time.Millisecond)
		c.send(25, everywhere, q).admits(25)
	}, q)
}

func TestSpendsOutliveTheirLeaderAndAreChargedOnce(t *testing.T) {
	q := slow(100)
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.nodes[1].Spend(q, client(0), 30)
		time.Sleep(time.Second)
		c.isolate(0)
		c.nodes[1].Spend(q, client(0), 20)
		c.elect(2)
		c.send(100, to(1), q).admits(50)
	}, q)
}

func TestAWaitForSlotsPutsNoBucketOnAShare(t *testing.T) {
	busy := slots(3)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.isolate(0)
		start := time.Now()
		first := c.startRequest(t.Context(), 1, busy)
		second := c.startRequest(t.Context(), 1, busy)
		time.Sleep(650 * time.Millisecond)
		c.elect(2)
		c.setCommitTime(20 * time.Millisecond)
		if a, b := <-first, <-second; a.Outcome != quota.Admitted || b.Outcome != quota.Busy || time.Since(start) > time.Second {
			t.Errorf("%+v and %+v after %v", a, b, time.Since(start))
		}
		if c.nodes[1].Stats().OnShare {
			t.Error("the node is in degraded mode although the leader is reachable")
		}
		c.setCommitTime(0)
		time.Sleep(time.Second)
		c.send(5, to(2), busy).admits(2)
	}, busy)
}

func TestDrainHandsEverythingBack(t *testing.T) {
	q := slow(100)
	busy := slots(3)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(3, to(2), busy).admits(3)
		for range 3 {
			c.release(2, busy)
		}
		c.nodes[2].Spend(q, client(0), 40)
		c.nodes[2].Drain(t.Context())
		c.nodes[2].Close()
		c.send(5, to(1), busy).admits(3)
		c.isolate(0)
		c.elect(1)
		c.send(100, to(1), q).admits(60)
	}, q, busy)
}

func TestCloseEndsEveryWait(t *testing.T) {
	q := slots(1, queue(time.Hour, 1))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		queued := c.startRequest(t.Context(), 1, q)
		c.nodes[1].Close()
		synctest.Wait()
		if len(queued) == 0 {
			t.Error("a request still waits")
		}
		c.expect(quota.Unavailable, 1, q)
	}, q)
}
