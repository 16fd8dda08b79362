package bucket

import (
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// NewLocalRule is like NewRule, for a clock that is ahead of the time of day by the time.Duration in
// clockAhead. Its calendar periods end by the time of day.
func NewLocalRule(d *quota.Definition, clockAhead *atomic.Int64) *Rule {
	r := NewRule(d)
	r.primary.clockAhead = clockAhead
	r.secondary.clockAhead = clockAhead
	return r
}

// OnWallClock returns r for a clock that tells the time of day.
func OnWallClock(r *Rule) *Rule {
	plain := *r
	plain.primary.clockAhead = nil
	plain.secondary.clockAhead = nil
	plain.overridable = newOverridable(r.Definition)
	return &plain
}

// Shift returns s with its times moved by d.
func Shift(s State, d time.Duration) State {
	s.At = s.At.Add(d)
	if s.BlockedUntil != 0 {
		s.BlockedUntil = s.BlockedUntil.Add(d)
	}
	return s
}

// periodAt returns the calendar period that holds t, by the shape's clock.
func (h *Shape) periodAt(t Time) span {
	var ahead Time
	if h.clockAhead != nil {
		ahead = Time(h.clockAhead.Load())
	}
	s := h.calendar.periodAt(t - ahead)
	return span{start: s.start + ahead, end: s.end + ahead}
}
