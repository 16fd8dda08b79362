package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// A change of group_by gives a quota a new ID. A node that has not applied the change still asks under the
// old ID, with keys that mean nothing to the new one. So the ledger goes on enforcing the old definition for
// such nodes. Its buckets are only in the leader's memory: no checkpoint holds them.

const (
	// maxRegrouped bounds the old definitions that are kept. The oldest go first.
	maxRegrouped = 1024
	// regroupedIdleTimeout is how long the buckets of an old definition outlast the last ask for them.
	regroupedIdleTimeout = 5 * time.Second
)

// regroupedQuota is a quota as it was before a change of group_by.
type regroupedQuota struct {
	definition *quota.Definition
	// usedAt is the time of the change, or of the last use since.
	usedAt bucket.Time
}

// noteRegrouped keeps the definitions of old that l.quotas has under the same name and a new ID.
func (l *Ledger) noteRegrouped(old *quota.Set) {
	type identity struct {
		name  string
		slots bool
	}
	gone := map[identity]*quota.Definition{}
	var created []*quota.Definition
	for id := range l.quotas.ChangedSince(old) {
		switch before, d := old.ByID(id), l.quotas.ByID(id); {
		case d == nil:
			gone[identity{before.Name, before.Measure == quota.Slots}] = before
		case before == nil:
			created = append(created, d)
		}
	}
	for _, d := range created {
		if before := gone[identity{d.Name, d.Measure == quota.Slots}]; before != nil {
			l.regrouped[before.ID] = &regroupedQuota{before, l.now}
		}
	}
	l.trimRegrouped()
}

func (l *Ledger) trimRegrouped() {
	if len(l.regrouped) <= maxRegrouped {
		return
	}
	var all []*regroupedQuota
	for _, q := range l.regrouped {
		all = append(all, q)
	}
	slices.SortFunc(all, func(a, b *regroupedQuota) int {
		return cmp.Or(cmp.Compare(b.usedAt, a.usedAt), cmp.Compare(b.definition.ID, a.definition.ID))
	})
	for _, q := range all[maxRegrouped:] {
		delete(l.regrouped, q.definition.ID)
		l.dropIfRetired(q.definition.ID)
	}
}

// enforced returns the definition by which to decide for a quota ID, or nil if the quota was deleted.
func (l *Ledger) enforced(id uint64) *quota.Definition {
	if d := l.quotas.ByID(id); d != nil {
		return d
	}
	q := l.regrouped[id]
	if q == nil {
		return nil
	}
	q.usedAt = l.now
	l.regroupedInUse.Put(id, q)
	return q.definition
}

// retire handles the account of an ID that the quotas no longer have. That of a deleted quota is set aside
// for a rollback. That of a regrouped quota stays in use, but only on a leader.
func (l *Ledger) retire(id uint64) {
	switch q := l.regrouped[id]; {
	case q == nil:
		l.store.SetAside(id, l.wall())
	case l.term != 0:
		l.regroupedInUse.Put(id, q)
	default:
		l.store.Drop(id)
	}
}

// expireRegrouped drops the buckets of the old definitions that no node asks for any more.
func (l *Ledger) expireRegrouped() {
	for id, q := range l.regroupedInUse.All() {
		if l.term == 0 || l.now.Sub(q.usedAt) >= regroupedIdleTimeout {
			l.regroupedInUse.Delete(id)
			l.dropIfRetired(id)
		}
	}
}

// dropIfRetired drops an ID's account, unless a restore has brought the ID back.
func (l *Ledger) dropIfRetired(id uint64) {
	if l.quotas.ByID(id) == nil {
		l.store.Drop(id)
	}
}
