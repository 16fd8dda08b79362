package policy

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

const (
	// periodTotal never ends.
	periodTotal Period = "total"

	defaultKeepPeriods = 3
	// maxKeepPeriods is over a year of days.
	maxKeepPeriods = 400
	maxThresholds  = 16
	// maxRefundStatuses is low because every response is compared with each.
	maxRefundStatuses = 32
)

// FeatureNeed implements feature.Leveled.
func (p Period) FeatureNeed() feature.Need {
	if p == periodTotal {
		return feature.ValueNeed(string(p), 2)
	}
	return feature.Need{}
}

// StatusPattern is a response's status, such as "502", or a class of them, such as "5xx".
type StatusPattern string

var statusPattern = regexp.MustCompile(`^[2-5]([0-9][0-9]|xx)$`)

// Parse implements schema.Parser.
func (s *StatusPattern) Parse(text string) error {
	pattern := strings.ToLower(strings.TrimSpace(text))
	if !statusPattern.MatchString(pattern) {
		return fmt.Errorf(`%.80q is not a status from 200 to 599, such as "502", or a class of them, such as "5xx"`, text)
	}
	*s = StatusPattern(pattern)
	return nil
}

// validateBilling also sorts alert_at.
func (q *RateLimit) validateBilling() error {
	keeps := q.KeepPeriods != nil
	switch {
	case q.Period == periodTotal && q.TimeZone != "":
		return schema.Errorf("time_zone", `has no meaning with period = "total", which never ends`)
	case keeps && (q.Period == "" || q.Period == periodTotal):
		return schema.Errorf("keep_periods", `needs period = "day", "week" or "month"`)
	case keeps && *q.KeepPeriods > maxKeepPeriods:
		return schema.Errorf("keep_periods", "cannot be above %d", maxKeepPeriods)
	case keeps && q.Consistency == "node":
		return schema.Errorf("keep_periods", `needs consistency "cluster" or "strict": a node's own counts are not stored`)
	case len(q.RefundOn) > 0 && q.Count.traits().Charging != measure.ByCost:
		return schema.Errorf("refund_on", `needs count = "requests"`)
	case len(q.RefundOn) > 0 && q.isDirect():
		return schema.Errorf("refund_on", "has no meaning with direct or a descriptor, since such a quota sees no response")
	case len(q.RefundOn) > maxRefundStatuses:
		return schema.Errorf("refund_on", `cannot hold more than %d statuses; "5xx" stands for a whole class`, maxRefundStatuses)
	}
	return q.validateAlerts()
}

func (q *RateLimit) validateAlerts() error {
	switch {
	case len(q.AlertAt) == 0:
		return nil
	case q.Period == "":
		return schema.Errorf("alert_at", "needs a period")
	case q.Consistency == "node":
		return schema.Errorf("alert_at", `needs consistency "cluster" or "strict": an alert is for the whole cluster`)
	case len(q.AlertAt) > maxThresholds:
		return schema.Errorf("alert_at", "cannot hold more than %d fractions", maxThresholds)
	}
	for i, fraction := range q.AlertAt {
		if fraction <= 0 || fraction > 1 {
			return schema.WithinItem("alert_at", i, errors.New("a fraction of the limit must be above 0 and at most 1; write 80% as 0.8"))
		}
	}
	q.AlertAt = slices.Compact(slices.Sorted(slices.Values(q.AlertAt)))
	return nil
}

// LostUsageWarnings says what replacing old with object does to usage that may be billed. Either may be nil.
func LostUsageWarnings(old, object Object) []string {
	was, _ := old.(*RateLimit)
	now, _ := object.(*RateLimit)
	switch {
	case was == nil || now == nil || was.Period == "" || was.Consistency == "node":
		return nil
	case was.grouping() != now.grouping():
		return []string{"a change of group_by discards what every key has used, also in closed periods, and no rollback brings that back"}
	case was.Count.measure() != now.Count.measure():
		return []string{"a change of count converts no usage, so reports show the old figures, also of closed periods, in the new unit"}
	case now.keptPeriods() < was.keptPeriods() && was.Period != periodTotal:
		const format = "keep_periods falls from %d to %d, which discards the older closed periods, and no rollback brings them back"
		return []string{fmt.Sprintf(format, was.keptPeriods(), now.keptPeriods())}
	}
	return nil
}

func (q *RateLimit) keptPeriods() int {
	if q.KeepPeriods == nil {
		return defaultKeepPeriods
	}
	return int(*q.KeepPeriods)
}

func (q *RateLimit) defineBilling(d *quota.Definition) {
	d.KeepPeriods = q.keptPeriods()
	d.AlertAt = q.AlertAt
	for _, pattern := range q.RefundOn {
		status, _ := strconv.Atoi(strings.TrimSuffix(string(pattern), "xx")) // Parse has checked it
		d.RefundOn = append(d.RefundOn, status)
	}
}
