package limiter_test

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func TestALimitIsExactAcrossNodes(t *testing.T) {
	shared := slow(70)
	billed := slow(70, strict)
	own := slow(70, perNode)
	lopsided := slow(50)
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.send(1000, everywhere, shared).admits(70)
		c.send(1000, everywhere, billed).admits(70)
		c.send(1000, everywhere, own).admits(210)
		c.send(50, to(1), lopsided).admits(50)
	}, shared, billed, own, lopsided)
}

func TestASingleNodeNeedsNoPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := rate(6, time.Minute)
		c := newCluster(t, 1, 0, q)
		c.send(20, to(0), q).admits(6)
		if len(c.conns) != 0 {
			t.Error("the node dialled itself")
		}
	})
}

func TestRemainingCountsDown(t *testing.T) {
	q := slow(20)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for i := range 20 {
			if got := c.expect(quota.Admitted, i, q)[0].Remaining; got != int64(19-i) {
				t.Fatalf("request %d left %d", i, got)
			}
		}
		c.expect(quota.Limited, 0, q)
	}, q)
}

func TestRefusalsSpendNothing(t *testing.T) {
	shared := rate(3, time.Second)
	own := rate(3, time.Second, perNode)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range []*quota.Definition{shared, own} {
			admitted := 0
			for range 100 {
				if c.admit(1, charges(client(0), 1, q)).Outcome == quota.Admitted {
					admitted++
				}
				time.Sleep(100 * time.Millisecond)
			}
			if admitted != 32 {
				t.Errorf("consistency %d admitted %d in 9.9 s, want 32", q.Consistency, admitted)
			}
		}
	}, shared, own)
}

func TestAClientAtTwiceItsRateGetsItsRateForEver(t *testing.T) {
	q := rate(5, time.Second)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(5, everywhere, q).admits(5)
		for second := range 60 {
			admitted := 0
			for node := range 10 {
				time.Sleep(100 * time.Millisecond)
				if c.admit(node, charges(client(0), 1, q)).Outcome == quota.Admitted {
					admitted++
				}
			}
			if admitted != 5 {
				t.Fatalf("second %d admitted %d, want 5", second, admitted)
			}
		}
	}, q)
}

func TestALongIntervalOutlastsTheSweeps(t *testing.T) {
	quotas := []*quota.Definition{rate(1, 24*time.Hour), rate(1, 24*time.Hour, perNode)}
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range quotas {
			c.expect(quota.Admitted, 1, q)
		}
		time.Sleep(5 * time.Minute)
		for _, q := range quotas {
			if got := c.admit(1, charges(client(0), 1, q)); got.Outcome != quota.Limited || got.RetryAfter != 24*time.Hour-5*time.Minute {
				t.Errorf("consistency %d, 5 minutes later: %+v", q.Consistency, got)
			}
		}
		c.expect(quota.Limited, 2, quotas[0])
	}, quotas...)
}

func TestRetryAfterIsTrue(t *testing.T) {
	quotas := []*quota.Definition{rate(3, 7*time.Second), rate(3, 7*time.Second, strict), rate(3, 7*time.Second, perNode), rate(3, time.Second, blocking(2*time.Second))}
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range quotas {
			c.send(4, to(1), q).admits(3)
			wait := c.admit(1, charges(client(0), 2, q)).RetryAfter
			time.Sleep(wait - time.Millisecond)
			early := c.admit(1, charges(client(0), 2, q))
			time.Sleep(time.Millisecond)
			if punctual := c.admit(1, charges(client(0), 2, q)); early.Outcome == quota.Admitted || punctual.Outcome != quota.Admitted {
				t.Errorf("quota %+v: just before %v: %+v; then: %+v", q, wait, early, punctual)
			}
		}
	}, quotas...)
}

func TestRetryAfterAllowsForEveryQuota(t *testing.T) {
	own := rate(1, time.Second, perNode)
	shared := rate(1, time.Hour)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, own, shared)
		if got := c.admit(1, charges(client(0), 1, own, shared)); got.By != 1 || got.RetryAfter != time.Hour {
			t.Errorf("%+v", got)
		}
	}, own, shared)
}

func TestABlockHoldsEverywhereAndIsNotExtended(t *testing.T) {
	q := rate(2, time.Second, blocking(5*time.Second))
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(2, everywhere, q).admits(2)
		if !c.expect(quota.Blocked, 1, q)[0].BlockStarted {
			t.Error("the first refusal did not start the block")
		}
		for node := range 4 {
			time.Sleep(time.Second)
			if c.expect(quota.Blocked, node, q)[0].BlockStarted {
				t.Error("a retry started another block")
			}
			blocked := 0
			for _, each := range c.nodes {
				blocked += each.Stats().Quotas[q.ID].BlockedKeys
			}
			if blocked != 1 {
				t.Errorf("the nodes count %d blocked keys in all", blocked)
			}
		}
		time.Sleep(time.Second)
		c.expect(quota.Admitted, 1, q)
	}, q)
}

