package sim

import (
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
