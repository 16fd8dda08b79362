package policy

import (
	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/quota"
)

// View is a State with its quotas compiled. It never changes.
type View struct {
	State  *State
	Quotas *quota.Set
	// QuotaConfig is never nil: without a stored one it holds the defaults.
	QuotaConfig *QuotaConfig
	// Tables are the lists and maps.
	Tables condition.Tables

	// conditions holds the compiled "when" of each quota that has one, by persistent.NumberKey of its ID.
	conditions persistent.Map[*condition.Program]
}

// requestLimiter is an object of a kind that limitsRequests.
type requestLimiter interface {
	// requestQuota returns the quota that the object is or implies, or nil.
	requestQuota() quotaObject
}

// Compile returns the view of state. It shares all that has not changed with previous, which may
// be nil, so it takes time in proportion to the objects that differ.
func Compile(state *State, previous *View) *View {
	if previous == nil {
		previous = &View{}
	}
	view := *previous
	view.State = state
	view.Tables = compileTables(state, previous)
	view.updateQuotas(previous)
	return &view
}

func (s *State) define(record *Record, q quotaObject) *quota.Definition {
	scope := q.scope()
	d := &quota.Definition{
		Name:     scope.Name,
		ID:       record.Born,
		Revision: record.Version + s.revisionShift,
		Selector: scope.selector(s),
	}
	q.define(d)
	d.DelegatedTo = scope.DelegatedTo
	d.Tenant = s.tenantOf(scope.DelegatedTo)
	d.Stack = d.Stack || d.DelegatedTo != ""
	s.markSecrets(d)
	d.Overrides = s.overridesOf(RefOf(record.Object))
	return d
}

// Definition returns the compiled form of the quota that ref names, or of a
// user's max_concurrent_requests. It is nil if there is none.
func (v *View) Definition(ref Ref) *quota.Definition {
	if record := v.State.Record(ref); record != nil {
		return v.Quotas.ByID(record.Born)
	}
	return nil
}

// Condition returns the compiled "when" of one of the view's quotas, or nil if it has none.
func (v *View) Condition(d *quota.Definition) *condition.Program {
	return v.conditions.AtNumber(d.ID)
}
