package policy

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
)

// List is a set of values that conditions look things up in.
type List struct {
	Name string `json:"name" authd:"label"`
	Meta
	Match condition.Matching `json:"match,omitzero"`
	// KeepEntries makes a write of the whole object keep the entries in Added. See list_kept.go.
	KeepEntries bool `json:"keep_entries,omitzero" level:"2"`
	// Entries are sorted, each once.
	Entries []string `json:"entries,omitzero"`
	// Expirations holds the deadline of each entry that has one. See list_expiry.go.
	Expirations deadlines `json:"expirations,omitzero" level:"2"`
	// Added holds the entries that came at run time, sorted. It is nil without KeepEntries.
	Added []string `json:"added,omitzero" authd:"internal" level:"2"`
}

// Map is a List with a value for each entry.
type Map struct {
	Name string `json:"name" authd:"label"`
	Meta
	Match       condition.Matching `json:"match,omitzero"`
	KeepEntries bool               `json:"keep_entries,omitzero" level:"2"`
	Entries     map[string]string  `json:"entries,omitzero"`
	Added       []string           `json:"added,omitzero" authd:"internal" level:"2"`
}

const (
	maxEntries   = 100_000
	maxEntrySize = 1024
)

var errTooManyEntries = schema.Errorf("entries", "there cannot be more than %d", maxEntries)

// tableObject is a List or a Map.
type tableObject interface {
	Object
	table() *condition.Table
	edited(EntryEdit) (Object, error)
}

// Kind implements Object.
func (*List) Kind() Kind { return KindList }

// Kind implements Object.
func (*Map) Kind() Kind { return KindMap }

// ObjectName implements Object.
func (l *List) ObjectName() string { return l.Name }

// ObjectName implements Object.
func (m *Map) ObjectName() string { return m.Name }

// Validate implements Object.
func (l *List) Validate() (err error) {
	l.Entries, err = normaliseKeys(l.Match, "entries", l.Entries)
	if err == nil && len(l.Entries) > maxEntries {
		err = errTooManyEntries
	}
	return cmp.Or(schema.Within("name", ValidateName(l.Name)), err, l.normaliseExpirations())
}

// Validate implements Object.
func (m *Map) Validate() (err error) {
	m.Entries, err = normalisePairs(m.Match, m.Entries)
	if err == nil && len(m.Entries) > maxEntries {
		err = errTooManyEntries
	}
	return cmp.Or(schema.Within("name", ValidateName(m.Name)), err)
}

func normaliseKey(match condition.Matching, key string) (string, error) {
	if err := validateText(key, maxEntrySize); err != nil {
		return "", err
	}
	return match.Settle(key)
}

func normaliseKeys(match condition.Matching, field string, keys []string) (normalised []string, _ error) {
	for i, key := range keys {
		key, err := normaliseKey(match, key)
		if err != nil {
			return nil, schema.WithinItem(field, i, err)
		}
		normalised = append(normalised, key)
	}
	slices.Sort(normalised)
	return slices.Compact(normalised), nil
}

func normalisePairs(match condition.Matching, pairs map[string]string) (map[string]string, error) {
	if len(pairs) == 0 {
		return nil, nil
	}
	normalised := make(map[string]string, len(pairs))
	// The first error must be the same on every node.
	for _, given := range slices.Sorted(maps.Keys(pairs)) {
		key, err := normaliseKey(match, given)
		if _, twice := normalised[key]; twice {
			err = fmt.Errorf("the entry is another spelling of %q", key)
		}
		if err = cmp.Or(err, validateText(pairs[given], maxPatternSize)); err != nil {
			return nil, schema.Within("entries", schema.Within(fmt.Sprintf("%.80s", given), err))
		}
		normalised[key] = pairs[given]
	}
	return normalised, nil
}

func (l *List) table() *condition.Table {
	return condition.NewTable(l.Match, len(l.Entries), func(yield func(string, string) bool) {
		for _, entry := range l.Entries {
			if !yield(entry, "") {
				return
			}
		}
	})
}

func (m *Map) table() *condition.Table {
	return condition.NewTable(m.Match, len(m.Entries), maps.All(m.Entries))
}

// EntryEdit changes some entries of a list or a map. The state machine makes it,
// so the log holds those entries alone, and edits that race all succeed.
type EntryEdit struct {
	Ref Ref `json:"ref"`
	// Add is for a list, and Set for a map.
	Add    []string          `json:"add,omitzero"`
	Set    map[string]string `json:"set,omitzero"`
	Remove []string          `json:"remove,omitzero"`
	// ExpiresAt, if set, is the deadline of the entries in Add.
	ExpiresAt schema.Time `json:"expires_at,omitzero" level:"2"`
	// Expect, if set, is the Version that the object must have.
	Expect *uint64 `json:"expect,omitzero" level:"2"`
}

