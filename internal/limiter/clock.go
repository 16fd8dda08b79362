package limiter

import (
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota/accounts"
)

// clock tells the wall time, but never steps back.
type clock struct {
	start time.Time
	// startWall is the wall time at start, in Unix nanoseconds.
	startWall int64
	// skipped is how far the wall clock has jumped ahead of the monotonic one, as after a suspend.
	skipped atomic.Int64
}

func (c *clock) now() accounts.Time {
	return accounts.Time(c.startWall + int64(time.Since(c.start)) + c.skipped.Load())
}

// followWall catches up with a wall clock that was set forward, so that calendar periods end on time.
func (c *clock) followWall() {
	if behind := wallclock.Now().UnixNano() - int64(c.now()); behind > int64(time.Second) {
		c.skipped.Add(behind)
	}
}