func TestARefusedFloodAsksOnce(t *testing.T) {
	q := slow(1)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		for range 100 {
			c.expect(quota.Limited, 1, q)
		}
		if asks := c.nodes[1].Stats().Asks; asks != 1 {
			t.Errorf("%d asks", asks)
		}
	}, q)
}

// panicOnWait is a context that shows that a request has had to wait.
type panicOnWait struct{ context.Context }

func (panicOnWait) Done() <-chan struct{} { panic("Done was called") }

func TestAHotKeyNeedsNoRoundTripOrAllocation(t *testing.T) {
	fast := rate(1e6, time.Second)
	own := rate(1e6, time.Second, perNode)
	failures := slow(5)
	busy := slots(10)
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t, 3, 0, fast, own, failures, busy)
		owed := append(charges(client(0), 1, fast, own, busy), charges(client(0), 0, failures)...)
		send := func(ctx context.Context) {
			if got := c.nodes[1].Admit(ctx, owed); got.Outcome != quota.Admitted {
				t.Fatalf("%+v", got)
			}
			c.nodes[1].Release(owed)
		}
		for i := range 2000 {
			if i < 200 {
				send(context.Background())
			} else {
				send(panicOnWait{})
			}
			time.Sleep(time.Millisecond)
		}
		synctest.Wait()
		if allocations := testing.AllocsPerRun(20, func() { send(panicOnWait{}) }); allocations != 0 {
			t.Errorf("%v allocations", allocations)
		}
	})
}

func TestChargesGoTogetherOrNotAtAll(t *testing.T) {
	kinds := []func(*quota.Definition){func(*quota.Definition) {}, strict, perNode}
	var quotas []*quota.Definition
	for _, wide := range kinds {
		for _, narrow := range kinds {
			quotas = append(quotas, slow(10, wide), slow(4, narrow))
		}
	}
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		for pair := range slices.Chunk(quotas, 2) {
			c.send(30, to(1), pair...).admits(4)
			c.send(30, to(1), pair[0]).admits(6)
		}
	}, quotas...)
}

func TestARewriteKeepsWhatWasSpent(t *testing.T) {
	for name, kind := range map[string]func(*quota.Definition){"cluster": func(*quota.Definition) {}, "strict": strict, "node": perNode} {
		t.Run(name, func(t *testing.T) {
			q := slow(10, kind)
			onThreeNodes(t, func(_ *testing.T, c *cluster) {
				c.send(20, to(1), q).admits(10)
				q = rewritten(q, slow(10, kind))
				c.write(q, slow(1))
				c.expect(quota.Limited, 1, q)
				q = rewritten(q, slow(100, kind))
				c.write(q)
				c.send(200, to(1), q).admits(90)

				q = rewritten(q, rate(5, 5*time.Second, kind))
				c.write(q)
				c.expect(quota.Limited, 1, q)
				time.Sleep(time.Second)
				c.elect(2)
				c.send(5, to(1), q).admits(1)
			}, q)
		})
	}
}

func TestAChangeOfConsistencyKeepsWhatWasSpent(t *testing.T) {
	q := slow(10)
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.send(3, everywhere, q).admits(3)
		time.Sleep(time.Second)
		q = rewritten(q, slow(10, perNode))
		c.write(q)
		c.send(2, to(1), q).admits(2)
		q = rewritten(q, slow(10, strict))
		c.write(q)
		c.send(10, to(1), q).admits(5)
	}, q)
}

func TestCostAndDebt(t *testing.T) {
	quotas := []*quota.Definition{rate(10, 10*time.Second), rate(10, 10*time.Second, strict), rate(10, 10*time.Second, perNode)}
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range quotas {
			if got := c.admit(1, charges(client(0), 11, q)); got.Outcome != quota.TooCostly {
				t.Errorf("a cost above the burst: %+v", got)
			}
			c.nodes[1].Spend(q, client(0), -5)
			c.nodes[1].Spend(q, client(0), 25)
			if got := c.admit(1, charges(client(0), 0, q)); got.Outcome != quota.Limited || got.RetryAfter.Round(time.Millisecond) != 16*time.Second {
				t.Errorf("consistency %d, 15 in debt: %+v", q.Consistency, got)
			}
			c.nodes[1].Spend(q, client(0), -1000)
			c.send(20, to(1), q).admits(10)
		}
	}, quotas...)
}

func TestARefundReachesNodesThatRememberARefusal(t *testing.T) {
	q := slow(1, func(d *quota.Definition) { d.Measure = quota.AuthFailures })
	onThreeNodes(t, func(_ *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, q)
		c.expect(quota.Limited, 2, q)
		c.nodes[1].Spend(q, client(0), -1)
		synctest.Wait()
		c.expect(quota.Admitted, 2, q)
	}, q)
}