// edited returns l itself if nothing changes.
func (l *List) edited(edit EntryEdit) (Object, error) {
	add, addErr := normaliseKeys(l.Match, "entries", edit.Add)
	remove, removeErr := normaliseKeys(l.Match, "entries", edit.Remove)
	if err := cmp.Or(addErr, removeErr); err != nil {
		return nil, err
	}
	var entries []string
	rest := l.Entries
	for _, entry := range add {
		at, found := slices.BinarySearch(rest, entry)
		entries = append(entries, rest[:at]...)
		rest = rest[at:]
		if !found {
			entries = append(entries, entry)
		}
	}
	entries = slices.DeleteFunc(append(entries, rest...), func(entry string) bool {
		_, removed := slices.BinarySearch(remove, entry)
		return removed
	})
	expirations := l.expirationsAfter(add, remove, edit.ExpiresAt)
	switch {
	case len(entries) > maxEntries:
		return nil, errTooManyEntries
	case slices.Equal(entries, l.Entries) && maps.EqualFunc(expirations, l.Expirations, sameDeadline):
		return l, nil
	case len(entries) == 0:
		entries = nil
	}
	changed := *l
	changed.Entries = entries
	changed.Expirations = expirations
	if l.KeepEntries {
		changed.Added = addedAfter(l.Added, keysMissingFrom(l.Entries, add), remove)
	}
	return &changed, nil
}

// edited returns m itself if nothing changes.
func (m *Map) edited(edit EntryEdit) (Object, error) {
	set, setErr := normalisePairs(m.Match, edit.Set)
	remove, removeErr := normaliseKeys(m.Match, "entries", edit.Remove)
	if err := cmp.Or(setErr, removeErr); err != nil {
		return nil, err
	}
	entries := make(map[string]string, len(m.Entries)+len(set))
	maps.Copy(entries, m.Entries)
	maps.Copy(entries, set)
	for _, key := range remove {
		delete(entries, key)
	}
	switch {
	case len(entries) > maxEntries:
		return nil, errTooManyEntries
	case maps.Equal(entries, m.Entries):
		return m, nil
	case len(entries) == 0:
		entries = nil
	}
	changed := *m
	changed.Entries = entries
	if m.KeepEntries {
		existed := func(key string) bool { _, found := m.Entries[key]; return found }
		changed.Added = addedAfter(m.Added, slices.DeleteFunc(slices.Collect(maps.Keys(set)), existed), remove)
	}
	return &changed, nil
}

// editEntries applies an EntryEdit. It leaves Record.encoded nil, because
// encoding a large list would cost more than the rest of the edit.
func (t *transaction) editEntries(edit EntryEdit) *Error {
	var old *Record
	if edit.Ref.Kind == KindList || edit.Ref.Kind == KindMap {
		old = t.state.Record(edit.Ref)
	}
	if edit.Expect != nil && (old == nil || old.Version != *edit.Expect) {
		return &Error{Code: Conflict, Ref: edit.Ref, Message: "was changed by another write"}
	}
	if old == nil {
		return rejected(edit.Ref, nil, "does not exist")
	}
	object, err := old.Object.(tableObject).edited(edit)
	if err != nil {
		fault := schema.AsError(err)
		return rejected(edit.Ref, fault.Path, "%s", fault.Message)
	}
	if object != old.Object {
		t.store(edit.Ref, old, &Record{Object: object, Version: t.state.version + 1, Born: old.Born})
	}
	return nil
}

func tableRef(name condition.TableName) Ref {
	if name.IsMap {
		return Ref{KindMap, name.Name}
	}
	return Ref{KindList, name.Name}
}

func tableReferences(uses condition.Uses, field ...string) (references []reference) {
	for _, name := range uses.Tables {
		references = append(references, reference{field, tableRef(name)})
	}
	return references
}

// compileTables indexes only the lists and maps that differ from those of previous.
func compileTables(state *State, previous *View) condition.Tables {
	if state.Same(previous.State, KindList, KindMap) {
		return previous.Tables
	}
	tables := condition.Tables{}
	for _, kind := range []Kind{KindList, KindMap} {
		for record := range state.Records(kind) {
			name := condition.TableName{Name: record.Object.ObjectName(), IsMap: kind == KindMap}
			tables[name] = previous.Tables[name]
			if tables[name] == nil || previous.State.Record(tableRef(name)) != record {
				tables[name] = record.Object.(tableObject).table()
			}
		}
	}
	return tables
}
