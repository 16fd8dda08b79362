package store

import (
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

func periodErrorf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", billing.ErrPeriod, fmt.Sprintf(format, args...))
}

// findPeriod returns the period that an operator has named, if it can be read. No name means the current one.
func (s *Store) findPeriod(rule *bucket.Rule, name string, now bucket.Time) (billing.Period, error) {
	current := bucket.PeriodAt(rule, now)
	if name == "" || strings.EqualFold(name, billing.Current) || strings.EqualFold(name, current.Name) {
		return current, nil
	}
	p, known := bucket.PeriodNamed(rule.Definition, name)
	resets := rule.Period != quota.Rolling && rule.Period != quota.Total
	if resets && strings.EqualFold(name, billing.Previous) {
		p = bucket.PeriodAt(rule, bucket.Time(current.Start)-1)
		known = true
	}
	b := s.books.Get(rule.ID)
	stored := b.period(p.Name)
	switch {
	case stored != nil:
		p = stored.Period
	case !resets:
		return p, periodErrorf("%.80q cannot be read, since this quota has no day, week or month that ends", name)
	case !known || p.Kind != rule.Period:
		return p, periodErrorf("%.80q is not a period of this quota; give %q, or a name such as %q", name, billing.Previous, current.Name)
	case p.Start > current.Start:
		return p, periodErrorf("%s has not begun; the current period is %s", p.Name, current.Name)
	case !s.KeepsPeriods:
		return p, periodErrorf("%s was not kept, since closed periods need feature level 2; upgrade every member", p.Name)
	}
	if !bucket.Kept(rule.Definition, p, now) {
		return p, periodErrorf("%s is no longer kept, since keep_periods is %d", p.Name, rule.KeepPeriods)
	}
	if stored == nil && b != nil && bucket.Time(p.End) <= b.droppedUntil {
		return p, periodErrorf("%s is no longer kept; it was dropped before keep_periods was raised to %d", p.Name, rule.KeepPeriods)
	}
	return p, nil
}
