package limiter

import (
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota/accounts"
)

// minClockStep is the least difference from the time of day that the clock follows.
const minClockStep = time.Second

// clock is the time that the agent and the ledger are given. It steps forward with the time of day. It
// never steps back, since their timeouts count by it: they are told instead how far ahead it then is.
type clock struct {
	start time.Time
	// startWall is the time of day at start, in Unix nanoseconds.
	startWall int64
	// skipped is the sum of the forward steps.
	skipped atomic.Int64
	// ahead is the sum of the backward steps. The ledger's lock guards it.
	ahead time.Duration
}

func (c *clock) now() accounts.Time {
	return accounts.Time(c.startWall + int64(time.Since(c.start)) + c.skipped.Load())
}

// follow takes up any step of the time of day, and reports whether it was backward.
func (c *clock) follow() (steppedBack bool) {
	before := c.now()
	wall := accounts.Time(wallclock.Now().UnixNano()).Add(c.ahead)
	// The clock is read on both sides, so that a pause of the process is not taken for a step.
	if behind := wall.Sub(c.now()); behind > minClockStep {
		c.skipped.Add(int64(behind))
	} else if ahead := before.Sub(wall); ahead > minClockStep {
		c.ahead += ahead
		return true
	}
	return false
}

// followWallClock makes calendar periods and stored buckets go by the time of day.
func (l *Limiter) followWallClock() {
	l.ledger.do(func(ledger *accounts.Ledger) {
		if l.clock.follow() {
			ledger.SetClockAhead(l.clock.ahead, l.clock.now())
			l.agent.SetClockAhead(l.clock.ahead)
		}
	})
}
