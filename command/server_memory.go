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
	bytesPerObject = 1300
	// minLargePolicy is the number of objects from which the room matters.
	minLargePolicy = 20_000

	defaultGCPercent = 100
	policyGCPercent  = 20
)

// gcPercentFor gives the policy's part of the live heap little room to grow, and the rest the usual room.
func gcPercentFor(objects int, liveBytes uint64) int {
	if objects < minLargePolicy || liveBytes == 0 {
		return defaultGCPercent
	}
	share := min(1, float64(objects)*bytesPerObject/float64(liveBytes))
	// Each change stops the world, so the result moves in steps.
	const step = 5
	return defaultGCPercent - int(share*(defaultGCPercent-policyGCPercent))/step*step
}

// fitMemoryToPolicy runs until ctx ends. It leaves the collector alone if the operator has set GOGC.
func (n *node) fitMemoryToPolicy(ctx context.Context) {
	if os.Getenv("GOGC") != "" {
		return
	}
	percent := defaultGCPercent
	var last *policy.State
	// released is the policy's version when memory was last given back.
	var released uint64
	for ctxtime.Sleep(ctx, time.Second) {
		state := n.cluster.View().State
		objects := countObjects(state)
		// Reading a large write or a snapshot takes far more memory than its result does.
		settled := last != nil && state.Version()-last.Version() < minLargePolicy/20
		if settled && objects >= minLargePolicy && state.Version()-released >= minLargePolicy/2 {
			released = state.Version()
			debug.FreeOSMemory()
		}
		last = state
		if next := gcPercentFor(objects, liveHeap()); next != percent {
			percent = next
			debug.SetGCPercent(percent)
		}
	}
}

func countObjects(state *policy.State) (count int) {
	for _, info := range policy.Kinds() {
		count += state.Len(info.Kind)
	}
	return count
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
