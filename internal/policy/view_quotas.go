package policy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/quota"
)

// updateQuotas brings the quotas of v, which are still those of previous, up to v.State.
func (v *View) updateQuotas(previous *View) {
	state := v.State
	before := previous.State
	v.QuotaConfig = cmp.Or(Get[*QuotaConfig](state, ""), &QuotaConfig{})
	if previous.Quotas == nil || state.ignoresPathCase() != before.ignoresPathCase() || state.revisionShift != before.revisionShift {
		v.clearQuotas()
		before = nil
	}
	edit := quotaEdit{view: v, before: before}
	for _, kind := range limitingKinds {
		for old, next := range state.ChangesSince(before, kind) {
			edit.replace(old, next)
		}
	}
	if before != nil {
		edit.redefineAffected()
	}
	if len(edit.removed) > 0 || len(edit.added) > 0 || !state.Same(before, KindQuotaConfig) {
		v.Quotas = v.Quotas.With(edit.removed, edit.added, v.QuotaConfig.exemptions(), compareDefinitions)
		v.updateConditions(edit.removed, edit.added)
	}
}

func (s *State) ignoresPathCase() bool {
	config := Get[*ProxyConfig](s, "")
	return config != nil && config.PathCase == PathInsensitive
}

func (v *View) clearQuotas() {
	newSet := quota.NewSet
	if v.State.ignoresPathCase() {
		newSet = quota.NewCaselessSet
	}
	v.Quotas = newSet(nil, quota.Exemptions{})
	v.conditions = persistent.Map[*condition.Program]{}
}

func (v *View) updateConditions(removed, added []*quota.Definition) {
	batch := new(persistent.Batch)
	for _, d := range removed {
		v.conditions.Delete(batch, persistent.NumberKey(d.ID))
	}
	for _, d := range added {
		if when := d.Selector.When; when != "" {
			v.conditions.Set(batch, persistent.NumberKey(d.ID), condition.Stored(when))
		}
	}
}

// compareDefinitions orders the quotas that have the same selectors, so that every node lists a request's
// charges alike, whatever the order of the writes: a user's own limit, then rate limits, then concurrency limits.
func compareDefinitions(a, b *quota.Definition) int {
	place := func(d *quota.Definition) int {
		switch {
		case d.Measure != quota.Slots:
			return 1
		case strings.HasPrefix(d.Name, "user:"):
			return 0
		default:
			return 2
		}
	}
	return cmp.Or(cmp.Compare(place(a), place(b)), strings.Compare(a.Name, b.Name))
}

// quotaEdit collects the definitions that differ between the view of before and that of view.State.
type quotaEdit struct {
	// view still has the quotas of before.
	view           *View
	before         *State
	removed, added []*quota.Definition
}

// replace takes two versions of an object of one of limitingKinds. Either may be nil.
func (e *quotaEdit) replace(old, next *Record) {
	pace.Yield()
	if old != nil {
		if d := e.view.Quotas.ByID(old.Born); d != nil {
			e.removed = append(e.removed, d)
		}
	}
	if next != nil {
		if q := next.Object.(requestLimiter).requestQuota(); q != nil {
			e.added = append(e.added, e.divided(e.view.State.define(next, q), next))
		}
	}
}

// redefineAffected compiles anew the quotas that have not changed, but whose definitions follow from other objects that have.
func (e *quotaEdit) redefineAffected() {
	state := e.view.State
	redefined := map[*Record]bool{}
	redefine := func(record *Record) {
		if !redefined[record] && e.before.Record(RefOf(record.Object)) == record {
			redefined[record] = true
			e.replace(record, record)
		}
	}
	for old, next := range state.ChangesSince(e.before, KindQuotaOverride) {
		if record := state.Record(overrideIn(cmp.Or(next, old)).QuotaRef()); record != nil {
			redefine(record)
		}
	}
	for _, record := range state.quotasInChangedNamespaces(e.before) {
		namespace, _ := state.SplitPath(record.Object.(quotaObject).scope().Path)
		if d := e.view.Quotas.ByID(record.Born); d != nil && (d.Selector.Namespace != namespace || d.Tenant != state.tenantOf(d.DelegatedTo)) {
			redefine(record)
		}
	}
	if state.Same(e.before, shapingKinds...) || slices.Equal(state.credentialSources(), e.before.credentialSources()) {
		return
	}
	// Few writes change where credentials are read, so this walk has no index.
	for _, kind := range quotaKinds {
		for record := range state.Records(kind) {
			if d := e.view.Quotas.ByID(record.Born); d != nil && d.SecretKeys != state.groupsBySecret(d) {
				redefine(record)
			}
		}
	}
}
