package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// TestOverload runs an adaptive limit with priorities before a backend that changes. These trials are long, so
// each usually has one seed, which has three nodes.
func TestOverload(t *testing.T) {
	trySeeds(t, 1, forFewSeeds(map[string]trial{
		"incident": incident, "from the start": overloadedFromTheStart, "slower for good": slowerForGood,
		"503": sheddingBackend, "noisy": noisyBackend, "streams": streamsHoldEverySlot,
	}))
}

// forFewSeeds skips all but the first seeds of a long run, in which these trials would take over an hour.
func forFewSeeds(trials map[string]trial) map[string]trial {
	const maxSeed = 40
	for name, run := range trials {
		trials[name] = func(w *world) {
			if w.seed <= maxSeed || *onlySeed != 0 {
				run(w)
			}
		}
	}
	return trials
}

const unloaded = 60 * ms

var (
	goldPlace = quota.Place{}
	bulkPlace = quota.Place{Class: 1}
)

// overload is a quota of 32 slots with a queue of 1 s, and its backend and clients.
type overload struct {
	*world
	quota   *quota.Definition
	backend *backend
	// gold and bulk are requests a second.
	gold, bulk float64
}

func (w *world) newOverload(workers int, gold, bulk float64) *overload {
	w.net.loss = 0
	w.net.delay = min(w.net.delay, 500*time.Microsecond)
	w.net.jitter = min(w.net.jitter, ms)
	d := concurrency(1, quota.Cluster, 32, time.Second)
	d.AdaptiveMin = pick(w.random, 1, 4)
	w.write(d)
	return &overload{world: w, quota: d, backend: w.newBackend(workers, unloaded), gold: gold, bulk: bulk}
}

// play sends requests at random times for d, and returns that span.
func (o *overload) play(d time.Duration) span {
	perSecond := o.gold + o.bulk
	for at := time.Duration(0); at < d; at += time.Duration(o.random.ExpFloat64() / perSecond * float64(time.Second)) {
		p := plan{cost: 1, backend: o.backend, place: bulkPlace}
		if o.random.Float64()*perSecond < o.gold {
			p.place = goldPlace
		}
		o.sendPlan(pick(o.random, o.nodes...), at, p, o.quota)
	}
	o.run(d)
	return span{o.now - d, o.now}
}

// outcome returns the part that got a good response, and its median latency, of the requests of some places that
// arrived in a span and have ended.
func (o *overload) outcome(in span, places ...quota.Place) (passed float64, median time.Duration) {
	var latencies []time.Duration
	all := o.requests(o.quota, func(r *request) bool {
		return r.arrived >= in.from && r.arrived < in.to && r.ended != never && slices.Contains(places, r.place)
	})
	for _, r := range all {
		if r.admitted() && !r.lost && !o.backend.failed[r] {
			latencies = append(latencies, r.ended-r.arrived)
		}
	}
	if len(latencies) == 0 {
		return 0, never
	}
	slices.Sort(latencies)
	return float64(len(latencies)) / float64(len(all)), latencies[len(latencies)/2]
}

func (o *overload) wantNothingShed(when string, in span) {
	passed, _ := o.outcome(in, goldPlace, bulkPlace)
	o.figures.note(when+": shed (%)", 100*(1-passed))
	if passed <= 0.99 {
		o.failf("%s, %.1f%% of the requests passed, at a limit of %d", when, 100*passed, o.limit())
	}
}

func (o *overload) wantGoldProtected(when string, in span) {
	passed, median := o.outcome(in, goldPlace)
	busy := o.backend.busyShare(in)
	o.figures.note(when+": gold shed (%)", 100*(1-passed))
	o.figures.note(when+": gold's median (ms)", inMs(median))
	o.figures.note(when+": backend idle (%)", 100*(1-busy))
	if passed < 0.95 || median >= 4*unloaded || busy < 0.85 {
		o.failf("%s, %.1f%% of gold passed, at a median of %v, and the backend was %.1f%% busy, at a limit of %d", when, 100*passed, median, 100*busy, o.limit())
	}
}

