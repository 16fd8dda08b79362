package policy

import (
	"cmp"

	"github.com/authd-proxy/authd/internal/condition"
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
	// Conditions holds the compiled "when" of each quota that has one.
	Conditions map[*quota.Definition]*condition.Program

	// definitions lets the next Compile reuse the definition of an unchanged record.
	definitions map[*Record]*quota.Definition
}

// requestLimiter is an object of a kind that limitsRequests.
type requestLimiter interface {
	// requestQuota returns the quota that the object is or implies, or nil.
	requestQuota() quotaObject
}

// Compile returns the view of state. It reuses what it can of previous, which may be nil.
func Compile(state *State, previous *View) *View {
	if previous == nil {
		previous = &View{}
	}
	view := *previous
	view.State = state
	view.Tables = compileTables(state, previous)
	if state.Same(previous.State, quotaInputKinds...) {
		return &view
	}
	view.QuotaConfig = cmp.Or(Get[*QuotaConfig](state, ""), &QuotaConfig{})
	view.definitions = make(map[*Record]*quota.Definition, len(previous.definitions))
	view.Conditions = map[*quota.Definition]*condition.Program{}
	var all []*quota.Definition
	add := func(record *Record, q quotaObject) {
		definition := previous.definitions[record]
		if definition == nil || definition.SecretKeys != state.groupsBySecret(definition) {
			definition = state.define(record, q)
		}
		if program := previous.Conditions[definition]; program != nil {
			view.Conditions[definition] = program
		} else if when := definition.Selector.When; when != "" {
			view.Conditions[definition] = condition.Stored(when)
		}
		view.definitions[record] = definition
		all = append(all, definition)
	}
	for _, kind := range limitingKinds {
		for record := range state.Records(kind) {
			if q := record.Object.(requestLimiter).requestQuota(); q != nil {
				add(record, q)
			}
		}
	}
	newSet := quota.NewSet
	if config := Get[*ProxyConfig](state, ""); config != nil && config.PathCase == PathInsensitive {
		newSet = quota.NewCaselessSet
	}
	view.Quotas = newSet(all, view.QuotaConfig.exemptions())
	return &view
}

func (s *State) define(record *Record, q quotaObject) *quota.Definition {
	scope := q.scope()
	d := &quota.Definition{
		Name:     scope.Name,
		ID:       record.Born,
		Revision: record.Version,
		Selector: scope.selector(s),
	}
	q.define(d)
	d.SecretKeys = s.groupsBySecret(d)
	return d
}

// groupsBySecret reports whether the quota's keys would be credentials, which usage must not show.
func (s *State) groupsBySecret(d *quota.Definition) bool {
	return d.GroupBy == quota.ByHeader && (NamesCredential(d.GroupName) || s.readsCredentialIn(d.GroupName))
}

// Definition returns the compiled form of the quota that ref names, or of a
// user's max_concurrent_requests. It is nil if there is none.
func (v *View) Definition(ref Ref) *quota.Definition { return v.definitions[v.State.Record(ref)] }
