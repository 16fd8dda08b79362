// Package bucket is the arithmetic of one token bucket or calendar allowance.
package bucket

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// Time is nanoseconds since 1970 on one node's clock.
type Time int64

// Add returns the time d later.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns the time from earlier to t.
func (t Time) Sub(earlier Time) time.Duration { return time.Duration(t - earlier) }

const (
	// GrantLife is how long after a node asked for tokens it may still use them.
	GrantLife = 100 * time.Millisecond
	// MaxWait caps every wait, so that adding one to a Time cannot overflow.
	MaxWait = 100 * 366 * 24 * time.Hour
	// epsilon absorbs rounding errors, so that three thirds of a token make a whole one.
	epsilon = 1e-6
)

// State is one key's account. The zero State is a full bucket.
type State struct {
	// Spent is the tokens missing from the bucket at At. It is never negative, and above the burst it is
	// debt.
	Spent float64
	At    Time
	// BlockedUntil is when the key's block ends, or zero. Advance clears it once it has passed.
	BlockedUntil Time
}

// Idle reports whether a State that is up to date is full and not blocked, and so need not be stored.
func (s State) Idle() bool { return s.Spent <= 0 && s.BlockedUntil == 0 }

// BlockedFor returns what is left of the block of a State that is up to date.
func (s State) BlockedFor(now Time) time.Duration { return max(0, s.BlockedUntil.Sub(now)) }

// Plus returns s with amount more spent. A refund never raises it above full.
func (s State) Plus(amount int64) State {
	s.Spent = max(0, s.Spent+float64(amount))
	return s
}

// Shape is the size of a bucket and the way it fills.
type Shape struct {
	Burst int64
	// perNano is the tokens that refill in a nanosecond; for a calendar period, the average.
	perNano float64
	// calendar is nil for a rolling bucket.
	calendar *calendar
	// clockAhead is set only by NewLocalRule.
	clockAhead *atomic.Int64
}

// Rolling reports whether the bucket fills evenly, not at the end of a period.
func (h *Shape) Rolling() bool { return h.calendar == nil }

// PerSecond returns the rate of refill.
func (h *Shape) PerSecond() float64 { return h.perNano * float64(time.Second) }

// Advance brings s up to date.
func (h *Shape) Advance(s State, now Time) State {
	switch {
	case h.calendar != nil:
		if s.Spent > 0 && s.At < h.periodAt(now).start {
			s.Spent = 0
		}
		// Never move At back. Spending dated by a clock that was ahead would fall into an earlier period,
		// and be reset when its own period starts.
		s.At = max(s.At, now)
	case now >= s.At:
		s.Spent = max(0, s.Spent-float64(now-s.At)*h.perNano)
		s.At = now
	default:
		// The clock is behind the one that wrote s: carry on from here, as if no time had passed.
		if s.BlockedUntil != 0 {
			s.BlockedUntil -= s.At - now
		}
		s.At = now
	}
	if s.BlockedUntil <= now {
		s.BlockedUntil = 0
	}
	return s
}

// Remaining returns the whole tokens in the bucket, which is negative in debt.
func (h *Shape) Remaining(s State) int64 { return h.Burst - Used(s) }

// Used returns the whole tokens that are missing from a bucket.
func Used(s State) int64 { return FloorTokens(math.Ceil(s.Spent - epsilon)) }

// Wait returns the time until the bucket holds need tokens.
func (h *Shape) Wait(s State, need int64, now Time) time.Duration {
	if h.Remaining(s) >= need {
		return 0
	}
	if h.calendar != nil {
		return h.periodAt(max(now, s.At)).end.Sub(now)
	}
	return h.TimeFor(s.Spent - float64(h.Burst-need))
}

// Reset returns the time until the bucket is full.
func (h *Shape) Reset(s State, now Time) time.Duration { return h.Wait(s, h.Burst, now) }

// TimeFor returns the time in which so many tokens refill. It is zero for a calendar period, where all
// come back at once.
func (h *Shape) TimeFor(tokens float64) time.Duration {
	if h.calendar != nil {
		return 0
	}
	// An error in the last bits must not turn a whole number of seconds into one more.
	const roundingGuard = 1 - 1e-15
	return time.Duration(min(math.Ceil(tokens/h.perNano*roundingGuard), float64(MaxWait)))
}

// Refilled reports whether a whole token may have come back between two times.
func (h *Shape) Refilled(from, to Time) bool {
	if h.calendar != nil {
		return from < h.periodAt(to).start
	}
	return float64(to-from)*h.perNano >= 1
}

// Ahead returns the most tokens that may be in open grants at once: what refills in GrantLife.
func (h *Shape) Ahead() int64 { return FloorTokens(h.perNano*float64(GrantLife) + epsilon) }

// Share returns the shape of one member's part of the bucket.
func (h *Shape) Share(members int) *Shape {
	return &Shape{Burst: PerMember(h.Burst, members), perNano: h.perNano / float64(members), calendar: h.calendar, clockAhead: h.clockAhead}
}

// Carry converts s to the shape next when its quota is rewritten. What was spent stays spent. A calendar
// period keeps its whole count, even above the new limit. In a rolling bucket a lower limit makes no new debt.
func (h *Shape) Carry(s State, next *Shape, at Time) State {
	if h.calendar.equal(next.calendar) && s.At < h.periodAt(at).start {
		// The count of an ended period keeps its date until the leader has closed it.
		return s
	}
	s = h.Advance(s, max(at, s.At))
	if !next.Rolling() {
		return s
	}
	// A period's count above its limit may be left from a higher limit, so it does not become debt.
	var debt float64
	if h.Rolling() {
		debt = max(0, s.Spent-float64(h.Burst))
	}
	s.Spent = min(s.Spent, float64(next.Burst)+debt)
	return s
}

// PerMember returns n divided by members, rounded up. It is zero if n is negative.
func PerMember(n int64, members int) int64 {
	if n <= 0 {
		return 0
	}
	return (n-1)/int64(members) + 1
}

// FloorTokens rounds tokens down, and caps them so that the sum of two results cannot overflow.
func FloorTokens(tokens float64) int64 { return int64(min(tokens, 1<<61)) }

// Rule is one version of a quota, with the shapes of its buckets.
type Rule struct {
	*quota.Definition
	primary, secondary Shape
	// overridable is nil if the quota has no overrides.
	overridable *overridable
}

// NewRule compiles d.
func NewRule(d *quota.Definition) *Rule {
	span := refillSpan(d)
	var periods *calendar
	if d.Period != quota.Rolling {
		periods = newCalendar(d.Period, d.TimeZone)
	}
	shape := func(a quota.Allowance) Shape {
		return Shape{Burst: a.Burst, perNano: a.Rate / float64(span), calendar: periods}
	}
	return &Rule{d, shape(d.Primary), shape(d.Secondary), newOverridable(d)}
}

// Shape returns the shape of key's bucket.
func (r *Rule) Shape(key quota.Key) *Shape {
	switch allowance := r.AllowanceFor(key); allowance {
	case r.Primary:
		return &r.primary
	case r.Secondary:
		return &r.secondary
	default:
		return ShapeOf(r, allowance)
	}
}
