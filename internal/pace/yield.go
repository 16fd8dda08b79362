package pace

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// callsPerLook spares most calls of Yield the clock.
	callsPerLook = 32
	// minStretch is the least time for which a loop runs between two pauses.
	minStretch = time.Millisecond
	// maxLookGap is the time between two looks above which the calls are not of one long loop.
	maxLookGap = 20 * time.Millisecond
)

var (
	yields atomic.Uint64
	// loops is the pacing of all the process's long loops together.
	loops struct {
		sync.Mutex
		stretch
		awaitPoll func()
	}
)

// stretch is the time for which long loops run without a pause.
type stretch struct{ lookedAt, endsAt time.Time }

// isOver reports whether it is time for a pause.
func (s *stretch) isOver(now time.Time) bool {
	if now.Sub(s.lookedAt).Abs() > maxLookGap {
		s.endsAt = now.Add(minStretch)
	}
	s.lookedAt = now
	return !now.Before(s.endsAt)
}

// begin starts a stretch that is no shorter than the pause before it, so pauses at most double a loop's time.
func (s *stretch) begin(now time.Time) {
	s.endsAt = now.Add(max(minStretch, now.Sub(s.lookedAt)))
	s.lookedAt = now
}

// Yield is for each step of a loop that can compute for seconds, such as one over the objects of
// a large write. About every millisecond it pauses until the network has been polled. Without that,
// each message of a request or of Raft waits 10 to 20 ms for the loop's thread, if there is no other.
// A short loop never pauses. Do not call it under a lock that requests need.
func Yield() {
	if yields.Add(1)%callsPerLook != 0 || !loops.TryLock() {
		return
	}
	defer loops.Unlock()
	if !loops.isOver(time.Now()) {
		return
	}
	if loops.awaitPoll == nil {
		loops.awaitPoll = newPollWaiter()
	}
	loops.awaitPoll()
	loops.begin(time.Now())
}
