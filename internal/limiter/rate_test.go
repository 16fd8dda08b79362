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
	inBubble(t, func(_ *testing.T, c *cluster) {
		c.flood(1000, 70, everywhere, shared)
		c.flood(1000, 70, everywhere, billed)
		c.flood(1000, 210, everywhere, own)
		c.flood(50, 50, []int{1}, lopsided)
	}, shared, billed, own, lopsided)
}

func TestASingleNodeNeedsNoPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := rate(6, time.Minute)
		c := newCluster(t, 1, 0, q)
		c.flood(20, 6, []int{0}, q)
		if len(c.conns) != 0 {
			t.Error("the node dialled itself")
		}
	})
}

func TestRemainingCountsDown(t *testing.T) {
	q := slow(20)
	inBubble(t, func(t *testing.T, c *cluster) {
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
	inBubble(t, func(t *testing.T, c *cluster) {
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
	inBubble(t, func(t *testing.T, c *cluster) {
		c.flood(5, 5, everywhere, q)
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
	inBubble(t, func(t *testing.T, c *cluster) {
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
	inBubble(t, func(t *testing.T, c *cluster) {
		for _, q := range quotas {
			c.flood(4, 3, []int{1}, q)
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
	inBubble(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, own, shared)
		if got := c.admit(1, charges(client(0), 1, own, shared)); got.By != 1 || got.RetryAfter != time.Hour {
			t.Errorf("%+v", got)
		}
	}, own, shared)
}

func TestABlockHoldsEverywhereAndIsNotExtended(t *testing.T) {
	q := rate(2, time.Second, blocking(5*time.Second))
	inBubble(t, func(t *testing.T, c *cluster) {
		c.flood(2, 2, everywhere, q)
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
	inBubble(t, func(t *testing.T, c *cluster) {
		c.expect(quota.Admitted, 0, q)
		for range 100 {
			c.expect(quota.Limited, 1, q)
		}
		if asks := c.nodes[1].Stats().Asks; asks != 1 {
			t.Errorf("%d asks", asks)
		}
	}, q)
}

// untouchable is a context that a hot key must not wait on.
type untouchable struct{ context.Context }

func (untouchable) Done() <-chan struct{} { panic("Done was called") }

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
				send(untouchable{})
			}
			time.Sleep(time.Millisecond)
		}
		synctest.Wait()
		if allocations := testing.AllocsPerRun(20, func() { send(untouchable{}) }); allocations != 0 {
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
	inBubble(t, func(_ *testing.T, c *cluster) {
		for pair := range slices.Chunk(quotas, 2) {
			c.flood(30, 4, []int{1}, pair...)
			c.flood(30, 6, []int{1}, pair[0])
		}
	}, quotas...)
}

func TestARewriteKeepsWhatWasSpent(t *testing.T) {
	for name, kind := range map[string]func(*quota.Definition){"cluster": func(*quota.Definition) {}, "strict": strict, "node": perNode} {
		t.Run(name, func(t *testing.T) {
			q := slow(10, kind)
			inBubble(t, func(_ *testing.T, c *cluster) {
				c.flood(20, 10, []int{1}, q)
				q = rewritten(q, slow(10, kind))
				c.write(q, slow(1))
				c.expect(quota.Limited, 1, q)
				q = rewritten(q, slow(100, kind))
				c.write(q)
				c.flood(200, 90, []int{1}, q)

				q = rewritten(q, rate(5, 5*time.Second, kind))
				c.write(q)
				c.expect(quota.Limited, 1, q)
				time.Sleep(time.Second)
				c.elect(2)
				c.flood(5, 1, []int{1}, q)
			}, q)
		})
	}
}

func TestAChangeOfConsistencyKeepsWhatWasSpent(t *testing.T) {
	q := slow(10)
	inBubble(t, func(_ *testing.T, c *cluster) {
		c.flood(3, 3, everywhere, q)
		time.Sleep(time.Second)
		q = rewritten(q, slow(10, perNode))
		c.write(q)
		c.flood(2, 2, []int{1}, q)
		q = rewritten(q, slow(10, strict))
		c.write(q)
		c.flood(10, 5, []int{1}, q)
	}, q)
}

func TestCostAndDebt(t *testing.T) {
	quotas := []*quota.Definition{rate(10, 10*time.Second), rate(10, 10*time.Second, strict), rate(10, 10*time.Second, perNode)}
	inBubble(t, func(t *testing.T, c *cluster) {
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
			c.flood(20, 10, []int{1}, q)
		}
	}, quotas...)
}

func TestARefundReachesNodesThatRememberARefusal(t *testing.T) {
	q := slow(1, func(d *quota.Definition) { d.Measure = quota.AuthFailures })
	inBubble(t, func(_ *testing.T, c *cluster) {
		c.expect(quota.Admitted, 1, q)
		c.expect(quota.Limited, 2, q)
		c.nodes[1].Spend(q, client(0), -1)
		synctest.Wait()
		c.expect(quota.Admitted, 2, q)
	}, q)
}

func TestAHotCheckSeesTheBucketEmptyAtOnce(t *testing.T) {
	q := slow(2)
	inBubble(t, func(t *testing.T, c *cluster) {
		for range 20 {
			c.admit(2, charges(client(0), 0, q))
		}
		c.flood(2, 2, []int{1}, q)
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
	inBubble(t, func(t *testing.T, c *cluster) {
		// The bubble's clock starts at midnight UTC, and has run for a second.
		c.flood(5, 3, []int{1}, shared, own)
		if got := c.admit(1, charges(client(0), 1, shared)); got.RetryAfter != 4*time.Second {
			t.Errorf("%+v", got)
		}
		time.Sleep(4*time.Second - 1)
		c.expect(quota.Limited, 1, own)
		c.expect(quota.Limited, 2, shared)
		time.Sleep(time.Nanosecond)
		c.flood(5, 3, []int{1}, shared, own)
	}, shared, own)
}

func TestShadowRefusesNobody(t *testing.T) {
	enforced := slow(4)
	trial := slow(2, shadow)
	trialSlots := slots(1, shadow)
	inBubble(t, func(t *testing.T, c *cluster) {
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
	inBubble(t, func(t *testing.T, c *cluster) {
		for _, q := range []*quota.Definition{shared, own} {
			c.admit(0, charges(client(1), 1, q))
			c.admit(2, charges(client(2), 5, q))
			c.flood(6, 5, []int{1}, q)
			usage, err := c.nodes[2].Usage(t.Context(), q, nil, 2)
			if err != nil || usage.Tracked != 3 || usage.Blocked != 1 || len(usage.Keys) != 2 ||
				usage.Keys[0].BlockedFor != time.Hour || usage.Keys[1].Key != client(2) {
				t.Fatalf("usage is %+v, %v", usage, err)
			}
			if err := c.nodes[2].Reset(t.Context(), q, []quota.Key{client(0)}); err != nil {
				t.Fatal(err)
			}
			c.flood(6, 5, []int{1}, q)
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
			c.flood(6, 5, []int{1}, q)
		}
	}, shared, own)
}

func TestASnapshotRestores(t *testing.T) {
	q := slow(10)
	inBubble(t, func(t *testing.T, c *cluster) {
		c.flood(7, 7, everywhere, q)
		time.Sleep(time.Second)
		// A snapshot leaves out what is not yet committed.
		c.slowCommits(time.Millisecond)
		c.flood(1, 1, everywhere, q)
		snapshot := c.nodes[0].Snapshot()
		c.slowCommits(0)
		time.Sleep(time.Second)
		c.flood(7, 2, everywhere, q)
		var saved bytes.Buffer
		if _, err := snapshot.WriteTo(&saved); err != nil {
			t.Fatal(err)
		}
		if err := c.nodes[0].Restore(bytes.NewReader(saved.Bytes()[:saved.Len()-1])); err == nil {
			t.Error("a snapshot that was cut short was restored")
		}
		c.expect(quota.Limited, 0, q)
		saved.WriteString("rest")
		if err := c.nodes[0].Restore(&saved); err != nil || saved.String() != "rest" {
			t.Fatalf("%v, with %q left to read", err, saved.String())
		}
		synctest.Wait()
		c.flood(7, 3, everywhere, q)
	}, q)
}
