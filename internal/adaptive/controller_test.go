package adaptive

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

const ms = time.Millisecond

// flood keeps every slot of a controller in use, before a backend whose requests queue for its workers.
type flood struct {
	*Controller
	bounds  Bounds
	workers int
	work    time.Duration
	// noise is the standard deviation of the logarithm of a latency.
	noise  float64
	random *rand.Rand
	now    time.Duration
}

func newFlood(workers int, bounds Bounds) *flood {
	return &flood{Controller: New(State{Limit: bounds.Max}, 0), bounds: bounds, workers: workers, work: 100 * ms, random: rand.New(rand.NewPCG(1, 2))}
}

// run returns the mean limit, and the part of the workers' time that was used.
func (f *flood) run(d time.Duration) (limit, busy float64) {
	for end := f.now + d; f.now < end; {
		inFlight := f.Enforced()
		working := min(inFlight, f.workers)
		latency := float64(f.work) * float64(inFlight) / float64(working)
		gap := f.work / time.Duration(working)
		f.now += gap
		var s Samples
		s.Add(Sample{Latency: time.Duration(latency * math.Exp(f.noise*f.random.NormFloat64()))}, 0)
		f.Observe(s.Summary(), inFlight, f.bounds, f.now)
		limit += float64(inFlight) * gap.Seconds() / d.Seconds()
		busy += float64(working) / float64(f.workers) * gap.Seconds() / d.Seconds()
	}
	return limit, busy
}

// wantSettled requires a limit that keeps the workers busy, and is at most twice their number.
func (f *flood) wantSettled(t *testing.T, when string) {
	t.Helper()
	f.run(time.Minute)
	if limit, busy := f.run(2 * time.Minute); limit > 2*float64(f.workers) || busy < 0.9 {
		t.Errorf("%s, %d workers with noise %v have a mean limit of %.1f, and are %.0f%% busy", when, f.workers, f.noise, limit, 100*busy)
	}
}

func TestTheLimitFollowsABackendThatIsAlwaysOverloaded(t *testing.T) {
	for _, workers := range []int{4, 10} {
		for _, noise := range []float64{0, 0.2, 0.8} {
			f := newFlood(workers, Bounds{Min: 1, Max: 200})
			f.noise = noise
			f.wantSettled(t, "from the first request")
			f.run(10 * time.Minute)
			f.wantSettled(t, "much later")
			for _, factor := range []float64{1.4, 3, 0.2} {
				f.work = time.Duration(float64(f.work) * factor)
				f.wantSettled(t, "once a request takes "+f.work.String())
			}
			f.workers *= 2
			f.wantSettled(t, "with more workers")
		}
	}
}

func TestAHealthyBackendKeepsTheMaximum(t *testing.T) {
	for _, noise := range []float64{0, 1.5} {
		f := newFlood(50, Bounds{Min: 1, Max: 32})
		f.noise = noise
		if limit, _ := f.run(3 * time.Minute); limit < 31 {
			t.Errorf("with noise %v the mean limit is %.1f", noise, limit)
		}
	}
}

func TestTheLimitStaysWithinItsBounds(t *testing.T) {
	f := newFlood(1, Bounds{Min: 8, Max: 32})
	for _, bounds := range []Bounds{f.bounds, {Min: 20, Max: 20}, {Min: 2, Max: 3}} {
		f.bounds = bounds
		f.run(time.Minute)
		for range 600 {
			f.run(f.work)
			if limit := f.Enforced(); limit < bounds.Min || limit > bounds.Max {
				t.Fatalf("the limit is %d, outside %v", limit, bounds)
			}
		}
	}
}

func TestAnAbandonedRequestCountsOnlyIfItWasSlow(t *testing.T) {
	var s Samples
	s.Add(Sample{Abandoned, time.Second}, 0)
	s.Add(Sample{Abandoned, 10 * ms}, 100*ms)
	s.Add(Sample{Abandoned, 500 * ms}, 100*ms)
	if got := s.Summary(); got.Answers != 1 || got.Latency.Round(ms) != 500*ms {
		t.Errorf("got %+v, want only the request of 500 ms", got)
	}
}
