package command

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

// Go lets the heap grow to twice what is live before it collects. That room is wasted on a
// policy, which makes no garbage, and for a large one it is hundreds of megabytes.

const (
	// bytesPerObject is about what one object takes, with its indexes and its history.
	bytesPerObject = 1400
	// minLargePolicy is the number of objects from which the room matters.
	minLargePolicy = 20_000

	defaultGCPercent = 100
	policyGCPercent  = 10
	// minSecondsPerCollection keeps the lesser room from costing much CPU, since each collection reads the whole policy.
	minSecondsPerCollection = 3
)

// gcPercentFor gives the policy's part of the live heap little room to grow, and the rest the usual
// room. It gives more, up to the usual, if the node allocates so fast that it would soon fill that room.
func gcPercentFor(objects int, liveBytes, bytesPerSecond uint64) int {
	if objects < minLargePolicy || liveBytes == 0 {
		return defaultGCPercent
	}
	live := float64(liveBytes)
	share := min(1, float64(objects)*bytesPerObject/live)
	percent := max(defaultGCPercent-share*(defaultGCPercent-policyGCPercent), 100*minSecondsPerCollection*float64(bytesPerSecond)/live)
	// Each change stops the world, so the result moves in steps.
	const step = 5
	return int(min(percent, defaultGCPercent)) / step * step
}

// memoryFitter holds what one look at the heap leaves for the next, a second later.
type memoryFitter struct {
	percent int
	// allocated is all the bytes that had been allocated by the last look.
	allocated      uint64
	bytesPerSecond uint64
	// releasedAt is the policy's version when memory was last given back.
	releasedAt uint64
}

// fitMemoryToPolicy runs until ctx ends. It leaves the collector alone if the operator has set GOGC.
func (n *node) fitMemoryToPolicy(ctx context.Context) {
	fitter := memoryFitter{percent: defaultGCPercent}
	for os.Getenv("GOGC") == "" && ctxtime.Sleep(ctx, time.Second) {
		fitter.look(n.cluster.View().State)
	}
}

func (f *memoryFitter) look(state *policy.State) {
	objects := countObjects(state)
	live, allocated := readHeap()
	recent := allocated - f.allocated
	f.allocated = allocated
	// The rate rises at once, and falls slowly.
	f.bytesPerSecond = max(recent, f.bytesPerSecond*3/4)
	// Reading a large write or a snapshot takes far more memory than its result does.
	if calm := recent < live/10; calm && objects >= minLargePolicy && state.Version()-f.releasedAt >= minLargePolicy/2 {
		f.releasedAt = state.Version()
		f.bytesPerSecond = recent
		debug.FreeOSMemory()
		live, _ = readHeap()
	}
	if percent := gcPercentFor(objects, live, f.bytesPerSecond); percent != f.percent {
		f.percent = percent
		debug.SetGCPercent(percent)
	}
}

func countObjects(state *policy.State) (count int) {
	for _, info := range policy.Kinds() {
		count += state.Len(info.Kind)
	}
	return count
}

func readHeap() (live, allocated uint64) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(samples)
	return samples[0].Value.Uint64(), samples[1].Value.Uint64()
}
