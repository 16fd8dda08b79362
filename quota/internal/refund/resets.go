package refund

import (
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

// Record notes that a Reset message took effect at now. It forgets the quotas that no longer exist.
func (r *Resets) Record(reset *wire.Message, quotas *quota.Set, now bucket.Time) {
	for id := range r.byQuota {
		if quotas.ByID(id) == nil {
			delete(r.byQuota, id)
		}
	}
	if r.byQuota == nil {
		r.byQuota = map[uint64]*quotaResets{}
	}
	id := reset.First().Quota
	q := r.byQuota[id]
	if q == nil {
		q = &quotaResets{keys: map[quota.Key]bucket.Time{}}
		r.byQuota[id] = q
	}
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
