package policy

import (
	"iter"
	"strings"

	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/schema"
)

// overridesOf returns the overrides of a quota as the limiter reads them, or nil if it has none.
func (s *State) overridesOf(of Ref) *override.Table { return s.overrides.At(of.key()) }

// Overrides yields the records of a quota's overrides, by key.
func Overrides(s *State, of Ref) iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for _, record := range s.tables[KindQuotaOverride].WithPrefix(OverrideRef(of, "").Name) {
			if !yield(record) {
				return
			}
		}
	}
}

// overriddenQuotas lists the quotas that have overrides.
func (s *State) overriddenQuotas() (refs []Ref) {
	for key := range s.overrides.All() {
		kind, name, _ := strings.Cut(strings.TrimSuffix(key, "\x00"), "\x00")
		refs = append(refs, Ref{Kind(kind), name})
	}
	return refs
}

func overrideIn(record *Record) *QuotaOverride {
	if record == nil {
		return nil
	}
	o, _ := record.Object.(*QuotaOverride)
	return o
}

func (s *State) indexOverride(record *Record) *Error {
	o := overrideIn(record)
	if o == nil {
		return nil
	}
	table := s.overridesOf(o.QuotaRef())
	keys := bucketKeysOf(o.Key)
	for _, key := range keys {
		if other := table.Get(key); other != nil {
			return rejected(RefOf(o), []string{"key"}, "this bucket already has an override, under the key %q", other.Name)
		}
	}
	s.overrides.Set(s.batch, o.QuotaRef().key(), table.With(o.limit(record.Version), keys...))
	return nil
}

func (s *State) unindexOverride(record *Record) {
	o := overrideIn(record)
	if o == nil {
		return
	}
	if table := s.overridesOf(o.QuotaRef()).Without(bucketKeysOf(o.Key)...); table != nil {
		s.overrides.Set(s.batch, o.QuotaRef().key(), table)
	} else {
		s.overrides.Delete(s.batch, o.QuotaRef().key())
	}
}

// checkOverrides refuses an override that does not suit its quota, and a change that would leave stored
// overrides without their buckets. A quota's other fields may change under its overrides.
func (t *transaction) checkOverrides() *Error {
	if t.state.Len(KindQuotaOverride) == 0 {
		return nil
	}
	before := NewSecrecy(t.before)
	after := NewSecrecy(t.state)
	for _, ref := range t.result.Changed {
		if err := t.checkKeysStay(ref, before, after); err != nil {
			return err
		}
	}
	if !t.state.Same(t.before, sourceKinds...) {
		for _, ref := range t.state.overriddenQuotas() {
			if err := t.checkKeysStay(ref, before, after); err != nil {
				return err
			}
		}
	}
	for _, ref := range t.result.Changed {
		if o := overrideIn(t.state.Record(ref)); o != nil {
			if err := t.checkFit(o, after); err != nil {
				fault := schema.AsError(err)
				return rejected(ref, fault.Path, "%s", fault.Message)
			}
		}
	}
	return nil
}

func (t *transaction) checkFit(o *QuotaOverride, secrecy *Secrecy) error {
	q := t.state.overridableQuota(o.QuotaRef())
	key, err := storedKey(q, secrecy.hashesKeys(q), o.Key)
	if err != nil {
		return schema.Within("key", err)
	}
	if key != o.Key {
		return schema.Errorf("key", "%s has changed how it spells its bucket keys; write the override again", RefOf(q))
	}
	if t.rollsBack {
		// The quota may have been rewritten under the override, which then stayed. It must come back as it was.
		return nil
	}
	return q.checkOverride(o)
}

// checkKeysStay refuses to change which bucket keys a quota has while it keeps an override. ref may name any object.
func (t *transaction) checkKeysStay(ref Ref, before, after *Secrecy) *Error {
	old := t.before.overridableQuota(ref)
	next := t.state.overridableQuota(ref)
	if old == nil || next == nil {
		return nil
	}
	const advice = "delete them first"
	anyKey := func(string) bool { return true }
	isIPv6 := func(key string) bool { return strings.Count(key, ":") >= 2 }
	switch {
	case old.grouping() != next.grouping() && t.keepsOverride(ref, anyKey):
		return rejected(ref, []string{"group_by"}, "cannot change while the quota has overrides; %s", advice)
	case !Within(next.scope().DelegatedTo, old.scope().DelegatedTo) && t.keepsOverride(ref, anyKey):
		// A tenant could otherwise take a name first, and be unlimited under the quota that root later writes.
		return rejected(ref, []string{"delegated_to"}, "the tenant of %q may have set this quota's overrides, so it cannot be taken over with them; %s", old.scope().DelegatedTo, advice)
	case old.ipv6Prefix() != next.ipv6Prefix() && t.keepsOverride(ref, isIPv6):
		return rejected(ref, []string{"ipv6_prefix"}, "cannot change while the quota has overrides for IPv6 addresses; %s", advice)
	case before.hashesKeys(old) != after.hashesKeys(next) && t.keepsOverride(ref, anyKey):
		return rejected(ref, nil, "this write changes whether %q is read as a credential, and so the bucket keys that the quota's overrides name; %s", next.grouping(), advice)
	}
	return nil
}

// keepsOverride reports whether a quota has an override both before and after the command, whose key matches.
func (t *transaction) keepsOverride(of Ref, matches func(key string) bool) bool {
	for record := range Overrides(t.before, of) {
		if o := overrideIn(record); matches(o.Key) && t.state.Record(RefOf(o)) != nil {
			return true
		}
	}
	return false
}
