package e2e

import (
	"fmt"
	"time"
)

// clockJump is more than a month, so that a wrong clock is always in another period.
const clockJump = 32 * 24 * time.Hour

// A condition is something wrong that lasts for a whole round, beside the round's fault.
type condition struct {
	name string
	// electionTime is how soon a new leader must serve.
	electionTime time.Duration
	// slow says that the condition lengthens each commit, which some promises about time depend on.
	slow  bool
	start func(r *round) (undo func())
}

var (
	noCondition = condition{"no other condition", 2 * time.Second, false, func(*round) func() { return func() {} }}
	// nearbyDelay is the only condition that the first release copes with.
	nearbyDelay    = roundTrip(10*time.Millisecond, 3*time.Second)
	hardConditions = []condition{
		roundTrip(80*time.Millisecond, 3*time.Second),
		roundTrip(300*time.Millisecond, 10*time.Second),
		slowDisks(100 * time.Millisecond),
		slowDisks(250 * time.Millisecond),
		{"one clock 32 days ahead", 2 * time.Second, false, wrongClock},
	}
)

func roundTrip(length, electionTime time.Duration) condition {
	return condition{fmt.Sprint("round trips of ", length), electionTime, true, func(r *round) func() {
		r.links.Delay(length / 2)
		return func() { r.links.Delay(0) }
	}}
}

func slowDisks(delay time.Duration) condition {
	return condition{fmt.Sprint("fsyncs of ", delay), 15 * time.Second, true, func(r *round) func() {
		for _, n := range r.nodes {
			r.slowDisk(n, delay)
		}
		r.countWritesAsService(true)
		return func() {
			r.restoreDisks()
			r.countWritesAsService(false)
		}
	}}
}

func wrongClock(r *round) (undo func()) {
	n := r.nodes.at(r.rounds + r.choice)
	n.setClock(clockJump)
	r.wrongClock = n
	return func() { n.setClock(0) }
}
