package sim

import (
	"flag"
	"math/rand/v2"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
)

func TestMain(m *testing.M) {
	// A world is small and short-lived, so at the default setting the collector would hardly ever rest.
	debug.SetGCPercent(800)
	m.Run()
}

var (
	onlySeed    = flag.Uint64("seed", 0, "run only this seed")
	seeds       = flag.Uint64("seeds", 0, "run this many seeds of each trial")
	maxFailures = flag.Int64("max-failures", 5, "stop after this many seeds have failed")
)

// failures counts the seeds that have failed, in all trials.
var failures atomic.Int64

// trial loads a world and checks what came of it.
type trial func(w *world)

// try runs one seed, on 1, 3 or 7 nodes in turn, and on a network that loses frames at every fourth.
func try(run trial, seed uint64, flaw flaw) *world {
	random := rand.New(rand.NewPCG(seed, 0))
	net := network{delay: pick(random, 50*time.Microsecond, 500*time.Microsecond, 2*ms), jitter: pick(random, 0, ms, 3*ms)}
	if seed%4 == 0 {
		net.loss = pick(random, 0.01, 0.05)
	}
	w := newWorld(random, []int{1, 3, 7}[seed%3], net, flaw)
	w.seed = seed
	run(w)
	return w
}

// atEitherLevel runs every fifth seed of each trial as a cluster that still has a node of the first release.
func atEitherLevel(trials map[string]trial) map[string]trial {
	for name, run := range trials {
		trials[name] = func(w *world) {
			if w.seed%5 == 0 {
				w.setLevel(feature.First)
			}
			run(w)
		}
	}
	return trials
}

func trySeeds(t *testing.T, usual uint64, trials map[string]trial) {
	t.Parallel()
	first := uint64(1)
	last := max(usual, *seeds)
	if *onlySeed != 0 {
		first = *onlySeed
		last = *onlySeed
	}
	for name, run := range trials {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			worst := figures{}
			defer worst.print(t)
			for seed := first; seed <= last && failures.Load() < *maxFailures; seed++ {
				w := try(run, seed, flaw{})
				worst.merge(w.figures)
				if len(w.violations) > 0 {
					failures.Add(1)
					t.Errorf("-seed %d, %d nodes, %v:%s\n%s", seed, len(w.nodes), &w.net, w.describeQuotas(), strings.Join(w.violations, "\n"))
				}
			}
		})
	}
}
