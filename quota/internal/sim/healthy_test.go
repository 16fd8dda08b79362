package sim

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func TestHealthy(t *testing.T) {
	trySeeds(t, 36, atEitherLevel(map[string]trial{
		"exact": exact, "overloaded": overloaded, "within": within, "blocks": blocks, "stacked": stacked, "slots": slots,
	}))
}

func (w *world) pattern() pattern { return pick(w.random, even, skewed, bursty) }

func (w *world) shared() quota.Consistency {
	return pick(w.random, quota.Cluster, quota.Cluster, quota.Strict)
}

// lossless reports whether promises of speed apply: a lost frame takes 40 ms or more to repeat.
func (w *world) lossless() bool { return w.net.loss == 0 && !w.net.everCut }

// exact: a strict quota, or one that refills less than a token in 100 ms, is one ideal bucket.
func exact(w *world) {
	d := rateLimit(1, w.shared(), pick(w.random, negligibleRate, 0.7, 3, 9.9), pick[int64](w.random, 3, 10, 40))
	if d.Consistency == quota.Strict {
		d = rateLimit(1, quota.Strict, pick(w.random, negligibleRate, 5, 100), d.Primary.Burst)
	}
	own := rateLimit(2, quota.Node, 7, 5)
	w.write(d, own)
	for _, a := range w.arrivals(w.pattern(), 100, time.Second, 30) {
		w.send(a.node, a.at, pick[int64](w.random, 1, 1, 1, 3), 0, d)
		w.send(a.node, a.at, 1, 0, own)
	}
	w.settle(time.Second)
	w.checkAgainstIdeal(d)
	w.checkOwnBuckets(own)
}

// hotRate returns a rate at which keys get hot, and a span to try it for. The costly high rate is rare.
func (w *world) hotRate() (float64, time.Duration) {
	if w.random.IntN(12) == 0 {
		return 2000, 600 * ms
	}
	return pick(w.random, 100.0, 200), time.Second
}

// overloaded: at most the limit gets through, and at least 98% of the rate.
func overloaded(w *world) {
	perSecond, span := w.hotRate()
	d := rateLimit(1, w.shared(), perSecond, int64(perSecond*pick(w.random, 0.1, 0.5)))
	w.write(d)
	arrivals := w.arrivals(w.pattern(), perSecond*pick(w.random, 1.1, 1.6, 3), span, int(perSecond/25))
	w.load(arrivals, span, d)
	admitted := w.requests(d, (*request).admitted)
	w.checkBound(d)
	bucket := ideal{Allowance: d.Primary}
	best := 0.0
	for _, a := range arrivals {
		if bucket.take(1, a.at) {
			best++
		}
	}
	if !w.lossless() {
		return
	}
	got := float64(len(admitted))
	w.figures.noteFor(d, "short of an ideal bucket (%)", 100*(best-got)/best)
	if got < 0.98*best {
		w.failf("%v requests got through, where an ideal bucket lets %v", got, best)
	}
}

// conforming keeps the arrivals that an ideal bucket of that allowance admits.
func conforming(arrivals []arrival, allowance quota.Allowance) []arrival {
	bucket := ideal{Allowance: allowance}
	return slices.DeleteFunc(arrivals, func(a arrival) bool { return !bucket.take(1, a.at) })
}

// within: a client 10% under its limit is never refused, and one that just keeps to it is never blocked.
func within(w *world) {
	perSecond, span := w.hotRate()
	d := rateLimit(1, w.shared(), perSecond, int64(perSecond*pick(w.random, 0.1, 0.34, 1)))
	d.BlockInterval = time.Minute
	w.write(d)
	// Requests can reach the ledger closer together than they came, by as much as the network varies.
	edge := quota.Allowance{Rate: perSecond, Burst: d.Primary.Burst - int64(perSecond*(w.net.delay+w.net.jitter).Seconds()+1)}
	under := quota.Allowance{Rate: 0.9 * perSecond, Burst: d.Primary.Burst * 9 / 10}
	arrivals := w.arrivals(w.pattern(), 2*perSecond, span, int(d.Primary.Burst))
	w.load(conforming(arrivals, pick(w.random, under, edge)), span, d)
	w.checkBound(d)
	if w.lossless() {
		w.figures.noteFor(d, "requests refused", float64(len(w.requests(d, (*request).refused))))
		w.checkNone(d, "a client within its limit was refused", (*request).refused)
		w.checkWaits(d, 100*ms, anyRequest)
	}
}

