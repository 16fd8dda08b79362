package sim

import (
	"testing"

	"github.com/authd-proxy/authd/quota"
)

// TestLeaders has the leader change, lag or fail while charges are settled and quotas change.
func TestLeaders(t *testing.T) {
	trySeeds(t, 18, map[string]trial{
		"takeovers": mix(calendar, takeovers, resets, rewrites), "settled": settledThroughFaults,
	})
}

// takeovers makes every quota strict, and has other nodes win elections while the leader is at work.
func takeovers(s *scene) {
	s.net.loss = 0
	s.onlyStrict = true
	for _, d := range s.stack {
		d.Consistency = quota.Strict
	}
	for range 4 {
		s.chores = append(s.chores, func() { s.elect(pick(s.random, s.nodes...)) })
	}
}

// settledThroughFaults: later spending and refunds are each counted once, whatever fails.
func settledThroughFaults(w *world) {
	costs := rateLimit(1, w.shared(), negligibleRate, 1e6)
	bytes := rateLimit(2, w.shared(), negligibleRate, 1e6)
	bytes.Measure = quota.BytesOut
	w.write(costs, bytes)
	s := w.scheduleFaults()
	for _, a := range w.arrivals(w.pattern(), 25, faultSpan, 4) {
		p := plan{cost: 5, lasts: w.between(0, 300*ms), correction: pick[int64](w.random, -5, -2, 0, 3), bytes: 7}
		w.sendPlan(a.node, a.at, p, pick(w.random, costs, bytes))
	}
	s.awaitRecovery()
	for _, d := range []*quota.Definition{costs, bytes} {
		w.checkRecord(d, func(r *request) bool { return d.Consistency == quota.Cluster && s.mayForget(r) })
	}
}
