package ledger

import (
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/store"
)

// A tenant writes its own quotas, and may group them by a header that its clients choose. Buckets with a
// period cannot be evicted, and each further quota would get an equal part of max_keys. So the quotas of one
// tenant share one bound, which also covers their books.

// tenantsPerStore is how many tenants it takes to fill max_keys.
const tenantsPerStore = 8

// indexTenants brings l.tenants from the quotas of old up to l.quotas.
func (l *Ledger) indexTenants(old *quota.Set) {
	if l.tenants == nil {
		l.tenants = map[string][]uint64{}
	}
	for id := range l.quotas.ChangedSince(old) {
		if d := old.ByID(id); d != nil && d.Tenant != "" {
			l.tenants[d.Tenant] = slices.DeleteFunc(l.tenants[d.Tenant], func(each uint64) bool { return each == id })
			if len(l.tenants[d.Tenant]) == 0 {
				delete(l.tenants, d.Tenant)
			}
		}
		if d := l.quotas.ByID(id); d != nil && d.Tenant != "" {
			l.tenants[d.Tenant] = append(l.tenants[d.Tenant], id)
		}
	}
}

// makeRoom reports whether an account may have one more bucket.
func (l *Ledger) makeRoom(account *store.Account) bool {
	if account.Tenant != "" && l.tenantIsFull(account.Tenant) {
		return account.EvictOwn(l.wall())
	}
	return account.MakeRoom(l.wall())
}

func (l *Ledger) tenantIsFull(tenant string) bool {
	keys := 0
	for _, id := range l.tenants[tenant] {
		keys += l.store.Holds(id)
	}
	return keys >= max(1, l.maxKeys/tenantsPerStore)
}
