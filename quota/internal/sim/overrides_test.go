package sim

import (
	"math"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

func TestOverrides(t *testing.T) {
	trySeeds(t, 24, map[string]trial{
		"mixed":       mix(distance, calendar, corrections, rewrites, overrides),
		"slots":       overriddenSlots,
		"leader dies": leaderDiesAfterAnOverride,
	})
}

// allowanceOf returns the allowance of the clients' key. It does not use the product's lookup, which could be wrong.
func allowanceOf(d *quota.Definition) quota.Allowance {
	if limit := d.Overrides.Get(quota.Key{}); limit != nil {
		return quota.Allowance{Rate: limit.Rate, Burst: int64(limit.Burst)}
	}
	return d.Primary
}

// override publishes d with a limit for the clients' key, or with none if limit is nil. The quota keeps its revision.
func (w *world) override(d *quota.Definition, limit *override.Limit) *quota.Definition {
	return w.rewrite(d, func(d *quota.Definition) {
		d.Revision--
		d.Overrides = nil
		if limit != nil {
			limit.Revision = uint64(len(w.log))
			d.Overrides = d.Overrides.With(limit, quota.Key{})
		}
	})
}

// overrides writes, rewrites or deletes an override three times, unless another change is still spreading.
func overrides(s *scene) {
	d := pick(s.random, s.stack...)
	for range 3 {
		s.chores = append(s.chores, func() {
			versions := s.versions(d)
			latest := versions[len(versions)-1]
			switch {
			case len(versions) > 1 && s.spreading(latest).to >= s.now:
			case latest.Overrides != nil && s.oneIn(2):
				s.override(d, nil)
			default:
				s.override(d, s.scaled(latest.Definition))
			}
		})
	}
}

func (s *scene) scaled(d *quota.Definition) *override.Limit {
	factor := pick(s.random, 0.1, 0.5, 2, 10)
	limit := &override.Limit{Rate: factor * d.Primary.Rate, Burst: float64(max(3*s.cost, int64(factor*float64(d.Primary.Burst))))}
	if d.Period != quota.Rolling {
		limit.Rate = float64(limit.Burst)
	}
	return limit
}

// overriddenSlots: a key has exactly the slots of its override, which is written while requests are in flight.
func overriddenSlots(w *world) {
	d := concurrency(1, w.shared(), 4, pick(w.random, 0, 150*ms))
	w.write(d)
	effective := *d
	effective.Max = pick(w.random, 1, 9)
	var changed version
	w.after(300*ms, func() { changed = version{w.override(d, &override.Limit{Slots: effective.Max}), w.now} })
	for _, a := range w.arrivals(w.pattern(), 200, time.Second, 15) {
		w.send(a.node, a.at, 1, w.between(1, 80*ms), d)
	}
	w.settle(time.Second)
	spread := w.spreading(changed).to
	admitted := w.requests(d, (*request).admitted)
	w.checkNone(d, "too many requests are in flight", func(r *request) bool {
		most := max(d.Max, effective.Max)
		if r.arrived > spread {
			most = effective.Max
		}
		return r.admitted() && inFlight(admitted, r.answered) > most
	})
	if w.lossless() {
		// Only the requests that came after the change are owed the new number of slots.
		for _, r := range w.requests(d, func(r *request) bool { return r.refused() && r.arrived <= spread }) {
			r.answered = never
		}
		w.checkNoIdleSlot(&effective)
	}
}

// leaderDiesAfterAnOverride: the next leader has the bucket as the override left it, whichever checkpoints were
// committed. One that was cut before the override may enter the log after it.
func leaderDiesAfterAnOverride(w *world) {
	if len(w.nodes) == 1 {
		return
	}
	const spent = 80
	d := rateLimit(1, quota.Strict, negligibleRate, 100)
	w.write(d)
	burst := pick[int64](w.random, 10, 1000)
	var admitted bool
	w.sendPlan(w.leader, 0, plan{cost: spent, onAnswer: func(r *request) { admitted = r.admitted() }}, d)
	w.run(w.between(0, w.roundTrip()+diskTime))
	d = w.override(d, &override.Limit{Rate: negligibleRate, Burst: float64(burst)})
	w.run(w.between(0, 2*checkpointTime))
	w.crash(w.leader)
	w.run(5 * time.Second)
	if w.leader == nil {
		return
	}
	got := math.Round(w.leader.ledger.Balance(bucket.NewRule(d), quota.Key{}, w.clock(w.leader)).Spent)
	// A lower limit leaves no debt. A request that had no answer may not have been charged.
	if want := float64(min(spent, burst)); got != want && (admitted || got != 0) {
		w.failf("the new leader has %v spent of %d, want %v", got, burst, want)
	}
}

// checkpointTime is the longest between two checkpoints while buckets change.
const checkpointTime = 50 * ms
