package api

import (
	"fmt"
	"math"
	"strconv"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/quota"
)

// ShownOverride is the limit that an override gives a bucket, with what it takes from its quota filled in.
type ShownOverride struct {
	Rate          float64 `json:"rate,omitzero"`
	Burst         float64 `json:"burst,omitzero"`
	MaxConcurrent int     `json:"max_concurrent,omitzero"`
	Unlimited     bool    `json:"unlimited,omitzero"`
}

// overrideOf returns nil if key has no override.
func overrideOf(d *quota.Definition, key quota.Key) *ShownOverride {
	switch limit := d.Overrides.Get(key); {
	case limit == nil:
		return nil
	case limit.Unlimited:
		return &ShownOverride{Unlimited: true}
	case d.Measure == quota.Slots:
		return &ShownOverride{MaxConcurrent: d.MaxFor(key)}
	default:
		allowance := d.AllowanceFor(key)
		traits := measure.Of(d.Measure)
		return &ShownOverride{Rate: allowance.Rate / math.Pow10(traits.Decimals), Burst: traits.Amount(allowance.Burst)}
	}
}

func (o *ShownOverride) String() string {
	rate := "rate=" + strconv.FormatFloat(o.Rate, 'f', -1, 64)
	switch {
	case o.Unlimited:
		return "unlimited"
	case o.MaxConcurrent > 0:
		return fmt.Sprintf("max_concurrent=%d", o.MaxConcurrent)
	case o.Burst == o.Rate:
		return rate
	default:
		return rate + " burst=" + strconv.FormatFloat(o.Burst, 'f', -1, 64)
	}
}
