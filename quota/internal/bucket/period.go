package bucket

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
)

const (
	monthLayout = "2006-01"
	dayLayout   = "2006-01-02"
	weekFormat  = "%04d-W%02d"
)

// allTime is the one period of a quota that never resets. It ends in the year 2116.
var allTime = span{end: 1 << 62, name: "total"}

// PeriodAt returns the period of r that holds the time of day t. It is zero if r has no period.
func PeriodAt(r *Rule, t Time) billing.Period {
	if r.primary.calendar == nil {
		return billing.Period{}
	}
	return r.primary.calendar.describe(t)
}

func (c *calendar) describe(t Time) billing.Period {
	s := c.periodAt(t)
	return billing.Period{Kind: c.period, Name: s.name, Start: int64(s.start), End: int64(s.end)}
}

// Ended reports whether s holds the count of a period of r that has ended by the time of day now.
func Ended(r *Rule, s State, now Time) bool {
	c := r.primary.calendar
	return c != nil && s.Spent > 0 && s.At < c.periodAt(now).start
}

// SamePeriods reports whether the periods of two quotas start and end together.
func SamePeriods(a, b *quota.Definition) bool {
	return a.Period == b.Period && a.TimeZone.String() == b.TimeZone.String()
}

func (c *calendar) equal(other *calendar) bool {
	return c != nil && other != nil && c.period == other.period && c.zone.String() == other.zone.String()
}

// periodName names the period whose first date is given.
func periodName(kind quota.Period, first time.Time) string {
	switch kind {
	case quota.Month:
		return first.Format(monthLayout)
	case quota.Week:
		year, week := first.ISOWeek()
		return fmt.Sprintf(weekFormat, year, week)
	default:
		return first.Format(dayLayout)
	}
}

// parseName undoes periodName. It returns the kind Rolling for text that is no name.
func parseName(name string) (kind quota.Period, first time.Time) {
	if first, err := time.Parse(monthLayout, name); err == nil {
		return quota.Month, first
	}
	if first, err := time.Parse(dayLayout, name); err == nil {
		return quota.Day, first
	}
	var year, week int
	if _, err := fmt.Sscanf(name, weekFormat, &year, &week); err != nil {
		return quota.Rolling, time.Time{}
	}
	// The fourth of January is always in the first week.
	first = mondayOf(time.Date(year, time.January, 4, 0, 0, 0, 0, time.UTC)).AddDate(0, 0, 7*(week-1))
	if periodName(quota.Week, first) != name {
		return quota.Rolling, time.Time{}
	}
	return quota.Week, first
}

func mondayOf(date time.Time) time.Time { return date.AddDate(0, 0, -(int(date.Weekday())+6)%7) }

// addPeriods returns the date n periods after first.
func addPeriods(kind quota.Period, first time.Time, n int) time.Time {
	switch kind {
	case quota.Month:
		return first.AddDate(0, n, 0)
	case quota.Week:
		return first.AddDate(0, 0, 7*n)
	default:
		return first.AddDate(0, 0, n)
	}
}

// PeriodNamed returns the day, week or month of that name in d's time zone, whichever of them d has now.
func PeriodNamed(d *quota.Definition, name string) (billing.Period, bool) {
	// A Time reaches no further than this.
	const firstYear, lastYear = 1970, 2200
	kind, first := parseName(strings.ToUpper(name))
	if kind == quota.Rolling || first.Year() < firstYear || first.Year() > lastYear {
		return billing.Period{}, false
	}
	c := newCalendar(kind, d.TimeZone)
	return c.describe(c.startOf(first)), true
}

// Kept reports whether d's keep_periods still covers p. A period from before d was given another kind of
// period is counted in its own kind, so that a change from months to days drops no month.
func Kept(d *quota.Definition, p billing.Period, now Time) bool {
	if p.Kind == quota.Total {
		return d.Period == quota.Total
	}
	if now < Time(p.End) {
		return true
	}
	_, first := parseName(p.Name)
	c := calendar{zone: cmp.Or(d.TimeZone, time.UTC)}
	return c.date(time.Unix(0, int64(now))).Before(addPeriods(p.Kind, first, d.KeepPeriods+1))
}
