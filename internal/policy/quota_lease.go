package policy

import (
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// LeaseCount is a quota on how many issued keys may be live at once. The state
// machine enforces it, so it is no part of a View's quotas.
type LeaseCount struct {
	Scope
	MaxLeases uint32 `json:"max_leases" authd:"required"`
}

// Kind implements Object.
func (*LeaseCount) Kind() Kind { return KindLeaseCount }

// Validate implements Object.
func (q *LeaseCount) Validate() error {
	switch {
	case q.MaxLeases == 0:
		return schema.Errorf("max_leases", "must be at least 1")
	case len(q.Methods) > 0:
		return schema.Errorf("methods", "has no meaning for leases")
	case q.When != "":
		return schema.Errorf("when", "has no meaning for leases")
	}
	return q.validate()
}

func (*LeaseCount) grouping() GroupBy { return "none" }

func (q *LeaseCount) uniqueKeys() []uniqueKey { return q.selectorUniqueKeys(KindLeaseCount) }

func (q *LeaseCount) presented() Object {
	return &LeaseCount{Scope: q.Scope.presented(), MaxLeases: q.MaxLeases}
}

// derived adds the number of live keys.
func (q *LeaseCount) derived(p *Presenter, _ *Record) []schema.Value {
	return []schema.Value{{Kind: schema.Number, Text: strconv.Itoa(p.leaseCounts()[q.Name])}}
}

func (q *LeaseCount) define(d *quota.Definition) {
	d.Measure = quota.Leases
	d.GroupBy = quota.ByNothing
	d.Max = int(q.MaxLeases)
}

func (s *State) leaseQuotas() *quota.Set {
	var all []*quota.Definition
	for record := range s.Records(KindLeaseCount) {
		all = append(all, s.define(record, record.Object.(quotaObject)))
	}
	return quota.NewSet(all, quota.Exemptions{})
}

// leaseRequest lets the usual precedence pick the quota that a user's keys count against.
func (s *State) leaseRequest(name string) *quota.Request {
	user := Get[*User](s, name)
	return &quota.Request{Namespace: user.Namespace, Entity: user.Name, Roles: user.Roles, Delegation: DelegationIn(s)}
}

// LeaseQuotaOf returns the first quota that the keys of an existing user count against, or nil.
func (s *State) LeaseQuotaOf(user string) *LeaseCount {
	if quotas := s.leaseQuotasOf(user); len(quotas) > 0 {
		return quotas[0]
	}
	return nil
}

// leaseQuotasOf returns the quota that wins by precedence, and those of scoped tokens, which stack.
func (s *State) leaseQuotasOf(user string) (quotas []*LeaseCount) {
	for _, charge := range s.leaseQuotas().Resolve(s.leaseRequest(user), nil) {
		quotas = append(quotas, Get[*LeaseCount](s, charge.Quota.Name))
	}
	return quotas
}

// LeaseCounts returns, by name, how many keys are live at now under each lease-count quota.
func (s *State) LeaseCounts(now time.Time) map[string]int {
	counts := map[string]int{}
	for q := range All[*LeaseCount](s) {
		counts[q.Name] = 0
	}
	quotas := s.leaseQuotas()
	var charges []quota.Charge
	add := func(user string, keys int) {
		charges = quotas.Resolve(s.leaseRequest(user), charges[:0])
		for _, charge := range charges {
			counts[charge.Quota.Name] += keys
		}
	}
	s.leases.keysByUser.Root().Walk(func(user []byte, keys int) bool {
		add(string(user), keys)
		return false
	})
	for object := range s.expired(now) {
		if key, ok := object.(*Key); ok {
			add(key.User, -1)
		}
	}
	return counts
}
