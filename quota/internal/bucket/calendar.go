package bucket

import (
	"cmp"
	"sort"
	"sync/atomic"
	"time"
	// Every node must agree on when a period ends, whatever its host has installed.
	_ "time/tzdata"

	"github.com/authd-proxy/authd/quota"
)

const day = 24 * time.Hour

// calendar finds the bounds of days, weeks or months. It is safe for concurrent use.
type calendar struct {
	period quota.Period
	zone   *time.Location
	// latest and earlier cache the last two periods that were looked up. Closing a period needs both in turn.
	latest, earlier atomic.Pointer[span]
}

type span struct {
	start, end Time
	name       string
}

// holds may be called on nil.
func (s *span) holds(t Time) bool { return s != nil && s.start <= t && t < s.end }

func newCalendar(period quota.Period, zone *time.Location) *calendar {
	return &calendar{period: period, zone: cmp.Or(zone, time.UTC)}
}

// refillSpan returns the time in which d's rate comes back: its interval, or the longest of its periods.
func refillSpan(d *quota.Definition) time.Duration {
	switch d.Period {
	case quota.Rolling:
		return max(d.Interval, 1)
	case quota.Day:
		return day
	case quota.Week:
		return 7 * day
	default:
		return 31 * day
	}
}

// periodAt returns the period that holds t.
func (c *calendar) periodAt(t Time) *span {
	if c.period == quota.Total {
		return &allTime
	}
	if s := c.latest.Load(); s.holds(t) {
		return s
	}
	if s := c.earlier.Load(); s.holds(t) {
		return s
	}
	first := c.date(time.Unix(0, int64(t)))
	switch c.period {
	case quota.Week:
		first = mondayOf(first)
	case quota.Month:
		first = first.AddDate(0, 0, 1-first.Day())
	}
	s := &span{c.startOf(first), c.startOf(addPeriods(c.period, first, 1)), periodName(c.period, first)}
	c.earlier.Store(c.latest.Swap(s))
	return s
}

// date returns t's local date, as midnight in UTC.
func (c *calendar) date(t time.Time) time.Time {
	year, month, dayOfMonth := t.In(c.zone).Date()
	return time.Date(year, month, dayOfMonth, 0, 0, 0, 0, time.UTC)
}

// startOf searches for the first second of a date. time.Date will not do:
// where the clocks change at midnight, that hour is missing or comes twice.
func (c *calendar) startOf(date time.Time) Time {
	earliest := date.Add(-day)
	second := func(i int) time.Time { return earliest.Add(time.Duration(i) * time.Second) }
	first := sort.Search(int(2*day/time.Second), func(i int) bool { return !c.date(second(i)).Before(date) })
	return Time(second(first).UnixNano())
}
