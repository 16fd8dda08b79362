package quota

import (
	"cmp"
	"math"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/override"
)

// MaxFor returns the number of key's slots: that of its override, or else Max.
func (d *Definition) MaxFor(key Key) int {
	switch limit := d.Overrides.Get(key); {
	case limit == nil:
		return d.Max
	case limit.Unlimited:
		return override.UnlimitedSlots
	default:
		return limit.Slots
	}
}

// overridden returns what limit makes of a bucket's usual allowance.
func (d *Definition) overridden(usual Allowance, limit *override.Limit) Allowance {
	traits := measure.Of(d.Measure)
	// The override may be from before the quota counted in smaller units, and be too large for those.
	rate := min(cmp.Or(traits.Counted(limit.Rate), usual.Rate), override.UnlimitedTokens)
	burst := int64(math.Ceil(min(traits.Counted(limit.Burst), override.UnlimitedTokens)))
	switch {
	case limit.Unlimited && d.Period == Rolling:
		// The bucket refills as the quota's others do, so its usage still means the same.
		return Allowance{Rate: usual.Rate, Burst: override.UnlimitedTokens}
	case limit.Unlimited:
		return Allowance{Rate: override.UnlimitedTokens, Burst: override.UnlimitedTokens}
	case d.Period != Rolling:
		// The override may be from before the quota had a period, and have a fraction or a burst.
		rate = max(1, math.Floor(rate))
		return Allowance{Rate: rate, Burst: int64(rate)}
	case burst > 0:
		return Allowance{Rate: rate, Burst: burst}
	case usual.Burst == int64(math.Ceil(usual.Rate)) || usual.Burst == 0:
		// The quota's burst follows its rate, which may be 0, so the override's does too.
		return Allowance{Rate: rate, Burst: int64(math.Ceil(rate))}
	default:
		return Allowance{Rate: rate, Burst: usual.Burst}
	}
}
