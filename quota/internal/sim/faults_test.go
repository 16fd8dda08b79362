package sim

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

func TestRareCases(t *testing.T) {
	for name, w := range map[string]*world{
		"a cut-off leader has its quorum back for 30 ms":    try(clusterThroughFaults, 496, flaw{}),
		"a leader dies with a refund uncommitted":           try(clusterThroughFaults, 1186, flaw{}),
		"a node thaws with a deposed leader's slot to read": try(slotsThroughFaults, 3053, flaw{}),
		"a verdict that is held arrives after a reset":      try(someOf(ingredients[:11]), 407, flaw{}),
		"a lower limit forgives a fraction of a grant":      try(operated, 4950, flaw{}),
	} {
		if len(w.violations) > 0 {
			t.Errorf("%s: %s", name, w.violations)
		}
	}
}

func TestFaults(t *testing.T) {
	trySeeds(t, 21, atEitherLevel(map[string]trial{
		"strict": strictThroughFaults, "cluster": clusterThroughFaults, "slots": slotsThroughFaults, "step-down": plannedStepDowns,
	}))
}

const (
	// faultSpan is how long faults go on. All are over a little before its end.
	faultSpan = 5 * time.Second
	forgotten = 500 * ms
)

// faultRun is the faults of one run.
type faultRun struct {
	*world
	// skew is the most by which two clocks differ.
	skew    time.Duration
	frozen  map[*node]bool
	crashed map[*node]bool
}

// scheduleFaults schedules two or three faults, which may overlap.
func (w *world) scheduleFaults() *faultRun {
	s := &faultRun{world: w, skew: pick(w.random, 0, 30*ms, 2*time.Second), frozen: map[*node]bool{}, crashed: map[*node]bool{}}
	for _, n := range w.nodes {
		n.skew = w.between(0, s.skew)
		w.on(n, w.between(time.Second, faultSpan), func() { w.snapshot(n) })
	}
	// Setting the clocks made them jump, so the faults wait until that has passed.
	w.run(200 * ms)
	for range 2 + w.random.IntN(2) {
		w.after(w.between(100*ms, faultSpan/2), func() { s.injectFault(w.between(50*ms, faultSpan/2-200*ms)) })
	}
	return s
}

func (s *faultRun) injectFault(lasts time.Duration) {
	n := pick(s.random, s.nodes...)
	if s.leader != nil && s.random.IntN(2) == 0 {
		n = s.leader
	}
	switch kind := s.random.IntN(7); {
	case !s.awake(n):
	case kind == 0:
		s.restart(n, lasts)
	case kind == 1:
		for _, each := range s.nodes {
			s.restart(each, s.between(0, lasts))
		}
	case kind == 2:
		n.frozenUntil = s.now + lasts
		s.frozen[n] = true
	case kind == 3 && n == s.leader:
		s.stepDown()
	default:
		way := s.random.IntN(3)
		s.isolate(n, way != 1, way != 2)
		s.after(lasts, s.heal)
	}
}

func (s *faultRun) restart(n *node, down time.Duration) {
	if n.agent != nil {
		s.crash(n)
		s.crashed[n] = true
		s.after(down, func() { s.start(n) })
	}
}

// awaitRecovery waits for a leader, and then for the second within which every node must have reported to it.
func (s *faultRun) awaitRecovery() {
	s.settle(faultSpan)
	for s.leader == nil {
		s.run(100 * ms)
	}
	s.run(time.Second)
	for _, n := range s.nodes {
		if n.onShare {
			s.failf("%s is still in degraded mode at %v", n.name, s.now)
		}
	}
}

// nearLoss reports whether r was decided so close to the loss of a leader that it may be forgotten.
func (s *faultRun) nearLoss(r *request) bool {
	return slices.ContainsFunc(s.losses, func(at time.Duration) bool {
		// A leader that is cut off goes on deciding for the rest of its 500 ms lease.
		return r.answered > at-100*ms && r.arrived < at+forgotten+tickInterval
	})
}

// mayForget reports whether a cluster quota may lose r: with the leader, or with a node in degraded mode.
func (s *faultRun) mayForget(r *request) bool {
	return (s.nearLoss(r) && r.outage == 0) || (r.outage != 0 && r.nodeStarts != r.node.starts)
}

func (s *faultRun) neverFrozen(r *request) bool { return !s.frozen[r.node] }

