package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func queued(id uint64, size int, consistency quota.Consistency) *quota.Definition {
	d := withID(id, slots(size))
	d.Consistency = consistency
	d.QueueTimeout = 8 * time.Second
	d.MaxQueue = 1000
	return d
}

// keepBusy has a client send one request after another, each of which lasts for d.
func (c *cluster) keepBusy(node int, d time.Duration, quotas ...*quota.Definition) {
	c.start(node, quotas, func(r *request) {
		r.is(quota.Admitted)
		c.hold(node, r, d, func() { c.keepBusy(node, d, quotas...) })
	})
}

func TestARequestUnderSeveralBusyQueuesIsServedInItsTurn(t *testing.T) {
	for name, consistency := range map[string]quota.Consistency{"cluster": quota.Cluster, "node": quota.Node} {
		t.Run(name, func(t *testing.T) {
			x := queued(1, 2, consistency)
			y := queued(2, 1, consistency)
			z := queued(3, 1, consistency)
			c := newCluster(t, ms, x, y, z)
			// Each queue takes about 500 ms.
			for range 10 {
				c.keepBusy(1, 100*ms, x)
				c.keepBusy(1, 47*ms, y)
				c.keepBusy(1, 53*ms, z)
			}
			for _, quotas := range [][]*quota.Definition{{x, y}, {y, x}, {x, y, z}, {z, y, x}} {
				c.wait(100 * ms)
				arrived := c.now
				r := c.request(1, quotas...).is(quota.Admitted)
				if waited := c.now.Sub(arrived); waited > 900*ms {
					t.Errorf("a request under %d quotas waited %v, as if it had joined a second queue at the back", len(quotas), waited)
				}
				c.hold(1, r, ms, func() {})
			}
		})
	}
}

func TestRequestsThatNameTwoQueuesInEitherOrderDoNotWaitForEachOther(t *testing.T) {
	x := queued(1, 1, quota.Cluster)
	y := queued(2, 1, quota.Cluster)
	c := newCluster(t, ms, x, y)
	for node := range 3 {
		c.keepBusy(node, 20*ms, x, y)
		c.keepBusy(node, 30*ms, y, x)
		c.keepBusy(node, 10*ms, y)
	}
	c.wait(9 * time.Second)
}

func TestTheQueueOfANarrowQuotaHoldsNoSlotOfAWideOne(t *testing.T) {
	wide := queued(1, 2, quota.Cluster)
	narrow := queued(2, 1, quota.Cluster)
	c := newCluster(t, ms, wide, narrow)
	c.request(0, narrow).is(quota.Admitted)
	for range 2 {
		c.hold(0, c.request(0, wide), 100*ms, func() {})
	}
	for range 5 {
		c.start(1, []*quota.Definition{wide, narrow}, func(*request) { t.Error("a request got past the narrow quota") })
	}
	c.wait(time.Second)
	c.request(2, wide).is(quota.Admitted)
	c.request(2, wide).is(quota.Admitted)
}
