package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
)

func TestClosedPeriods(t *testing.T) {
	trySeeds(t, 18, map[string]trial{"healthy": closedWhileBusy, "faults": closedThroughFaults})
}

// billedDaily returns a quota that is never used up, and whose day ends during the run.
func (w *world) billedDaily(consistency quota.Consistency) *quota.Definition {
	d := w.daily(1, consistency, 1e6)
	d.KeepPeriods = 1
	return d
}

// reported returns what n would report for the clients' key.
func (w *world) reported(n *node, d *quota.Definition, period string) int64 {
	statement, err := n.ledger.Statement(d, period, w.clock(n))
	if err != nil {
		w.must(err)
		return 0
	}
	row, _ := statement.Row(quota.Key{})
	return row.Used
}

// agreedReport returns the figure of a period, which every node must have.
func (w *world) agreedReport(d *quota.Definition, period string) int64 {
	used := w.reported(w.leader, d, period)
	for _, n := range w.nodes {
		if got := w.reported(n, d, period); got != used {
			w.failf("%s reports %d for the %s period, and the leader %d", n.name, got, period, used)
		}
	}
	return used
}

// closedWhileBusy: each request counts once, less its refund, in the day in which it was admitted.
func closedWhileBusy(w *world) {
	const span = 600 * ms
	d := w.billedDaily(w.shared())
	w.net.loss = 0
	w.write(d)
	w.run(midnight - span/2 - w.now)
	if len(w.nodes) > 1 && w.oneIn(2) {
		w.after(w.between(0, span), w.stepDown)
	}
	for _, a := range w.arrivals(w.pattern(), pick[float64](w.random, 50, 500), span, 5) {
		w.sendPlan(a.node, a.at, plan{cost: 5, lasts: w.between(0, 200*ms), correction: pick[int64](w.random, -5, -2, 0)}, d)
	}
	w.settle(span)
	w.run(time.Second)
	var owed, least, most int64
	for _, r := range w.requests(d, (*request).admitted) {
		owed += r.finalCost(d)
		if r.answered < midnight {
			least += r.finalCost(d)
		}
		if r.arrived < midnight {
			most += r.finalCost(d)
		}
	}
	closed := w.agreedReport(d, billing.Previous)
	if closed < least || closed > most {
		w.failf("the closed day has %d, want %d to %d", closed, least, most)
	}
	if both := closed + w.agreedReport(d, billing.Current); both != owed {
		w.failf("the two days have %d, want %d", both, owed)
	}
}

// closedThroughFaults: a strict quota loses no charge and repeats none as its day ends, whatever fails, and
// each threshold that a day reaches is written.
func closedThroughFaults(w *world) {
	d := w.billedDaily(quota.Strict)
	d.AlertAt = []float64{5e-6, 10e-6, 20e-6, 30e-6, 40e-6, 60e-6, 80e-6}
	w.write(d)
	s := w.scheduleFaults()
	written := w.writeAlerts()
	for _, a := range w.arrivals(w.pattern(), 25, faultSpan, 4) {
		w.send(a.node, a.at, 1, 0, d)
	}
	s.awaitRecovery()
	var least, most int64
	for _, r := range w.requests(d, anyRequest) {
		// A node that crashes cannot withdraw its open asks.
		open := r.nodeStarts != r.node.starts && (r.lost || r.outage != 0 || r.decision.Outcome == quota.Unavailable)
		if r.admitted() {
			least++
		}
		if r.admitted() || open {
			most++
		}
	}
	var both int64
	for _, period := range []string{billing.Previous, billing.Current} {
		used := w.agreedReport(d, period)
		both += used
		statement, err := w.leader.ledger.Statement(d, period, w.clock(w.leader))
		w.must(err)
		if err == nil {
			w.checkAlerts(d, statement.Period().Name, used, *written)
		}
	}
	if both < least || both > most {
		w.failf("the two days have %d, want %d to %d", both, least, most)
	}
}

// writeAlerts has each node write its alerts, slowly enough that faults come between. A crash loses those under way.
func (w *world) writeAlerts() *[]billing.Alert {
	written := new([]billing.Alert)
	// writing holds the start of a node in which a write is under way.
	writing := map[*node]int{}
	var poll func()
	poll = func() {
		w.after(tickInterval, poll)
		for _, n := range w.nodes {
			if !w.awake(n) || writing[n] == n.starts || !n.ledger.HasAlerts() {
				continue
			}
			writing[n] = n.starts
			alerts := n.ledger.TakeAlerts()
			w.on(n, w.between(0, 200*ms), func() {
				*written = append(*written, alerts...)
				n.ledger.AlertsWritten(alerts, true, w.clock(n))
				delete(writing, n)
			})
		}
	}
	poll()
	return written
}

func (w *world) checkAlerts(d *quota.Definition, period string, used int64, written []billing.Alert) {
	for _, threshold := range d.AlertAt {
		alerts := slices.DeleteFunc(slices.Clone(written), func(a billing.Alert) bool { return a.Period.Name != period || a.Threshold != threshold })
		if len(alerts) == 0 && float64(used) > threshold*float64(d.Primary.Burst) {
			w.failf("%s has %d used, and no alert at %v", period, used, threshold)
		}
		if firsts := slices.DeleteFunc(alerts, func(a billing.Alert) bool { return a.Resumed }); len(firsts) > 1 {
			w.failf("%s has %d alerts at %v that are not marked as resumed", period, len(firsts), threshold)
		}
	}
}