// checkRecord checks the leader's account of a quota that does not refill.
func (w *world) checkRecord(d *quota.Definition, mayForget func(*request) bool) {
	// Even a negligible rate leaves millionths of a token, since a new leader takes each refund's refill off it.
	spent := int64(math.Round(w.leader.ledger.Balance(bucket.NewRule(d), quota.Key{}, w.clock(w.leader)).Spent))
	var owed, least, most int64
	for _, r := range w.requests(d, anyRequest) {
		cost := r.charge(d).Cost
		more := r.finalCost(d) - cost
		// A node that crashes can neither withdraw its open asks, nor repeat what the leader has not committed.
		crashed := r.nodeStarts != r.node.starts
		if crashed && (r.lost || r.outage != 0 || r.decision.Outcome == quota.Unavailable) {
			most += cost
		}
		if !r.admitted() {
			continue
		}
		owed += cost + more
		least += cost + more
		most += cost + more
		if mayForget(r) {
			least -= cost
		}
		if crashed {
			least -= max(0, more)
		}
		if crashed || w.mayLoseRefund(d, r) {
			most -= min(0, more)
		}
	}
	w.figures.noteFor(d, "tokens forgotten", float64(owed-spent))
	if spent < least || spent > most {
		w.failf("quota %d has %d on record, want %d to %d", d.ID, spent, least, most)
	}
}

// mayLoseRefund reports whether a rolling quota was rewritten after r paid. No new leader knows how much has refilled then.
func (w *world) mayLoseRefund(d *quota.Definition, r *request) bool {
	return d.Period == quota.Rolling && r.charge(d).Quota.Revision != d.Revision
}

func strictThroughFaults(w *world) {
	billed := rateLimit(1, quota.Strict, negligibleRate, 1e6)
	limited := rateLimit(2, quota.Strict, 4, 10)
	blocking := rateLimit(3, quota.Strict, 2, 5)
	blocking.BlockInterval = time.Hour
	w.write(billed, limited, blocking)
	s := w.scheduleFaults()
	for _, a := range w.arrivals(w.pattern(), 50, faultSpan, 8) {
		w.send(a.node, a.at, 1, 0, pick(w.random, billed, billed, limited, blocking))
	}
	s.awaitRecovery()
	w.checkRecord(billed, func(*request) bool { return false })
	// Allow one token for what refills while an ask that was charged, and later withdrawn, has no answer.
	over := w.checkWindows(limited, limited.Primary, w.requests(limited, (*request).admitted), 1+float64(w.term-1)*limited.Primary.Rate*s.skew.Seconds())
	w.figures.noteFor(limited, fmt.Sprintf("over an ideal bucket, with clocks up to %v apart (ms of refill)", s.skew), refillMs(limited, over))
	w.checkBlocks(blocking, noExcuse)
	w.checkWaits(billed, 3*time.Second, s.neverFrozen)
	w.checkNone(billed, "a strict quota gave up early", func(r *request) bool {
		return r.refused() && (r.decision.Outcome != quota.Unavailable || r.decision.RetryAfter == 0 || r.answered-r.arrived < 2500*ms)
	})
}

func clusterThroughFaults(w *world) {
	counted := rateLimit(1, quota.Cluster, negligibleRate, 1e6)
	limited := rateLimit(2, quota.Cluster, pick(w.random, negligibleRate, 3), 25)
	blocking := rateLimit(3, quota.Cluster, 2, 3)
	own := rateLimit(4, quota.Node, 2, 4)
	blocking.BlockInterval = time.Hour
	w.write(counted, limited, blocking, own)
	s := w.scheduleFaults()
	for _, a := range w.arrivals(w.pattern(), 70, faultSpan, 8) {
		w.send(a.node, a.at, 1, 0, pick(w.random, counted, counted, limited, limited, blocking, own))
	}
	s.awaitRecovery()
	w.checkRecord(counted, s.mayForget)
	byLedger := w.requests(limited, func(r *request) bool { return r.admitted() && r.outage == 0 && !s.nearLoss(r) })
	w.checkWindows(limited, limited.Primary, byLedger, 1+float64(w.term-1)*limited.Primary.Rate*s.skew.Seconds())
	s.checkShares(limited)
	w.checkBlocks(blocking, func(start, r *request) bool {
		// A node in degraded mode knows only the blocks that had reached it through the log.
		return s.nearLoss(start) || (r.outage != 0 && r.node != start.node)
	})
	w.checkNone(counted, "a request within its limit failed", (*request).refused)
	w.checkWaits(counted, time.Second, s.neverFrozen)
	s.checkLaterOnesDoNotWait(counted)
	w.checkOwnBuckets(own)
}