// blocks: a block holds on every node, starts once, and ends on time.
func blocks(w *world) {
	const span = 1500 * ms
	d := rateLimit(1, w.shared(), pick(w.random, 5.0, 60), 20)
	d.BlockInterval = 400 * ms
	w.write(d)
	w.load(w.arrivals(w.pattern(), 150, span, 20), span, d)
	if len(w.requests(d, func(r *request) bool { return r.charge(d).BlockStarted })) == 0 {
		w.failf("no block started")
	}
	w.checkAgainstIdeal(d)
}

// stacked: the quotas of a request are charged together or not at all.
func stacked(w *world) {
	wide := rateLimit(1, w.shared(), negligibleRate, 90)
	narrow := rateLimit(2, w.shared(), negligibleRate, 30)
	fast := rateLimit(3, quota.Cluster, 1000, 1000)
	own := rateLimit(4, quota.Node, negligibleRate, 20)
	slot := concurrency(5, w.shared(), 3, 0)
	w.write(wide, narrow, fast, own, slot)
	for _, a := range w.arrivals(w.pattern(), 300, 500*ms, 10) {
		w.send(a.node, a.at, 1, 5*ms, pick(w.random, []*quota.Definition{fast, own, slot, wide, narrow}, []*quota.Definition{narrow, own, wide}, []*quota.Definition{fast})...)
	}
	w.settle(500 * ms)
	for range 90 {
		w.send(pick(w.random, w.nodes...), 0, 1, 0, wide)
	}
	w.settle(0)
	if got := len(w.requests(wide, (*request).admitted)); got != 90 {
		w.failf("the wide quota admitted %d of its 90", got)
	}
	w.checkAgainstIdeal(narrow)
	w.checkBound(own)
	w.checkSlotsHold(slot, w.requests(slot, (*request).admitted))
}

// slots: never too many in flight, no refusal while one is idle, and a fair queue.
func slots(w *world) {
	d := concurrency(1, w.shared(), pick(w.random, 1, 4, 12), pick(w.random, 0, 0, 150*ms))
	w.write(d)
	typical := time.Duration(d.Max) * pick(w.random, 3*ms, 10*ms)
	for _, a := range w.arrivals(w.pattern(), 120, time.Second, 15) {
		w.send(a.node, a.at, 1, w.between(1, 2*typical), d)
	}
	w.settle(time.Second)
	w.checkSlotsHold(d, w.requests(d, (*request).admitted))
	if w.lossless() {
		w.checkNoIdleSlot(d)
		w.checkFirstInFirstOut(d, 20*ms)
		w.checkWaits(d, d.QueueTimeout+50*ms, anyRequest)
	}
}

// A node leads, is deposed while a paid ask is only in its own store, and leads again.
func TestALeaderThatReturnsForgetsNothing(t *testing.T) {
	t.Parallel()
	if w := try(strictThroughFaults, 505, flaw{}); len(w.violations) > 0 {
		t.Error(w.violations)
	}
}

func TestASeedRepeats(t *testing.T) {
	t.Parallel()
	story := func() (all []string) {
		for _, r := range try(clusterThroughFaults, 4, flaw{}).history {
			all = append(all, fmt.Sprint(r.node.name, r.arrived, r.answered, r.decision))
		}
		return all
	}
	if first := story(); len(first) == 0 || !slices.Equal(first, story()) {
		t.Error("two runs of one seed differ")
	}
}

func TestABrokenLedgerIsCaught(t *testing.T) {
	t.Parallel()
	burst := func(change int64) flaw {
		return flaw{quotas: func(d *quota.Definition) { d.Primary.Burst += change; d.Secondary = d.Primary }}
	}
	for name, test := range map[string]struct {
		run       trial
		flaw      flaw
		complaint string
	}{
		"one token too many": {exact, burst(1), "too many in a window"},
		"one token too few":  {exact, burst(-1), "while an ideal bucket held"},
		"refills slowly":     {overloaded, flaw{quotas: func(d *quota.Definition) { d.Interval += 100 * ms }}, "got through"},
		"short blocks":       {blocks, flaw{quotas: func(d *quota.Definition) { d.BlockInterval /= 2 }}, "did not hold"},
		"one slot too many":  {slots, flaw{quotas: func(d *quota.Definition) { d.Max++ }}, "are in flight"},
		"loses checkpoints":  {strictThroughFaults, flaw{losesCheckpoints: true}, "on record"},
	} {
		caught := false
		for seed := uint64(1); seed <= 20 && !caught; seed++ {
			caught = strings.Contains(strings.Join(try(test.run, seed, test.flaw).violations, "\n"), test.complaint)
		}
		if !caught {
			t.Errorf("%s: no seed complained of %q", name, test.complaint)
		}
	}
}
