package sim

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// TestLines has requests wait for the tokens of a rate limit with a queue timeout.
func TestLines(t *testing.T) {
	trySeeds(t, 6, map[string]trial{
		"burst": burstInLine, "leaving": leavingTheLine, "slots": lineAndSlots, "shadow": shadowLine,
		"takeover": lineThroughTakeover, "share": lineOnAShare, "flood": floodedLine,
	})
}

// lineGap is the time in which a token of a queueing quota refills.
const lineGap = 200 * ms

// queueing returns a quota that admits 2 requests at once and lets 5 wait, and the nodes that share its bucket.
func (w *world) queueing(consistency quota.Consistency) (*quota.Definition, []*node) {
	w.net.loss = 0
	d := rateLimit(1, consistency, 1/lineGap.Seconds(), 2)
	d.QueueTimeout = 5 * lineGap
	if consistency == quota.Node {
		return d, w.nodes[:1]
	}
	return d, w.nodes
}

func (w *world) anyConsistency() quota.Consistency {
	return pick(w.random, quota.Cluster, quota.Strict, quota.Node)
}

// answerMargin is how late an answer may be: it may wait for the lease, a commit and a tick.
func (w *world) answerMargin() time.Duration { return 3*(w.roundTrip()+diskTime) + 2*tickInterval }

// wantPassedAt checks when the admitted requests passed, in gaps since start. None may be early.
func (w *world) wantPassedAt(d *quota.Definition, start time.Duration, gaps ...int) {
	admitted := w.requests(d, (*request).admitted)
	slices.SortStableFunc(admitted, func(a, b *request) int { return cmp.Compare(a.answered, b.answered) })
	if len(admitted) != len(gaps) {
		w.failf("%d requests passed, want %d", len(admitted), len(gaps))
		return
	}
	for i, r := range admitted {
		if late := r.answered - start - time.Duration(gaps[i])*lineGap; late < 0 || late > 2*w.answerMargin() {
			w.failf("request %d passed after %v, want %d gaps of %v", i, r.answered-start, gaps[i], lineGap)
		}
	}
}

// burstInLine: those whose tokens come in time pass in order, each when its token comes. The rest are refused at
// once, and one that comes when there is room again is not.
func burstInLine(w *world) {
	d, nodes := w.queueing(w.anyConsistency())
	w.write(d)
	start := w.now
	for i := range 10 {
		w.send(pick(w.random, nodes...), time.Duration(i)*ms, 1, 0, d)
	}
	for _, n := range nodes {
		w.send(n, lineGap/2, 1, 0, d)
	}
	w.send(pick(w.random, nodes...), lineGap*3/2, 1, 0, d)
	w.settle(2 * lineGap)
	w.wantPassedAt(d, start, 0, 0, 1, 2, 3, 4, 5, 6)
	w.checkWaits(d, w.answerMargin(), (*request).refused)
	w.checkFirstInFirstOut(d, w.answerMargin())
}

// leavingTheLine: clients that leave pay nothing, in any quota, and those behind them move up.
func leavingTheLine(w *world) {
	d, nodes := w.queueing(w.anyConsistency())
	billed := rateLimit(2, w.shared(), negligibleRate, 1e6)
	w.write(d, billed)
	start := w.now
	for i := range 7 {
		p := plan{cost: 1}
		if i == 3 || i == 4 {
			p.patience = lineGap / 2
		}
		w.sendPlan(nodes[len(nodes)-1], time.Duration(i)*ms, p, d, billed)
	}
	w.send(pick(w.random, nodes...), lineGap*3/2, 1, 0, d, billed)
	w.settle(2 * lineGap)
	w.wantPassedAt(d, start, 0, 0, 1, 2, 3, 4)
	w.checkFirstInFirstOut(d, w.answerMargin())
	if spent := w.spent(billed); spent != 6 {
		w.failf("6 requests passed, and another quota has %d on record", spent)
	}
}

// spent returns what the leader has on record, once nothing is granted.
func (w *world) spent(d *quota.Definition) int64 {
	w.run(3 * grantLife)
	return int64(w.leader.ledger.Balance(bucket.NewRule(d), quota.Key{}, w.clock(w.leader)).Spent + 0.5)
}

