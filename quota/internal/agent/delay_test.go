package agent_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

func blocking(perSecond, burst int64, consistency quota.Consistency) *quota.Definition {
	d := rate(perSecond, time.Second)
	d.Primary.Burst = burst
	d.Consistency = consistency
	d.BlockInterval = time.Minute
	return d
}

func TestDelayBetweenNodesRefusesNoClientWithinItsLimit(t *testing.T) {
	for _, q := range []*quota.Definition{
		blocking(9, 1, quota.Cluster), blocking(100, 1, quota.Cluster), blocking(200, 10, quota.Cluster),
		blocking(1000, 20, quota.Cluster), blocking(100, 10, quota.Strict),
	} {
		t.Run(fmt.Sprint(q.Primary, q.Consistency), func(t *testing.T) {
			c := newCluster(t, 20*ms, q)
			// The lease has run out by then, so the first asks also wait for a commit.
			c.wait(time.Second)
			clump := max(1, int(q.Primary.Burst*9/10))
			pause := time.Duration(float64(clump) / (0.9 * q.Primary.Rate) * float64(time.Second))
			var admitted []bucket.Time
			const clumps = 60
			for i := range clumps {
				for range clump {
					arrived := c.now
					c.start([]int{1, 0, 2, 2, 0}[i%5], []*quota.Definition{q}, func(r *request) {
						r.is(quota.Admitted)
						admitted = append(admitted, c.now)
						if waited := c.now.Sub(arrived); waited > 100*ms && q.Consistency == quota.Cluster {
							t.Errorf("a request waited %v", waited)
						}
					})
				}
				c.wait(pause)
			}
			c.waitUntil(func() bool { return len(admitted) == clumps*clump })
		})
	}
}

func TestWithDelayAFloodIsStillBlockedAndGetsNoTokenEarly(t *testing.T) {
	for _, consistency := range []quota.Consistency{quota.Cluster, quota.Strict} {
		q := blocking(100, 10, consistency)
		c := newCluster(t, 20*ms, q)
		start := c.now
		var waits []time.Duration
		blocked := 0
		for range 30 {
			c.start(0, []*quota.Definition{q}, func(r *request) {
				if r.Decision.Outcome == quota.Admitted {
					waits = append(waits, c.now.Sub(start))
				} else {
					r.is(quota.Blocked)
					blocked++
				}
			})
		}
		c.wait(time.Second)
		// Ten tokens are there, and eight refill in two round trips.
		if len(waits) != 18 || blocked != 12 {
			t.Fatalf("%d requests were admitted and %d blocked", len(waits), blocked)
		}
		for i, wait := range waits[10:] {
			if wait < time.Duration(i+1)*10*ms {
				t.Errorf("token %d after the burst was admitted at %v", i+1, wait)
			}
		}
	}
}

func TestWithoutDelayNoRequestWaitsForItsToken(t *testing.T) {
	q := blocking(1000, 1, quota.Cluster)
	c := newCluster(t, step, q)
	c.request(0, q).is(quota.Admitted)
	c.request(1, q).is(quota.Blocked)
}
