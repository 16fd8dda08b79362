package e2e

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"text/tabwriter"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// wantAtMost records a measurement, and fails the round if it exceeds bound.
func (r *round) wantAtMost(what string, got, bound int) {
	r.t.Helper()
	r.measure(what, got)
	if got > bound {
		r.errorf("%s is %d, and the guarantee allows %d", what, got, bound)
	}
}

// wantAtMostWhenIdle is for a guarantee that a machine breaks if it stalls. Only
// `make faults` checks it, in the rounds that had no stall.
func (r *round) wantAtMostWhenIdle(what string, got, bound int) {
	r.t.Helper()
	switch {
	case r.stalls == nil:
		r.measure(what, got)
	case r.stalls.since(r.began):
		r.measure(what+", unchecked since the machine stalled", got)
		if got > bound {
			r.t.Logf("%s: %s is %d on a stalled machine, and the guarantee allows %d", r.key, what, got, bound)
		}
	default:
		r.wantAtMost(what, got, bound)
	}
}

// wantWithin is wantAtMostWhenIdle for a duration.
func (r *round) wantWithin(what string, got, bound time.Duration) {
	r.t.Helper()
	r.wantAtMostWhenIdle(what+" (ms)", int(got.Milliseconds()), int(bound.Milliseconds()))
}

func (r *round) measure(what string, value int) {
	r.figures.mu.Lock()
	defer r.figures.mu.Unlock()
	key := [2]string{what, r.condition.name}
	r.figures.values[key] = append(r.figures.values[key], measurement{value, fmt.Sprintf("seed %d, %s", r.seed, r.fault.name)})
}

type measurement struct {
	value int
	where string
}

// measurements holds what all schedules measured.
type measurements struct {
	mu sync.Mutex
	// values is indexed by figure and condition.
	values map[[2]string][]measurement
}

// newMeasurements returns measurements that are logged when t ends.
func newMeasurements(t *testing.T) *measurements {
	m := &measurements{values: map[[2]string][]measurement{}}
	t.Cleanup(func() { t.Log(m) })
	return m
}

func (m *measurements) String() string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "\nfigure\tcondition\trounds\tmedian\tmost\tmost in")
	for _, key := range slices.SortedFunc(maps.Keys(m.values), func(a, b [2]string) int { return slices.Compare(a[:], b[:]) }) {
		values := slices.SortedFunc(slices.Values(m.values[key]), func(a, b measurement) int { return cmp.Compare(a.value, b.value) })
		most := values[len(values)-1]
		_, _ = fmt.Fprintf(table, "%s\t%s\t%d\t%d\t%d\t%s\n", key[0], key[1], len(values), values[len(values)/2].value, most.value, most.where)
	}
	_ = table.Flush()
	return text.String()
}

// A machine counts as stalled if it holds up one timer or fsync for maxHiccup, or all of them by maxMeanLateness on average.
const (
	maxHiccup       = 150 * time.Millisecond
	maxMeanLateness = 10 * time.Millisecond
)

// stallWatch notices when the machine itself, and not a node, is slow.
type stallWatch struct {
	mu     sync.Mutex
	probes []span
}

const probePause = 50 * time.Millisecond

func watchForStalls(t *testing.T) *stallWatch {
	w := new(stallWatch)
	file, err := os.Create(filepath.Join(t.TempDir(), "probe"))
	testutil.Must(t, err)
	var prober sync.WaitGroup
	t.Cleanup(func() {
		prober.Wait()
		_ = file.Close()
	})
	prober.Go(func() {
		for t.Context().Err() == nil {
			began := time.Now()
			time.Sleep(probePause)
			_, _ = file.WriteAt([]byte{1}, 0) // only the time matters
			_ = file.Sync()
			w.mu.Lock()
			w.probes = append(w.probes, span{began, time.Now()})
			w.mu.Unlock()
		}
	})
	return w
}

// since reports whether the machine has stalled since start.
func (w *stallWatch) since(start time.Time) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	var excess time.Duration
	for _, probe := range slices.Backward(w.probes) {
		if probe.to.Before(start) {
			break
		}
		lateness := probe.length() - probePause
		if lateness > maxHiccup {
			return true
		}
		excess += lateness - maxMeanLateness
	}
	return excess > 0
}
