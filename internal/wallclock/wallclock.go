// Package wallclock is where a node reads the time of day for whatever depends on it:
// calendar periods, and the expiry of keys and tokens. Timeouts use package time.
//
// The host's clock can be wrong, and what is done by a wrong clock lasts: an allowance is
// refilled, or a key is deleted. So [Now] does not follow that clock. It counts on from
// the start of the process, and steps only when a [Keeper] has decided that it should.
//
// A binary built with the tag "faults" lets a test set the host's clock wrong: see faults.go.
package wallclock

import (
	"sync/atomic"
	"time"
)

var (
	started     = time.Now()
	startedWall = started.Round(0).Add(faultOffset())
	// correction is a time.Duration. Like the host's clock, there is one for the whole process.
	correction atomic.Int64
)

// Now returns the time of day that the node goes by. It has no monotonic reading.
func Now() time.Time { return Base().Add(time.Duration(correction.Load())) }

// System returns what the host's clock says.
func System() time.Time { return time.Now().Round(0).Add(faultOffset()) }

// Base returns what the host's clock said when the process started, plus the time since. It never steps.
func Base() time.Time { return startedWall.Add(time.Since(started)) }

// Correct makes Now run ahead of Base by offset, which may be negative.
func Correct(offset time.Duration) { correction.Store(int64(offset)) }
