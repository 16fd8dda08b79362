package policy

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// QuotaOverride gives one bucket of a quota a limit of its own. What a user wrote must pass an OverrideBinder
// before it is stored.
type QuotaOverride struct {
	Quota string `json:"quota" authd:"label"`
	// Key is the bucket key. A stored one is in its normal spelling, and is a hash if it is a credential.
	Key string `json:"key" authd:"label"`
	Meta
	// Type is never empty in a stored override.
	Type          OverrideType   `json:"type,omitzero"`
	Rate          *schema.Amount `json:"rate,omitzero"`
	Burst         *schema.Amount `json:"burst,omitzero"`
	MaxConcurrent *uint32        `json:"max_concurrent,omitzero"`
	Unlimited     bool           `json:"unlimited,omitzero"`
	Expiry
}

// OverrideType is the type of a quota that can have overrides.
type OverrideType string

const (
	rateLimitType   OverrideType = "rate-limit"
	concurrencyType OverrideType = "concurrency"
)

// Choices implements schema.Enum.
func (OverrideType) Choices() []string {
	return []string{string(rateLimitType), string(concurrencyType)}
}

func (t OverrideType) kind() Kind { return Kind("quota/" + t) }

// overridable is a quota that can have overrides.
type overridable interface {
	quotaObject
	ipv6Prefix() uint8
	// checkOverride reports why the limit in o does not suit the quota.
	checkOverride(o *QuotaOverride) error
}

// TakesOverrides reports whether the quotas of a kind can have overrides.
func TakesOverrides(kind Kind) bool { return kind == KindRateLimit || kind == KindConcurrency }

// Kind implements Object.
func (*QuotaOverride) Kind() Kind { return KindQuotaOverride }

// ObjectName implements Object. It is TYPE/QUOTA/KEY, of which only the key can hold a slash.
func (o *QuotaOverride) ObjectName() string { return overrideName(o.Type, o.Quota, o.Key) }

func overrideName(t OverrideType, quotaName, key string) string {
	return string(t) + "/" + quotaName + "/" + key
}

// OverrideRef names the override of a quota's bucket. key must be spelled as a stored one is.
func OverrideRef(of Ref, key string) Ref {
	return Ref{KindQuotaOverride, overrideName(OverrideType(of.Kind.Info().Type), of.Name, key)}
}

// SplitOverrideRef undoes OverrideRef. It tells which quota an override belongs to, also after its deletion.
func SplitOverrideRef(ref Ref) (of Ref, key string) {
	quotaType, rest, _ := strings.Cut(ref.Name, "/")
	name, key, _ := strings.Cut(rest, "/")
	return Ref{OverrideType(quotaType).kind(), name}, key
}

func overrideLabels(name string) []string {
	of, key := SplitOverrideRef(Ref{KindQuotaOverride, name})
	return []string{of.Name, key}
}

// QuotaRef names the quota that the override belongs to.
func (o *QuotaOverride) QuotaRef() Ref { return Ref{o.Type.kind(), o.Quota} }

func (o *QuotaOverride) references() []reference {
	return []reference{{[]string{"quota"}, o.QuotaRef()}}
}

// Validate implements Object.
func (o *QuotaOverride) Validate() error {
	return cmp.Or(
		schema.Within("quota", ValidateName(o.Quota)),
		schema.Within("key", validateBucketKey(o.Key)),
		o.validateLimit(),
		o.validate(),
	)
}

func validateBucketKey(key string) error {
	if key == "" {
		return errors.New("a bucket key cannot be empty")
	}
	return validateText(key, maxCredentialSize)
}

func (o *QuotaOverride) hasTokens() bool { return o.Rate != nil || o.Burst != nil }

func (o *QuotaOverride) validateLimit() error {
	hasSlots := o.MaxConcurrent != nil
	switch {
	case o.Unlimited && (o.hasTokens() || hasSlots):
		return schema.Errorf("unlimited", "give this or a limit, not both")
	case !o.Unlimited && !o.hasTokens() && !hasSlots:
		return errors.New("an override needs rate, burst, max_concurrent or unlimited = true")
	case o.hasTokens() && hasSlots:
		return schema.Errorf("max_concurrent", "is for a concurrency quota, and rate and burst are for a rate limit")
	case o.Rate != nil && *o.Rate <= 0:
		return schema.Errorf("rate", "must be above 0")
	case o.Rate != nil && *o.Rate >= override.UnlimitedTokens:
		return schema.Errorf("rate", "is too large; write unlimited = true")
	case o.Burst != nil && *o.Burst >= override.UnlimitedTokens:
		return schema.Errorf("burst", "is too large; write unlimited = true")
	case o.Burst != nil && *o.Burst <= 0:
		return schema.Errorf("burst", "must be above 0")
	case hasSlots && *o.MaxConcurrent == 0:
		return schema.Errorf("max_concurrent", "must be at least 1")
	}
	return nil
}

// limit returns the override as the limiter reads it.
func (o *QuotaOverride) limit(revision uint64) *override.Limit {
	limit := &override.Limit{Name: o.Key, Revision: revision, Unlimited: o.Unlimited}
	if o.Rate != nil {
		limit.Rate = float64(*o.Rate)
	}
	if o.Burst != nil {
		limit.Burst = float64(*o.Burst)
	}
	if o.MaxConcurrent != nil {
		limit.Slots = int(*o.MaxConcurrent)
	}
	return limit
}

func (q *Concurrency) checkOverride(o *QuotaOverride) error {
	if o.hasTokens() {
		return fmt.Errorf("%s takes max_concurrent, not rate or burst", RefOf(q))
	}
	return nil
}

func (q *RateLimit) checkOverride(o *QuotaOverride) error {
	switch {
	case o.MaxConcurrent != nil:
		return fmt.Errorf("%s takes rate or burst, not max_concurrent", RefOf(q))
	case o.Unlimited:
		return nil
	}
	if err := q.checkOverrideAmounts(o); err != nil {
		return err
	}
	switch {
	case q.Period != "" && o.Burst != nil && (o.Rate == nil || int64(q.counted(*o.Burst)) != int64(q.counted(*o.Rate))):
		return schema.Errorf("burst", "has no meaning, because the quota has a period: all of the rate may be spent at once")
	case q.Period != "" && q.counted(*o.Rate) < 1:
		return schema.Errorf("rate", "must be at least 1, because the quota has a period")
	}
	key := bucketKeysOf(o.Key)[0]
	d := quota.Definition{Measure: q.Count.measure(), Overrides: new(override.Table).With(o.limit(1), key)}
	d.Primary, _ = q.allowances()
	switch a := d.AllowanceFor(key); {
	case q.Period == "" && float64(a.Burst)/a.Rate*float64(q.Interval.Or(time.Second)) > float64(maxRefillTime):
		return errors.New("the rate is so low, or the burst so large, that an empty bucket would take over 100 years to fill")
	case int64(q.Cost) > a.Burst:
		return fmt.Errorf("the quota's cost of %d is above the burst of %d, so no request could pass", q.Cost, a.Burst)
	}
	return nil
}

func (q *RateLimit) checkOverrideAmounts(o *QuotaOverride) error {
	rate := *cmp.Or(o.Rate, new(schema.Amount))
	burst := *cmp.Or(o.Burst, new(schema.Amount))
	err := cmp.Or(q.checkAmount("rate", rate), q.checkAmount("burst", burst))
	if err == nil && !q.Count.traits().IsExact(float64(burst)) {
		return schema.Errorf("burst", "must be a whole number, and at least 1")
	}
	return err
}
