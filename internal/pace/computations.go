package pace

import (
	"runtime"
	"sync/atomic"
	"time"
)

// maxComputationWait keeps work moving even if a computation never ends.
const maxComputationWait = 100 * time.Millisecond

var (
	computations atomic.Int64
	// computationEnded holds at most one signal, for the goroutine that runs the rounds.
	computationEnded = make(chan struct{}, 1)
)

// BeginComputation marks the start of costly work that needs nothing but CPU until
// EndComputation. No new round starts while more of it is unfinished than the threads can run.
//
// An idle thread does not prove that the last round is done. The garbage collector makes
// goroutines that allocate queue for one of its locks, and each lets the next go only when it
// runs. Rounds would fill that queue with handshakes, and Raft would wait behind them all.
func BeginComputation() { computations.Add(1) }

// EndComputation must follow each BeginComputation, before the work waits for a client.
func EndComputation() {
	computations.Add(-1)
	select {
	case computationEnded <- struct{}{}:
	default:
	}
}

func tooManyComputations() bool { return computations.Load() > int64(runtime.GOMAXPROCS(0)) }

func awaitComputations() {
	if computations.Load() == 0 || !tooManyComputations() {
		return
	}
	timeout := time.NewTimer(maxComputationWait)
	defer timeout.Stop()
	for tooManyComputations() {
		select {
		case <-computationEnded:
		case <-timeout.C:
			return
		}
	}
}
