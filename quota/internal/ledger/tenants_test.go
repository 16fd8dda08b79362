package ledger_test

import (
	"fmt"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/ledger"
)

// The ledgers have room for 100 keys, and so a tenant for 12.
func TestATenantsQuotasShareAPartOfMaxKeys(t *testing.T) {
	b := newBilled(t, quota.Day)
	var all []*quota.Definition
	for i, tenant := range []string{"acme", "acme", "globex", ""} {
		d := *b.quota
		d.ID += uint64(1 + i)
		d.Name = fmt.Sprint("q", i)
		d.Tenant = tenant
		d.KeepPeriods = 1
		all = append(all, &d)
	}
	for _, l := range []*ledger.Ledger{b.leader, b.follower} {
		l.SetQuotas(quota.NewSet(all, quota.Exemptions{}), 2, b.now)
	}
	counted := func(d *quota.Definition, keys int) int {
		b.quota = d
		for i := range keys {
			b.charge(fmt.Sprint(i), 1)
		}
		b.settle()
		return len(b.figuresOf(b.follower, ""))
	}
	testutil.Equal(t, "the keys of a tenant's first quota", counted(all[0], 10), 10)
	testutil.Equal(t, "the keys of its second, which is flooded", counted(all[1], 200), 2)
	testutil.Equal(t, "the keys of another tenant", counted(all[2], 12), 12)
	testutil.Equal(t, "the keys of the operator's quota", counted(all[3], 70), 70)

	b.nextPeriod()
	b.settle()
	b.settle()
	testutil.Equal(t, "the keys beside a closed period that fills the part", counted(all[1], 200), 0)
	b.nextPeriod()
	b.settle()
	b.settle()
	testutil.Equal(t, "the keys once that period is dropped", counted(all[1], 200), 12)
}
