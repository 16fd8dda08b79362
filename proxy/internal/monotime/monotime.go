// Package monotime reads the monotonic clock alone, which costs about half as
// much as time.Now. It is for code that reads the clock on every request.
package monotime

import "time"

// Time is the time since the process started. Callers use 0 for "not set".
type Time time.Duration

var epoch = time.Now()

// Now returns the present time.
func Now() Time { return Time(time.Since(epoch)) }

// Add returns t+d.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns t-earlier.
func (t Time) Sub(earlier Time) time.Duration { return time.Duration(t - earlier) }

// Deadline returns t as a deadline for a net.Conn. For 0 that is the zero time.Time, which means no deadline.
func (t Time) Deadline() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return epoch.Add(time.Duration(t))
}

// FromDeadline is the inverse of Deadline. A deadline from before the process
// started gives the earliest Time that is not 0, so that it still counts as passed.
func FromDeadline(deadline time.Time) Time {
	if deadline.IsZero() {
		return 0
	}
	return Time(max(1, deadline.Sub(epoch)))
}
