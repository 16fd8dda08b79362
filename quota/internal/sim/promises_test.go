package sim

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// requests returns those that owe d and match, in order of arrival.
func (w *world) requests(d *quota.Definition, match func(*request) bool) (found []*request) {
	for _, r := range w.history {
		if r.charge(d) != nil && match(r) {
			found = append(found, r)
		}
	}
	return found
}

func total(d *quota.Definition, requests []*request) (tokens int64) {
	for _, r := range requests {
		tokens += r.charge(d).Cost
	}
	return tokens
}

func byAnswer(a, b *request) int { return cmp.Compare(a.answered, b.answered) }

// checkWindows checks that no window of time holds, from arrival to answer,
// more of admitted than the burst, the window's refill and slack. It returns the most slack used.
func (w *world) checkWindows(d *quota.Definition, limit quota.Allowance, admitted []*request, slack float64) (used float64) {
	counted := map[*request]bool{}
	// The requests before first are all counted, so the best start among them no longer changes.
	first := 0
	before := 0.0
	sum := 0.0
	best := math.Inf(-1)
	for _, last := range slices.SortedStableFunc(slices.Values(admitted), byAnswer) {
		counted[last] = true
		sum += float64(last.charge(d).Cost)
		start := best
		skipped := before
		for i := first; i < len(admitted) && admitted[i].arrived <= last.arrived; i++ {
			start = max(start, limit.Rate*admitted[i].arrived.Seconds()-skipped)
			if counted[admitted[i]] {
				skipped += float64(admitted[i].charge(d).Cost)
				if i == first {
					first = i + 1
					before = skipped
					best = start
				}
			}
		}
		used = max(used, sum+start-limit.Rate*last.answered.Seconds()-float64(limit.Burst))
		if used > slack+1e-3 {
			w.failf("quota %d admitted %.2f too many in a window that ends at %v, where %.2f are allowed", d.ID, used, last.answered, slack)
			break
		}
	}
	return used
}

// checkRefusals checks that an ideal bucket, given the admitted requests at
// some instant between arrival and answer, could have made each refusal.
func (w *world) checkRefusals(d *quota.Definition) {
	admitted := slices.SortedStableFunc(slices.Values(w.requests(d, (*request).admitted)), byAnswer)
	bucket := ideal{Allowance: d.Primary}
	for _, r := range w.requests(d, func(r *request) bool { return r.refused() && r.charge(d).Refused }) {
		for ; len(admitted) > 0 && admitted[0].answered < r.arrived; admitted = admitted[1:] {
			bucket.level(admitted[0].answered)
			bucket.spent += float64(admitted[0].charge(d).Cost)
		}
		level := bucket.level(r.arrived)
		for _, other := range admitted {
			if other.arrived <= r.answered {
				level -= float64(other.charge(d).Cost)
			}
		}
		if level >= float64(r.charge(d).Cost)+1e-3 {
			w.failf("quota %d refused a request at %v while an ideal bucket held %.2f", d.ID, r.arrived, level)
			return
		}
	}
}

// checkWaits checks that every request that matches was answered within limit.
func (w *world) checkWaits(d *quota.Definition, limit time.Duration, match func(*request) bool) {
	for _, r := range w.requests(d, match) {
		waited := min(r.answered, r.ended, w.now) - r.arrived
		if d.QueueTimeout == 0 {
			w.figures.noteFor(d, "longest wait (ms)", inMs(waited))
		}
		if waited > limit {
			w.failf("a request to %s at %v waited %v, where %v is allowed", r.node.name, r.arrived, waited, limit)
			return
		}
	}
}

func anyRequest(*request) bool { return true }

// checkNone fails with the first request that matches.
func (w *world) checkNone(d *quota.Definition, complaint string, match func(*request) bool) {
	if found := w.requests(d, match); len(found) > 0 {
		w.failf("%s: %+v from %s at %v, the first of %d", complaint, found[0].decision, found[0].node.name, found[0].arrived, len(found))
	}
}

