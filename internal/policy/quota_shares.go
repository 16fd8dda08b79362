package policy

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/authd-proxy/authd/internal/measure"
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// roundingError allows for fractions such as 0.1, which a float64 cannot hold exactly.
const roundingError = 1e-12

func validateClusterShares(shares map[string]float64) error {
	if len(shares) > maxSecondaries+1 {
		return fmt.Errorf("cannot name more than %d clusters", maxSecondaries+1)
	}
	var sum float64
	for _, name := range slices.Sorted(maps.Keys(shares)) {
		if err := ValidateName(name); err != nil {
			return fmt.Errorf("the cluster %.80q: %w", name, err)
		}
		if share := shares[name]; !(share > 0 && share <= 1) {
			return schema.Errorf(name, "a share must be above 0 and at most 1, as in 0.4")
		}
		sum += shares[name]
	}
	if sum > 1+roundingError {
		return fmt.Errorf("the shares add up to %.6g, and cannot be more than 1", sum)
	}
	return nil
}

// divisible is a quota that can have cluster_shares.
type divisible interface{ clusterShares() map[string]float64 }

func (a *Accounting) clusterShares() map[string]float64 { return a.ClusterShares }

// share is one cluster's part of a limit. It is zero for a cluster that the quota does not name.
type share float64

// shareOf returns 1 for an object that is not divided, and in a cluster that has no name.
func (s *State) shareOf(object Object) share {
	if q, ok := object.(divisible); ok && len(q.clusterShares()) > 0 && s.replication.Cluster != "" {
		return share(q.clusterShares()[s.replication.Cluster])
	}
	return 1
}

// QuotasWithoutShare lists the quotas whose cluster_shares leave out the cluster that holds s.
func QuotasWithoutShare(s *State) (refs []Ref) {
	for _, kind := range quotaKinds {
		for record := range s.Records(kind) {
			if s.shareOf(record.Object) == 0 {
				refs = append(refs, RefOf(record.Object))
			}
		}
	}
	return refs
}

// ofWhole rounds down, so that the clusters' parts add up to no more than amount, but never to nothing.
func (s share) ofWhole(amount int64) int64 {
	part := float64(amount) * float64(s)
	if nearest := math.Round(part); math.Abs(part-nearest) < min(0.001, nearest*roundingError) {
		part = nearest
	}
	return min(amount, max(1, int64(part)))
}

func (s share) ofAllowance(a quota.Allowance, d *quota.Definition) quota.Allowance {
	burst := min(a.Burst, max(s.ofWhole(a.Burst), d.Cost))
	if d.Period != quota.Rolling && burst > 0 {
		return quota.Allowance{Rate: float64(burst), Burst: burst}
	}
	rate := a.Rate * float64(s)
	if s == 0 {
		rate = min(a.Rate, 1)
	}
	return quota.Allowance{Rate: max(rate, float64(burst)*float64(d.Interval)/float64(maxRefillTime)), Burst: burst}
}

// divide makes d, which is whole, this cluster's part of it. earlier is the divided definition of the same
// revision, if there is one, and earlierOverrides are the whole overrides that it was made from.
func (s share) divide(d, earlier *quota.Definition, earlierOverrides *override.Table) {
	whole := *d
	var divided *override.Table
	if earlier != nil {
		divided = earlier.Overrides
	}
	d.Overrides = override.Derive(earlierOverrides, whole.Overrides, divided, func(key override.Key, limit override.Limit) override.Limit {
		switch {
		case limit.Unlimited:
		case whole.Measure == quota.Slots:
			limit.Slots = int(s.ofWhole(int64(limit.Slots)))
		default:
			part := s.ofAllowance(whole.AllowanceFor(key), &whole)
			// An override is in the unit that users see, and an allowance in that of the accounts.
			traits := measure.Of(whole.Measure)
			limit.Rate = part.Rate / math.Pow10(traits.Decimals)
			limit.Burst = traits.Amount(part.Burst)
		}
		return limit
	})
	if whole.Measure == quota.Slots {
		d.Max = int(s.ofWhole(int64(whole.Max)))
		d.AdaptiveMin = int(s.ofWhole(int64(whole.AdaptiveMin)))
		return
	}
	d.Primary = s.ofAllowance(whole.Primary, &whole)
	d.Secondary = s.ofAllowance(whole.Secondary, &whole)
}

// divided returns d, which is the definition of record, with this cluster's share of its limits.
func (e *quotaEdit) divided(d *quota.Definition, record *Record) *quota.Definition {
	share := e.view.State.shareOf(record.Object)
	switch ref := RefOf(record.Object); {
	case share == 1:
	case e.before != nil && e.before.Record(ref) == record:
		share.divide(d, e.view.Quotas.ByID(d.ID), e.before.overridesOf(ref))
	default:
		share.divide(d, nil, nil)
	}
	return d
}
