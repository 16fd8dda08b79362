package refund

import (
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxResetKeys bounds the single keys of one quota whose resets are remembered. Beyond it, they count as
// one reset of the whole quota.
const maxResetKeys = 2 * wire.MaxRows

// Resets remembers when buckets were last reset. The zero value knows of none.
type Resets struct{ byQuota map[uint64]*quotaResets }

type quotaResets struct {
	all  bucket.Time
	keys map[quota.Key]bucket.Time
}

// open returns the resets of one quota. It forgets the quotas that no longer exist.
func (r *Resets) open(id uint64, quotas *quota.Set) *quotaResets {
	for known := range r.byQuota {
		if quotas.ByID(known) == nil {
			delete(r.byQuota, known)
		}
	}
	if r.byQuota == nil {
		r.byQuota = map[uint64]*quotaResets{}
	}
	q := r.byQuota[id]
	if q == nil {
		q = &quotaResets{keys: map[quota.Key]bucket.Time{}}
		r.byQuota[id] = q
	}
	return q
}

// RecordRewrite counts the lowering of a rolling quota's burst as a reset. It writes off what was spent beyond
// the new burst, and a refund must not return those tokens again.
func (r *Resets) RecordRewrite(old, next *quota.Definition, quotas *quota.Set, now bucket.Time) {
	if next.Period == quota.Rolling && (next.Primary.Burst < old.Primary.Burst || next.Secondary.Burst < old.Secondary.Burst) {
		r.open(next.ID, quotas).all = now
	}
	if next.Period == quota.Rolling && old.Overrides != next.Overrides {
		r.open(next.ID, quotas).recordOverrides(old, next, now)
	}
}

// recordOverrides does the same for each key whose override lowers its burst. A lower rate counts too: once
// an override is deleted, the key's revision no longer shows that it refilled faster meanwhile.
func (q *quotaResets) recordOverrides(old, next *quota.Definition, now bucket.Time) {
	for key := range override.Changed(old.Overrides, next.Overrides) {
		before := old.AllowanceFor(key)
		after := next.AllowanceFor(key)
		switch {
		case after.Burst >= before.Burst && after.Rate >= before.Rate:
		case len(q.keys) >= maxResetKeys:
			q.all = now
			clear(q.keys)
			return
		default:
			q.keys[key] = now
		}
	}
}

// Record notes that a Reset message took effect at now.
func (r *Resets) Record(reset *wire.Message, quotas *quota.Set, now bucket.Time) {
	q := r.open(reset.First().Quota, quotas)
	if reset.Flags.Has(wire.All) || len(q.keys)+len(reset.Items) > maxResetKeys {
		q.all = now
		clear(q.keys)
		return
	}
	for _, item := range reset.Items {
		q.keys[item.Key] = now
	}
}

// Since reports whether ref's bucket was reset at t or later.
func (r *Resets) Since(ref bucket.Ref, t bucket.Time) bool {
	q := r.byQuota[ref.Quota]
	return q != nil && max(q.all, q.keys[ref.Key]) >= t
}
