package agent_test

import (
	"math"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func daily(n int64) *quota.Definition {
	d := rate(n, 0)
	d.Period = quota.Day
	return d
}

func TestRetryAfterCoversAQuotaThatWasSpentThroughAnotherNode(t *testing.T) {
	for name, test := range map[string]struct {
		everything, export quota.Consistency
		period             quota.Period
		wait               time.Duration
	}{
		"a cached refusal": {quota.Cluster, quota.Cluster, quota.Rolling, time.Hour},
		"a node bucket":    {quota.Node, quota.Cluster, quota.Rolling, time.Hour},
		"strict":           {quota.Strict, quota.Strict, quota.Rolling, time.Hour},
		// The clock starts at 08:00 UTC.
		"a period": {quota.Cluster, quota.Cluster, quota.Day, 16 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			everything := rate(1, 3*time.Second)
			everything.Consistency = test.everything
			export := withID(2, rate(1, time.Hour))
			export.Consistency = test.export
			export.Period = test.period
			c := newCluster(t, ms, everything, export)
			c.request(1, export, everything).is(quota.Admitted)
			c.request(2, everything)
			c.request(2, everything).is(quota.Limited)

			r := c.request(2, export, everything).is(quota.Limited)
			r.retriesAfterAbout(test.wait)
			if r.Decision.By != 0 {
				t.Error("the refusal does not name the quota with the longest wait")
			}
			asks := c.asks()
			for range 100 {
				c.request(2, export, everything).is(quota.Limited).retriesAfterAbout(test.wait)
			}
			if got := c.asks() - asks; got != 0 {
				t.Errorf("a flood of refused requests cost %d asks", got)
			}
		})
	}
}

func TestRetryAfterCoversAnotherQuotasBlock(t *testing.T) {
	everything := rate(1, 3*time.Second)
	export := withID(2, blocking(1, 1, quota.Cluster))
	c := newCluster(t, ms, everything, export)
	c.request(1, export, everything).is(quota.Admitted)
	c.request(1, export, everything).is(quota.Blocked)
	c.request(2, everything).is(quota.Limited)
	c.request(2, export, everything).is(quota.Blocked).retriesAfterAbout(time.Minute)
}

func TestAProbeSpendsNothingAndIsRepeatedOnceASecond(t *testing.T) {
	everything := rate(1, time.Hour)
	export := withID(2, rate(1, 2*time.Hour))
	c := newCluster(t, ms, everything, export)
	c.request(1, everything).is(quota.Admitted)
	c.request(1, everything).is(quota.Limited)
	asks := c.asks()
	for range 250 {
		c.request(1, export, everything).is(quota.Limited)
		c.wait(10 * ms)
	}
	if got := c.asks() - asks; got != 3 {
		t.Errorf("2.5 s of refused requests cost %d asks", got)
	}
	c.request(2, export).is(quota.Admitted)
}

func TestOneRefusalIsProbedForFewOtherKeys(t *testing.T) {
	everything := rate(1, time.Hour)
	each := withID(2, rate(1, time.Hour))
	n := newNode(t, everything, each)
	n.request(everything)
	n.receives(refused(0, time.Hour))
	n.sends(ask(0))
	probes := uint64(0)
	for i := range 50 {
		r := &request{t: t}
		r.Charges = []quota.Charge{{Quota: everything, Cost: 1}, {Quota: each, Key: quota.Key{1, byte(i)}, Cost: 1}}
		r.Done = func() { r.done = true }
		n.agent.Begin(&r.Request, n.now)
		if !r.done {
			probes++
			n.receives(wire.Message{Kind: wire.Verdict, Flags: wire.Refused, ID: probes, Items: []wire.Item{{Revision: 1, Remaining: 1}}})
		}
		r.is(quota.Limited)
	}
	if probes != 16 {
		t.Errorf("%d probes were sent", probes)
	}
}

func TestAnUnansweredProbeEndsInTheRefusal(t *testing.T) {
	everything := rate(1, time.Hour)
	export := withID(2, rate(1, time.Hour))
	export.Consistency = quota.Strict
	n := newNode(t, everything, export)
	n.request(everything)
	n.receives(refused(0, time.Minute))
	r := n.request(everything, export).waits()
	n.sends(ask(0), wire.Message{Kind: wire.Ask, ID: 1, N: 1, Items: []wire.Item{{Ref: bucket.Ref{Quota: 2}, Revision: 1, Amount: math.MaxInt64}}})
	n.wait(900 * ms)
	r.is(quota.Limited)
	n.isDegraded(false)
}