func TestAHotCheckSeesTheBucketEmptyAtOnce(t *testing.T) {
	q := slow(2)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for range 20 {
			c.admit(2, charges(client(0), 0, q))
		}
		c.send(2, to(1), q).admits(2)
		if got := c.admit(2, charges(client(0), 0, q)); got.Outcome != quota.Limited {
			t.Errorf("%+v", got)
		}
	}, q)
}

func TestACalendarQuotaResetsAtMidnight(t *testing.T) {
	daily := func(d *quota.Definition) {
		d.Period = quota.Day
		d.TimeZone = time.FixedZone("", -5)
	}
	shared := slow(3, daily)
	own := slow(3, daily, perNode)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		// The bubble's clock starts at midnight UTC, and has run for a second.
		c.send(5, to(1), shared, own).admits(3)
		if got := c.admit(1, charges(client(0), 1, shared)); got.RetryAfter != 4*time.Second {
			t.Errorf("%+v", got)
		}
		time.Sleep(4*time.Second - 1)
		c.expect(quota.Limited, 1, own)
		c.expect(quota.Limited, 2, shared)
		time.Sleep(time.Nanosecond)
		c.send(5, to(1), shared, own).admits(3)
	}, shared, own)
}

func TestShadowRefusesNobody(t *testing.T) {
	enforced := slow(4)
	trial := slow(2, shadow)
	trialSlots := slots(1, shadow)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for i := range 4 {
			owed := c.expect(quota.Admitted, i, enforced, trial, trialSlots)
			if owed[0].Refused || owed[1].Refused != (i >= 2) || owed[2].Refused != (i >= 1) {
				t.Errorf("request %d: %+v", i, owed)
			}
		}
		if got := c.admit(0, charges(client(0), 1, trial, enforced)); got.Outcome != quota.Limited || got.By != 1 {
			t.Errorf("%+v", got)
		}
	}, enforced, trial, trialSlots)
}

func TestUsageAndReset(t *testing.T) {
	shared := slow(5, blocking(time.Hour))
	own := slow(5, blocking(time.Hour), perNode)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for _, q := range []*quota.Definition{shared, own} {
			c.admit(0, charges(client(1), 1, q))
			c.admit(2, charges(client(2), 5, q))
			c.send(6, to(1), q).admits(5)
			usage, err := c.nodes[2].Usage(t.Context(), q, nil, 2)
			if err != nil || usage.Tracked != 3 || usage.Blocked != 1 || len(usage.Keys) != 2 ||
				usage.Keys[0].BlockedFor != time.Hour || usage.Keys[1].Key != client(2) {
				t.Fatalf("usage is %+v, %v", usage, err)
			}
			if err := c.nodes[2].Reset(t.Context(), q, []quota.Key{client(0)}); err != nil {
				t.Fatal(err)
			}
			c.send(6, to(1), q).admits(5)
			usage, _ = c.nodes[0].Usage(t.Context(), q, []quota.Key{client(1)}, 0)
			if len(usage.Keys) != 1 || usage.Keys[0].Remaining != 4 {
				t.Fatalf("one key's usage is %+v", usage)
			}
			if err := c.nodes[0].Reset(t.Context(), q, nil); err != nil {
				t.Fatal(err)
			}
			c.elect(1)
			if usage, err = c.nodes[0].Usage(t.Context(), q, nil, 10); err != nil || usage.Tracked != 0 {
				t.Fatalf("after a reset, usage is %+v, %v", usage, err)
			}
			c.send(6, to(1), q).admits(5)
		}
	}, shared, own)
}

func TestASnapshotRestores(t *testing.T) {
	q := slow(10)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		c.send(7, everywhere, q).admits(7)
		time.Sleep(time.Second)
		// A snapshot leaves out what is not yet committed.
		c.setCommitTime(time.Millisecond)
		c.send(1, everywhere, q).admits(1)
		snapshot := c.nodes[0].Snapshot()
		c.setCommitTime(0)
		time.Sleep(time.Second)
		c.send(7, everywhere, q).admits(2)
		var saved bytes.Buffer
		if _, err := snapshot.WriteTo(&saved); err != nil {
			t.Fatal(err)
		}
		if err := c.nodes[0].Restore(bytes.NewReader(saved.Bytes()[:saved.Len()-1])); err == nil {
			t.Error("a truncated snapshot was restored")
		}
		c.expect(quota.Limited, 0, q)
		saved.WriteString("rest")
		if err := c.nodes[0].Restore(&saved); err != nil || saved.String() != "rest" {
			t.Fatalf("%v, with %q left to read", err, saved.String())
		}
		synctest.Wait()
		c.send(7, everywhere, q).admits(3)
	}, q)
}
