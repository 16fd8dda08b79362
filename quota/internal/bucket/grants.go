package bucket

import (
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
)

const (
	// minBulkBurst is the least burst that makes bulk grants. A smaller bucket is spent in few asks anyway.
	minBulkBurst = 500
	// bulkGrantsInBurst is the number of the largest bulk grants that make up the burst.
	bulkGrantsInBurst = 16
)

// MaxBulkGrant returns the most tokens in one bulk grant of key's bucket, or zero if it makes none. A bulk
// grant is sized by the burst and not by the rate. It is for an allowance such as so many requests a day,
// which refills too slowly for any other.
func MaxBulkGrant(d *quota.Definition, key quota.Key) int64 {
	burst := d.AllowanceFor(key).Burst
	isAllowance := d.Period != quota.Rolling || d.Stack || burst == override.UnlimitedTokens
	if d.Measure != quota.Requests || d.Consistency != quota.Cluster || !isAllowance || burst < minBulkBurst {
		return 0
	}
	return burst / bulkGrantsInBurst
}

// MayGrant reports whether one grant of key's bucket can hold cost tokens.
func MayGrant(d *quota.Definition, key quota.Key, cost int64) bool {
	shape := Shape{perNano: d.AllowanceFor(key).Rate / float64(refillSpan(d))}
	return d.Consistency == quota.Cluster && cost <= max(shape.Ahead()/2, MaxBulkGrant(d, key))
}
