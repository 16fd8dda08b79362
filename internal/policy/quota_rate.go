package policy

import (
	"cmp"
	"math"
	"slices"
	"time"
	// Every node must agree on when a period ends, whatever its host has installed.
	_ "time/tzdata"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// RateLimit is a quota on how much may be spent in a span of time.
type RateLimit struct {
	Scope
	Rate          schema.Amount   `json:"rate" authd:"required"`
	Interval      schema.Duration `json:"interval,omitzero"`
	Burst         schema.Amount   `json:"burst,omitzero"`
	SecondaryRate schema.Amount   `json:"secondary_rate,omitzero"`
	BlockInterval schema.Duration `json:"block_interval,omitzero"`
	Period        Period          `json:"period,omitzero"`
	TimeZone      string          `json:"time_zone,omitzero"`
	Count         Count           `json:"count,omitzero"`
	Cost          uint32          `json:"cost,omitzero"`
	CutOff        bool            `json:"cut_off,omitzero" level:"2"`
	KeepPeriods   *uint16         `json:"keep_periods,omitzero" level:"2"`
	AlertAt       []float64       `json:"alert_at,omitzero" level:"2"`
	RefundOn      []StatusPattern `json:"refund_on,omitzero" level:"2"`
	QueueTimeout  schema.Duration `json:"queue_timeout,omitzero" level:"2"`
	Accounting

	// With Direct or a Descriptor, the quota covers no request. Calls to a decision listener charge it.
	Direct     bool        `json:"direct,omitzero" level:"2"`
	Descriptor *Descriptor `json:"descriptor,omitzero" level:"2"`
	// AllowDebt charges such a call even if it is refused.
	AllowDebt bool `json:"allow_debt,omitzero" level:"2"`
}

// Period is the spelling of a quota.Period.
type Period string

// Choices implements schema.Enum, in the order of quota's constants.
func (Period) Choices() []string { return []string{"day", "week", "month", string(periodTotal)} }

// Count is the spelling of the quota.Measure of a rate limit.
type Count string

// Choices implements schema.Enum.
func (Count) Choices() []string { return measure.Counts() }

func (c Count) measure() quota.Measure { return quota.Measure(measure.ByCount(string(c))) }

func (c Count) traits() *measure.Traits { return measure.Of(c.measure()) }

const (
	year = 366 * 24 * time.Hour
	// maxRefillTime keeps the time until an empty bucket is full within a time.Duration.
	maxRefillTime = 100 * year
)

// Kind implements Object.
func (*RateLimit) Kind() Kind { return KindRateLimit }

// Validate implements Object.
func (q *RateLimit) Validate() error {
	q.Stack = q.Stack || q.DelegatedTo != ""
	return cmp.Or(
		q.Scope.validate(), q.Accounting.validate(), q.validateDirect(), q.validateAmounts(), q.validateBucket(), q.validatePeriod(),
		q.validateCount(), q.validateQueue(), q.validateWhen(), q.validateBilling(),
	)
}

func (q *RateLimit) validateWhen() error {
	if q.Count.traits().BeforeIdentity {
		return normaliseWhen(&q.When, condition.Arrived)
	}
	return nil
}

// counted converts an amount to the unit of the accounts.
func (q *RateLimit) counted(amount schema.Amount) float64 {
	return q.Count.traits().Counted(float64(amount))
}

func (q *RateLimit) validateAmounts() error {
	return cmp.Or(q.checkAmount("rate", q.Rate), q.checkAmount("burst", q.Burst), q.checkAmount("secondary_rate", q.SecondaryRate))
}

// checkAmount refuses an amount of money that the accounts cannot hold exactly.
func (q *RateLimit) checkAmount(field string, amount schema.Amount) error {
	const maxAmount = 1e9
	switch traits := q.Count.traits(); {
	case traits.Decimals == 0:
		return nil
	case amount > maxAmount:
		return schema.Errorf(field, "cannot be above %.0f with count = %q", maxAmount, q.Count)
	case !traits.IsExact(float64(amount)):
		return schema.Errorf(field, "cannot have more than %d decimal places", traits.Decimals)
	}
	return nil
}

func (q *RateLimit) validateBucket() error {
	interval := q.Interval.Or(time.Second)
	switch {
	case q.Rate <= 0 && !q.isBan():
		return schema.Errorf("rate", "'rate' is invalid: it must be above 0")
	case interval < time.Millisecond || interval > year:
		return schema.Errorf("interval", "must be between 1ms and a year")
	case time.Duration(q.BlockInterval) > year:
		return schema.Errorf("block_interval", "cannot be longer than a year")
	case !q.Count.traits().IsExact(float64(q.Burst)):
		return schema.Errorf("burst", "must be a whole number")
	case q.SecondaryRate > 0 && !q.GroupBy.byEntity():
		return schema.Errorf("secondary_rate", `needs group_by "entity_then_ip" or "entity_then_none", with no other part`)
	}
	primary, secondary := q.allowances()
	for _, a := range []quota.Allowance{primary, secondary} {
		if float64(a.Burst)/a.Rate*float64(interval) > float64(maxRefillTime) {
			return schema.Errorf("rate", "is so low that an empty bucket would take over 100 years to fill")
		}
	}
	if int64(q.Cost) > min(primary.Burst, secondary.Burst) {
		return schema.Errorf("cost", "%d is above the burst of %d, so no request could pass", q.Cost, min(primary.Burst, secondary.Burst))
	}
	return nil
}

func (q *RateLimit) validatePeriod() error {
	if q.Period == "" {
		if q.TimeZone != "" {
			return schema.Errorf("time_zone", "needs a period")
		}
		return nil
	}
	switch {
	case q.Interval != 0:
		return schema.Errorf("interval", "give interval or period, not both")
	case q.counted(q.Rate) < 1 || (q.SecondaryRate > 0 && q.counted(q.SecondaryRate) < 1):
		return schema.Errorf("rate", "must be at least 1 with a period")
	case q.Burst != 0 && int64(q.counted(q.Burst)) != int64(q.counted(q.Rate)):
		return schema.Errorf("burst", "has no meaning with a period: all of the rate may be spent at once")
	}
	q.Burst = 0
	if _, err := time.LoadLocation(q.TimeZone); err != nil || q.TimeZone == "Local" {
		return schema.Errorf("time_zone", `%.80q is not a time zone; use an IANA name such as "Europe/Paris"`, q.TimeZone)
	}
	return nil
}

func (q *RateLimit) validateCount() error {
	traits := q.Count.traits()
	switch {
	case traits.Charging != measure.ByCost && q.Cost != 0:
		return schema.Errorf("cost", `needs count = "requests"`)
	case q.CutOff && !traits.Streamed:
		return schema.Errorf("cut_off", `needs count = "bytes_in" or "bytes_out"`)
	case traits.BeforeIdentity && q.grouping() != "ip":
		return schema.Errorf("group_by", `must be "ip" for %s, which are counted before the caller is known`, q.Count)
	case traits.BeforeIdentity && (q.User != "" || q.Role != ""):
		return schema.Errorf("count", "%s cannot select a user or role, since they are counted before the caller is known", q.Count)
	}
	return nil
}

// allowances returns the bucket sizes for identified and for anonymous callers.
// With a secondary_rate of their own, anonymous callers get that rate as their burst.
func (q *RateLimit) allowances() (primary, secondary quota.Allowance) {
	allowance := func(rate, burst schema.Amount) quota.Allowance {
		if q.Period != "" {
			return quota.Allowance{Rate: math.Floor(q.counted(rate)), Burst: int64(q.counted(rate))}
		}
		return quota.Allowance{Rate: q.counted(rate), Burst: int64(cmp.Or(q.counted(burst), math.Ceil(q.counted(rate))))}
	}
	primary = allowance(q.Rate, q.Burst)
	if q.SecondaryRate == 0 || q.SecondaryRate == q.Rate {
		return primary, primary
	}
	return primary, allowance(q.SecondaryRate, 0)
}

func (q *RateLimit) requestQuota() quotaObject { return q }

func (q *RateLimit) grouping() GroupBy {
	if q.isDirect() {
		return q.directGrouping()
	}
	return cmp.Or(q.GroupBy, "ip")
}

func (q *RateLimit) uniqueKeys() []uniqueKey {
	if q.Stack || q.Shadow || q.Count.traits().AlwaysStacks() {
		return nil
	}
	if q.isDirect() {
		return q.Descriptor.uniqueKeys()
	}
	if q.Count.measure() != quota.Requests {
		// The quotas of each count compete only among themselves.
		return q.selectorUniqueKeys(KindRateLimit + "/" + Kind(q.Count))
	}
	return q.selectorUniqueKeys(KindRateLimit)
}

func (q *RateLimit) withDefaults() *RateLimit {
	shown := *q
	shown.Scope = q.Scope.presented()
	shown.Accounting = q.Accounting.presented(q.grouping())
	if q.isDirect() {
		shown.GroupBy = q.GroupBy
	}
	primary, _ := q.allowances()
	shown.Burst = schema.Amount(q.Count.traits().Amount(primary.Burst))
	shown.Count = cmp.Or(q.Count, "requests")
	shown.Stack = q.Stack || q.Count.traits().AlwaysStacks()
	if q.GroupBy.byEntity() {
		shown.SecondaryRate = cmp.Or(q.SecondaryRate, q.Rate)
	}
	if q.Period == "" {
		shown.Interval = schema.Duration(q.Interval.Or(time.Second))
	} else if q.Period != periodTotal {
		shown.TimeZone = cmp.Or(q.TimeZone, "UTC")
	}
	return &shown
}

func (q *RateLimit) presented() Object { return q.withDefaults() }

func (q *RateLimit) define(d *quota.Definition) {
	full := q.withDefaults()
	full.Accounting.define(d)
	d.Measure = q.Count.measure()
	d.Primary, d.Secondary = q.allowances()
	d.Interval = q.Interval.Or(time.Second)
	d.BlockInterval = time.Duration(q.BlockInterval)
	d.Cost = int64(q.Cost)
	d.CutOff = q.CutOff
	q.defineBilling(d)
	d.QueueTimeout = time.Duration(q.QueueTimeout)
	d.Period = quota.Period(slices.Index(q.Period.Choices(), string(q.Period)) + 1)
	d.TimeZone = time.UTC
	if zone, err := time.LoadLocation(q.TimeZone); err == nil {
		d.TimeZone = zone
	}
	if q.isDirect() {
		q.defineDirect(d)
	}
}

// changesUnit reports whether a rewrite of a quota makes what its buckets have counted mean another amount.
func changesUnit(old, next Object) bool {
	before, isRate := old.(*RateLimit)
	return isRate && before.Count.traits().Decimals != next.(*RateLimit).Count.traits().Decimals
}