// lineAndSlots: a request holds no slot while it waits for tokens, and pays nothing if it then gets none.
func lineAndSlots(w *world) {
	d, nodes := w.queueing(w.anyConsistency())
	slot := concurrency(2, quota.Cluster, 1, 0)
	billed := rateLimit(3, quota.Strict, negligibleRate, 1e6)
	w.write(d, slot, billed)
	n := pick(w.random, nodes...)
	w.send(n, 0, 2, 0, d)
	w.send(n, w.answerMargin(), 2, ms, d, slot, billed)
	w.send(pick(w.random, w.nodes...), lineGap, 1, 3*lineGap, slot)
	w.settle(lineGap)
	if waiter, other := w.history[1], w.history[2]; !other.admitted() || waiter.decision.Outcome != quota.Busy {
		w.failf("the request that waited got %+v, and the one that wanted only the slot %+v", waiter.decision, other.decision)
	}
	if spent := w.spent(billed); spent != 0 {
		w.failf("a request that got no slot has paid %d", spent)
	}
	w.send(n, 0, 2, 0, d)
	w.send(n, w.answerMargin(), 1, ms, d, slot)
	w.settle(lineGap)
	if last := w.history[4]; !last.admitted() {
		w.failf("a request that waited, and whose slot was free, got %+v", last.decision)
	}
}

// shadowLine: a shadow quota delays nobody, and marks only the requests that could not have waited.
func shadowLine(w *world) {
	d, nodes := w.queueing(w.anyConsistency())
	d.Shadow = true
	w.write(d)
	for i := range 10 {
		w.send(pick(w.random, nodes...), time.Duration(i)*ms, 1, 0, d)
	}
	w.settle(lineGap)
	w.checkWaits(d, w.answerMargin(), anyRequest)
	if marked := len(w.requests(d, func(r *request) bool { return r.charge(d).Refused })); marked != 3 {
		w.failf("%d of 10 requests would have been refused, want 3", marked)
	}
}

// lineThroughTakeover: those who wait keep their times under a new leader, and later ones come after them.
func lineThroughTakeover(w *world) {
	d, nodes := w.queueing(quota.Strict)
	w.write(d)
	start := w.now
	for i := range 6 {
		w.send(pick(w.random, nodes...), time.Duration(i)*ms, 1, 0, d)
	}
	w.after(w.between(0, lineGap), func() { w.elect(pick(w.random, w.nodes...)) })
	w.send(pick(w.random, nodes...), 2*lineGap, 1, 0, d)
	w.settle(2 * lineGap)
	w.checkNone(d, "a request was refused", (*request).refused)
	w.checkWindows(d, d.Primary, w.byAnswer(d), w.answerMargin().Seconds()*d.Primary.Rate)
	if last := w.history[6].answered - start; last < 5*lineGap || last > 6*lineGap {
		w.failf("the seventh request passed after %v", last)
	}
}

// byAnswer returns the admitted requests as if each had arrived when it passed.
func (w *world) byAnswer(d *quota.Definition) (passed []*request) {
	for _, r := range w.requests(d, (*request).admitted) {
		late := *r
		late.arrived = r.answered
		passed = append(passed, &late)
	}
	slices.SortStableFunc(passed, func(a, b *request) int { return cmp.Compare(a.answered, b.answered) })
	return passed
}

// lineOnAShare: a node in degraded mode has requests wait for its share.
func lineOnAShare(w *world) {
	if len(w.nodes) == 1 {
		return
	}
	d, _ := w.queueing(quota.Cluster)
	d.Primary = quota.Allowance{Rate: d.Primary.Rate * float64(len(w.nodes)), Burst: 2 * int64(len(w.nodes))}
	d.Secondary = d.Primary
	other := rateLimit(2, quota.Cluster, 1, 10)
	w.write(d, other)
	n := w.nodes[1]
	w.isolate(n, true, true)
	w.send(n, 0, 1, 0, other)
	w.settle(0)
	start := w.now
	for i := range 10 {
		w.send(n, time.Duration(i)*ms, 1, 0, d)
	}
	w.settle(lineGap)
	w.wantPassedAt(d, start, 0, 0, 1, 2, 3, 4, 5)
	w.checkWaits(d, 0, (*request).refused)
}

// floodedLine: under a flood in which clients leave at any time, the quota admits its rate and no more.
func floodedLine(w *world) {
	const span = 1500 * ms
	d, nodes := w.queueing(w.anyConsistency())
	d.Primary.Rate = 50
	d.Secondary = d.Primary
	d.QueueTimeout = 500 * ms
	w.write(d)
	for _, a := range w.arrivals(w.pattern(), 150, span, 4) {
		w.sendPlan(pick(w.random, nodes...), a.at, plan{cost: 1, patience: pick(w.random, 0, w.between(50*ms, 400*ms))}, d)
	}
	w.settle(span)
	passed := w.byAnswer(d)
	w.checkWindows(d, d.Primary, passed, w.answerMargin().Seconds()*d.Primary.Rate)
	w.checkWaits(d, d.QueueTimeout+grantLife+w.answerMargin(), anyRequest)
	if want := d.Primary.Rate * span.Seconds(); float64(len(passed)) < want {
		w.failf("%d requests passed, want at least %v", len(passed), want)
	}
}
