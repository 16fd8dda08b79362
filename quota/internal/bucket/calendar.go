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
	// latest caches the period that was last looked up.
	latest atomic.Pointer[span]
}

type span struct{ start, end Time }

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
	if s := c.latest.Load(); s != nil && s.start <= t && t < s.end {
		return s
	}
	first := c.date(time.Unix(0, int64(t)))
	months := 0
	days := 1
	switch c.period {
	case quota.Week:
		first = first.AddDate(0, 0, -(int(first.Weekday())+6)%7)
		days = 7
	case quota.Month:
		first = first.AddDate(0, 0, 1-first.Day())
		months = 1
		days = 0
	}
	s := &span{c.startOf(first), c.startOf(first.AddDate(0, months, days))}
	c.latest.Store(s)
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
