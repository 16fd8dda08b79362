// Package wallclock is where a node reads the time of day for whatever depends on it:
// calendar periods, and the expiry of keys and tokens. Timeouts use package time.
//
// A binary built with the tag "faults" lets a test set that clock wrong: see faults.go.
package wallclock

import "time"

// Now returns the time of day. It has no monotonic reading.
func Now() time.Time { return time.Now().Round(0).Add(faultOffset()) }