// limit returns the limit as the leader's node shows it.
func (o *overload) limit() int {
	if limits := o.leader.agent.Stats(o.clock(o.leader)).Limits[o.quota.ID]; len(limits) > 0 {
		return limits[0].Limit
	}
	return o.quota.Max
}

// incident: a backend that can serve everything falls to a quarter, the leader dies, and the backend recovers.
func incident(w *world) {
	o := w.newOverload(16, 30, 200)
	o.wantNothingShed("healthy", o.play(4*time.Second))
	o.backend.workers = 4
	o.play(6 * time.Second)
	o.wantGoldProtected("overloaded", o.play(4*time.Second))
	if len(w.nodes) > 1 {
		o.killLeader()
	}
	o.backend.workers = 16
	o.play(8 * time.Second)
	o.wantNothingShed("recovered", o.play(3*time.Second))
}

func (o *overload) killLeader() {
	const settled = 12
	o.crash(o.leader)
	failover := o.play(3 * time.Second)
	// The limit must not start again from its maximum, neither on the shares nor under the next leader.
	admitted := o.requests(o.quota, func(r *request) bool { return r.admitted() && r.answered > failover.from })
	for _, r := range admitted {
		if n := inFlight(admitted, r.answered); n > settled {
			o.failf("%d requests were in flight %v after the leader died", n, r.answered-failover.from)
			break
		}
	}
	o.wantGoldProtected("after a failover", o.play(4*time.Second))
}

// overloadedFromTheStart: the controller has never seen the backend unloaded, and the overload lasts.
func overloadedFromTheStart(w *world) {
	o := w.newOverload(4, 20, 60)
	// Other clients have filled the backend's queue.
	for range 30 {
		o.backend.accept(&request{lost: true})
	}
	o.bulk = 200
	o.play(time.Second)
	o.bulk = 60
	o.play(9 * time.Second)
	o.wantGoldProtected("overloaded from the start", o.play(5*time.Second))
}

// slowerForGood: each request takes four times as long, however few there are, and the backend can serve them all.
func slowerForGood(w *world) {
	o := w.newOverload(64, 10, 70)
	o.play(2 * time.Second)
	o.backend.work = w.newBackend(0, 4*unloaded).work
	o.play(10 * time.Second)
	o.wantNothingShed("slower for good", o.play(4*time.Second))
}

// sheddingBackend: the latency never rises, since the backend answers 503 when it is full.
func sheddingBackend(w *world) {
	o := w.newOverload(4, 20, 80)
	o.backend.sheds = true
	o.play(6 * time.Second)
	in := o.play(8 * time.Second)
	passed, _ := o.outcome(in, goldPlace)
	busy := o.backend.busyShare(in)
	w.figures.note("503: gold shed (%)", 100*(1-passed))
	w.figures.note("503: backend idle (%)", 100*(1-busy))
	// With a fixed limit, 60% of gold passes.
	if passed < 0.85 || busy < 0.7 {
		w.failf("%.1f%% of gold passed, and the backend was %.1f%% busy", 100*passed, 100*busy)
	}
}

// noisyBackend: latencies that vary a hundredfold are no overload.
func noisyBackend(w *world) {
	o := w.newOverload(64, 10, 90)
	o.backend.work = func() time.Duration {
		return time.Duration(w.random.ExpFloat64() * float64(pick(w.random, 5*ms, 300*ms)))
	}
	o.wantNothingShed("noisy", o.play(12*time.Second))
}

// streamsHoldEverySlot: the limit has fallen, and then responses begin that never end.
func streamsHoldEverySlot(w *world) {
	o := w.newOverload(16, 10, 30)
	o.backend.sheds = true
	o.backend.workers = 0
	o.play(3 * time.Second)
	low := o.limit()
	o.backend.workers = 16
	o.backend.stream = time.Hour
	o.play(12 * time.Second)
	if low != o.quota.AdaptiveMin || o.limit() <= low+1 {
		w.failf("the limit fell to %d, and rose to %d while no sample could come", low, o.limit())
	}
}