// checkBlocks checks that each block holds everywhere from spread after its
// start to its end, unless it is excused, and that none starts during another.
func (w *world) checkBlocks(d *quota.Definition, spread time.Duration, excused func(start, r *request) bool) {
	for _, start := range w.requests(d, func(r *request) bool { return r.charge(d).BlockStarted }) {
		w.figures.noteFor(d, "time for a block to hold everywhere (ms)", 0)
		w.checkNone(d, "a block did not hold", func(r *request) bool {
			if r.admitted() && r.answered < start.arrived+d.BlockInterval && !excused(start, r) {
				w.figures.noteFor(d, "time for a block to hold everywhere (ms)", inMs(r.arrived-start.answered))
			}
			during := r.arrived > start.answered+spread && r.answered < start.arrived+d.BlockInterval
			return during && (r.admitted() || r.charge(d).BlockStarted) && !excused(start, r)
		})
	}
}

// checkBlocksEnd checks that a request is blocked only during a block that somebody was told of.
func (w *world) checkBlocksEnd(d *quota.Definition) {
	starts := w.requests(d, func(r *request) bool { return r.charge(d).BlockStarted })
	w.checkNone(d, "a block lasted too long", func(r *request) bool {
		return r.decision.Outcome == quota.Blocked && !slices.ContainsFunc(starts, func(start *request) bool {
			return start.arrived <= r.answered && r.arrived <= start.answered+d.BlockInterval
		})
	})
}

// inFlight counts those of admitted that hold a slot at a time.
func inFlight(admitted []*request, at time.Duration) (n int) {
	for _, r := range admitted {
		if r.answered <= at && at < r.ended {
			n++
		}
	}
	return n
}

func (w *world) checkSlotsHold(d *quota.Definition, admitted []*request) {
	for _, r := range admitted {
		n := inFlight(admitted, r.answered)
		w.figures.noteFor(d, "requests in flight over the slots", float64(n-d.Max))
		if n > d.Max {
			w.failf("%d requests are in flight at %v, where %d are allowed", n, r.answered, d.Max)
			return
		}
	}
}

// checkNoIdleSlot checks that while a refused request waited, others may have had all the slots.
func (w *world) checkNoIdleSlot(d *quota.Definition) {
	admitted := w.requests(d, (*request).admitted)
	w.checkNone(d, "a request was refused while a slot was idle", func(r *request) bool {
		busy := 0
		for i := 0; r.refused() && i < len(admitted) && admitted[i].arrived <= r.answered; i++ {
			if admitted[i].ended >= r.arrived {
				busy++
			}
		}
		return r.refused() && busy < d.Max
	})
}

// checkFirstInFirstOut checks that nobody overtakes on one node, or from another by more than margin.
func (w *world) checkFirstInFirstOut(d *quota.Definition, margin time.Duration) {
	admitted := w.requests(d, (*request).admitted)
	for i, early := range admitted {
		for _, late := range admitted[i+1:] {
			if late.arrived > early.answered {
				break
			}
			if (late.node == early.node && late.answered < early.answered) || (late.arrived > early.arrived+margin && late.answered < early.answered-margin) {
				w.failf("a request to %s at %v overtook one to %s at %v", late.node.name, late.arrived, early.node.name, early.arrived)
				return
			}
		}
	}
}

// checkOwnBuckets checks that each run of each node decides at once, and as its own ideal bucket does.
func (w *world) checkOwnBuckets(d *quota.Definition) {
	buckets := map[[2]int]*ideal{}
	w.checkNone(d, "a node's own bucket is not ideal", func(r *request) bool {
		run := [2]int{r.node.index, r.nodeStarts}
		if buckets[run] == nil {
			buckets[run] = &ideal{Allowance: d.Primary}
		}
		return buckets[run].take(r.charge(d).Cost, r.arrived) != r.admitted() || r.answered != r.arrived
	})
}
