package sim

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// TestSilentNode cuts one follower off, at the moments when it holds something of the leader's.
func TestSilentNode(t *testing.T) {
	trySeeds(t, 18, map[string]trial{
		"grants": withFollower(cutOffWhileHot), "reset": withFollower(resetWhileCutOff), "shares": withFollower(flapping),
		"withdrawal": withFollower(givesUpLate), "deaf": mix(deafness, resets, rewrites),
	})
}

// withFollower runs a trial on one of the followers, if there are any, and on a network that loses nothing else.
func withFollower(run func(w *world, follower *node)) trial {
	return func(w *world) {
		if len(w.nodes) > 1 {
			w.net.loss = 0
			run(w, pick(w.random, w.nodes[1:]...))
		}
	}
}

// heat sends n a request of that cost every 5 ms, so that it holds a grant when heat returns.
func (w *world) heat(n *node, cost int64, d *quota.Definition) {
	span := w.between(60*ms, 200*ms)
	for at := time.Duration(0); at < span; at += 5 * ms {
		w.send(n, at, cost, 0, d)
	}
	w.run(span)
}

// cutOffWhileHot: without the leader, a node admits at most 100 ms of refill, and only for 100 ms.
func cutOffWhileHot(w *world, n *node) {
	d := rateLimit(1, quota.Cluster, pick(w.random, 60.0, 100, 400), 1000)
	w.write(d)
	w.heat(n, 1, d)
	w.isolate(n, true, true)
	cutAt := w.now
	pause := pick(w.random, 0, w.between(0, 700*ms))
	for range 50 {
		w.send(n, pause, 1, 0, d)
	}
	w.run(pause)
	late := w.requests(d, func(r *request) bool { return r.admitted() && r.arrived >= cutAt })
	used := refillMs(d, float64(total(d, late)))
	w.figures.noteFor(d, "admitted from grants by a node that is cut off (ms of refill)", used)
	if used > inMs(grantLife) || (len(late) > 0 && pause >= grantLife) {
		w.failf("%v after it was cut off, %s admitted %d requests by itself", pause, n.name, len(late))
	}
}

// resetWhileCutOff: nothing from before a reset is paid back into the bucket after it, however late it
// arrives: the rest of a grant, a refund, or the charge of a client that gave up.
func resetWhileCutOff(w *world, n *node) {
	d := w.daily(1, quota.Cluster, 1e10)
	d.Period = quota.Month
	w.write(d)
	w.heat(n, 10, d)
	for _, cost := range []int64{10, 1e6} {
		late := w.between(20*ms, 600*ms)
		w.sendPlan(n, 0, pick(w.random, plan{cost: cost, lasts: late, correction: -cost}, plan{cost: cost, patience: late}), d)
	}
	w.run(pick(w.random, 0, w.roundTrip()))
	w.isolate(n, true, true)
	w.run(w.roundTrip())
	// The reset stops waiting for a silent node after 600 ms. The node must be back before it gives up its session.
	w.after(660*ms, w.heal)
	w.reset(w.leader, d, w.oneIn(2))
	w.send(w.leader, 650*ms, d.Primary.Burst/2, 0, d)
	w.run(660*ms + resendTime)
	w.drain(d)
	w.checkBound(d)
	w.checkRefusals(d)
}

// givesUpLate: a client that gives up gets no refund of tokens that have refilled, and that others have spent.
func givesUpLate(w *world, n *node) {
	d := rateLimit(1, w.shared(), 100, 20)
	w.write(d)
	patience := w.between(100*ms, 500*ms)
	// The leader charges the request, but its answer is lost. The withdrawal may be held up too.
	w.isolate(n, false, true)
	w.sendPlan(n, 0, plan{cost: 15, patience: patience}, d)
	w.run(w.roundTrip())
	w.isolate(n, w.oneIn(2), true)
	w.after(patience+w.between(0, 100*ms), w.heal)
	for at := patience - 50*ms; at < patience+400*ms; at += 25 * ms {
		w.send(w.leader, at, pick[int64](w.random, 5, 10), 0, d)
	}
	w.settle(patience + 400*ms)
	w.checkBound(d)
}

// flapping: a node whose link comes and goes gets, each time, at most its share of what is truly left.
func flapping(w *world, n *node) {
	members := int64(len(w.nodes))
	d := rateLimit(1, quota.Cluster, negligibleRate, 12*members)
	w.write(d)
	for range w.random.IntN(20) {
		w.send(pick(w.random, w.nodes...), 0, 1, 0, d)
	}
	w.run(200 * ms)
	for outage := range 3 {
		before := total(d, w.requests(d, (*request).admitted))
		share := (d.Primary.Burst - before + members - 1) / members
		sent := pick[int64](w.random, 4, 14)
		w.isolate(n, true, true)
		for range sent {
			w.send(n, 0, 1, 0, d)
		}
		w.settle(0)
		got := total(d, w.requests(d, (*request).admitted)) - before
		w.figures.noteFor(d, "tokens over a node's share", float64(got-share))
		if got > share || (outage == 0 && got < min(sent, share)) {
			w.failf("in outage %d, %s admitted %d of %d requests with a share of %d", outage+1, n.name, got, sent, share)
		}
		w.reconnect(n)
		// The link may fail again before the report arrives, before it is committed, or before the node applies it.
		w.run(pick(w.random, 0, w.between(0, 2*w.roundTrip()), w.between(0, 3*applyDelay)))
	}
	w.run(resendTime)
	w.checkRecord(d, func(*request) bool { return false })
}

// reconnect heals the network, and waits for the second within which n must leave degraded mode.
func (w *world) reconnect(n *node) {
	w.heal()
	for healedAt := w.now; n.onShare; w.run(ms) {
		if w.now > healedAt+time.Second {
			w.failf("%s is still in degraded mode at %v", n.name, w.now)
			return
		}
	}
}

// deafness has a follower hear nothing for a while, twice. Its clients give up, after the leader has charged them.
func deafness(s *scene) {
	if len(s.nodes) == 1 {
		return
	}
	s.net.loss = 0
	s.habits = append(s.habits, func(p *plan) { p.patience = s.between(100*ms, 500*ms) })
	follower := pick(s.random, s.nodes[1:]...)
	for range 2 {
		s.chores = append(s.chores, func() {
			lasts := s.between(200*ms, 500*ms)
			s.isolate(follower, false, true)
			s.disturb(lasts + quietTickInterval)
			s.after(lasts, s.heal)
		})
	}
}