func (s *faultRun) checkShares(d *quota.Definition) {
	members := int64(len(s.nodes))
	share := quota.Allowance{Rate: d.Primary.Rate / float64(members), Burst: (d.Primary.Burst + members - 1) / members}
	for _, n := range s.nodes {
		for outage := 1; outage <= n.outage; outage++ {
			onShare := s.requests(d, func(r *request) bool { return r.admitted() && r.node == n && r.outage == outage })
			s.figures.noteFor(d, "tokens over a node's share", s.checkWindows(d, share, onShare, 0))
		}
	}
}

func (s *faultRun) checkLaterOnesDoNotWait(d *quota.Definition) {
	firstAnswer := map[[2]int]time.Duration{}
	s.checkNone(d, "a request waited on a node that had given up on the leader", func(r *request) bool {
		spell := [2]int{r.node.index, r.outage}
		if firstAnswer[spell] == 0 {
			firstAnswer[spell] = r.answered
		}
		return r.outage != 0 && r.arrived > firstAnswer[spell] && r.answered != r.arrived
	})
}

func slotsThroughFaults(w *world) {
	d := concurrency(1, w.shared(), 7, pick(w.random, 0, 300*ms))
	w.write(d)
	s := w.scheduleFaults()
	// Short requests leave owned slots idle, and long ones make a queue.
	longest := pick(w.random, ms, 60*ms, 500*ms)
	for _, a := range w.arrivals(w.pattern(), 60, faultSpan, 3) {
		w.send(a.node, a.at, 1, w.between(1, longest), d)
	}
	s.awaitRecovery()
	if d.Consistency == quota.Cluster {
		w.checkWaits(d, time.Second+d.QueueTimeout, s.neverFrozen)
	}
	onShare := func(r *request) bool {
		return r.outage != 0 || (d.Consistency == quota.Cluster && r.answered-r.arrived >= 900*ms)
	}
	share := (d.Max + len(w.nodes) - 1) / len(w.nodes)
	admitted := w.requests(d, (*request).admitted)
	w.checkNone(d, "a node went beyond its share of the slots", func(r *request) bool {
		own := slices.DeleteFunc(slices.Clone(admitted), func(other *request) bool { return other.node != r.node })
		return r.admitted() && r.outage != 0 && d.Consistency == quota.Cluster && inFlight(own, r.answered) > share
	})
	w.checkNone(d, "a strict slot was taken with no leader", func(r *request) bool {
		return r.admitted() && r.outage != 0 && d.Consistency == quota.Strict
	})
	// A node that is cut off may finish what it has in flight, but takes no slot that a later leader could hand out.
	byLedger := slices.DeleteFunc(slices.Clone(admitted), onShare)
	w.checkNone(d, "a slot of a deposed leader was used", func(r *request) bool {
		return r.admitted() && !onShare(r) && slices.ContainsFunc(byLedger, func(other *request) bool {
			return other.term > r.term && other.answered < r.answered
		})
	})
	for term := range w.term {
		w.checkSlotsHold(d, slices.DeleteFunc(slices.Clone(byLedger), func(r *request) bool { return r.term != term+1 }))
	}
	w.history = nil
	for range 2 * d.Max {
		w.send(pick(w.random, w.nodes...), 0, 1, time.Second, d)
	}
	w.settle(0)
	if got := len(w.requests(d, (*request).admitted)); got != d.Max {
		w.failf("after the faults, %d of %d slots can be had", got, d.Max)
	}
}

// plannedStepDowns: nothing is lost, nothing is charged twice, and no request fails.
func plannedStepDowns(w *world) {
	const span = 1500 * ms
	w.net.loss = 0
	counted := rateLimit(1, quota.Cluster, negligibleRate, 1e6)
	billed := rateLimit(2, quota.Strict, negligibleRate, 1e6)
	fast := rateLimit(3, quota.Cluster, 60, 20)
	slot := concurrency(4, quota.Cluster, 3, time.Second)
	w.write(counted, billed, fast, slot)
	for i := range 3 {
		w.after(time.Duration(i)*span/3+w.between(0, span/6), w.stepDown)
	}
	for _, a := range w.arrivals(w.pattern(), 200, span, 8) {
		w.send(a.node, a.at, 1, w.between(1, 50*ms), pick(w.random, counted, billed, fast, fast, slot))
	}
	w.settle(span)
	for _, d := range []*quota.Definition{counted, billed} {
		w.checkRecord(d, func(*request) bool { return false })
		w.checkNone(d, "a request failed", (*request).refused)
		w.checkWaits(d, 200*ms, anyRequest)
	}
	w.checkBound(fast)
	w.checkSlotsHold(slot, w.requests(slot, (*request).admitted))
}
