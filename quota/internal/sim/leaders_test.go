package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// TestLeaders has the leader change, lag or fail while charges are settled and quotas change.
func TestLeaders(t *testing.T) {
	trySeeds(t, 18, map[string]trial{
		"takeovers": mix(calendar, takeovers, corrections, resets, rewrites), "regrouped": regrouped, "settled": settledThroughFaults,
	})
}

// A far node makes the leader hold verdicts for longer than an election among near ones takes.
func TestANewLeaderHoldsTheVerdictsThatItRepeats(t *testing.T) {
	t.Parallel()
	w := newWorld(rand.New(rand.NewPCG(1, 0)), 3, network{delay: 60 * ms}, flaw{})
	d := rateLimit(1, quota.Strict, 10, 1)
	w.write(d)
	w.run(time.Second)
	w.net.delay = ms
	for range 3 {
		w.send(w.leader, 0, 1, 0, d)
	}
	w.run(20 * ms)
	w.elect(w.nodes[1])
	w.settle(0)
	w.checkNone(d, "a request was refused and not held", (*request).refused)
	w.checkBound(d)
	if len(w.violations) > 0 {
		t.Error(w.violations)
	}
}

// takeovers makes every quota strict, and has other nodes win elections while the leader is at work.
func takeovers(s *scene) {
	s.net.loss = 0
	s.onlyStrict = true
	for _, d := range s.stack {
		d.Consistency = quota.Strict
	}
	for range 4 {
		s.chores = append(s.chores, func() {
			// A spend may have waited for one commit and be in the next. Its node then repeats it to the new leader.
			s.disturbances = append(s.disturbances, span{s.now - 2*(s.roundTrip()+diskTime), s.now})
			s.elect(pick(s.random, s.nodes...))
		})
	}
}

// regrouped: a change of group_by starts a new bucket, and no request escapes both the old and the new one,
// whether the leader applies the change before its followers or after them.
func regrouped(w *world) {
	const span = 400 * ms
	old := rateLimit(1, w.shared(), negligibleRate, 10)
	w.write(old)
	var fresh *quota.Definition
	w.after(w.between(0, span/2), func() {
		w.leader.stalledUntil = w.now + pick(w.random, 0, 4*applyDelay)
		fresh = w.rewrite(old, func(d *quota.Definition) { d.ID++ })
	})
	w.load(w.arrivals(w.pattern(), 200, span, 5), span, old)
	w.drain(fresh)
	w.checkBound(fresh)
	admitted := len(w.requests(old, (*request).admitted)) + len(w.requests(fresh, (*request).admitted))
	if admitted > 20 {
		w.failf("two buckets of 10 admitted %d requests", admitted)
	}
}

// settledThroughFaults: later spending and refunds are each counted once, whatever fails, and rewrites lose
// none of them.
func settledThroughFaults(w *world) {
	costs := rateLimit(1, w.shared(), negligibleRate, 1e6)
	bytes := rateLimit(2, w.shared(), negligibleRate, 1e6)
	bytes.Measure = quota.BytesOut
	if costs.Consistency == quota.Strict {
		costs.Period = quota.Month
	}
	w.write(costs, bytes)
	s := w.scheduleFaults()
	for range 4 {
		w.after(w.between(0, faultSpan), func() {
			if w.leader != nil && w.hasQuorum(w.leader) {
				w.rewrite(pick(w.random, costs, bytes), w.resize)
			}
		})
	}
	for _, a := range w.arrivals(w.pattern(), 25, faultSpan, 4) {
		p := plan{cost: 5, lasts: w.between(0, 300*ms), correction: pick[int64](w.random, -5, -2, 0, 3), bytes: 7}
		w.sendPlan(a.node, a.at, p, pick(w.random, costs, bytes))
	}
	s.awaitRecovery()
	for _, d := range w.quotas {
		w.checkRecord(d, func(r *request) bool { return d.Consistency == quota.Cluster && s.mayForget(r) })
	}
}

// resize changes the burst of a quota. Only one with a period, which keeps its whole count, may fall below what is spent.
func (w *world) resize(d *quota.Definition) {
	d.Primary.Burst = pick[int64](w.random, 1e4, 1e7)
	if d.Period != quota.Rolling && w.oneIn(2) {
		d.Primary.Burst = 20
	}
	d.Secondary = d.Primary
}
