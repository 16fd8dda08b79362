package policy

import (
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/schema"
)

// A list or a map with KeepEntries notes in Added the keys that came at run time. A write of the whole object then
// replaces only the other entries. A key stays in Added until an edit removes it, even while a file has it too:
// otherwise applying an export would hand every entry over to the files.
//
// Added is part of the object, so snapshots and rollbacks restore it with the entries.

// The error does not quote the entry, which may be a secret.
var errKeptEntryMisfits = schema.Errorf("match", "an entry that was added at run time does not fit the new match; remove it first")

// complete implements completer.
func (l *List) complete(stored Object) error {
	old, _ := stored.(*List)
	if old == nil || !l.KeepEntries || hasMaskedEntries(l) {
		return nil
	}
	kept := old.Added
	if !old.KeepEntries {
		// Nothing was noted so far, so whatever the write lacks may have come at run time.
		kept = keysMissingFrom(l.Entries, old.Entries)
	}
	kept, err := normaliseKeys(l.Match, "", kept)
	if err != nil {
		return errKeptEntryMisfits
	}
	l.keepExpirations(old)
	l.Added = unionOf(kept, l.Added)
	l.Entries = unionOf(kept, l.Entries)
	if len(l.Entries) > maxEntries {
		return errTooManyEntries
	}
	return nil
}

// complete implements completer. A key that the write has takes the write's value.
func (m *Map) complete(stored Object) error {
	old, _ := stored.(*Map)
	if old == nil || !m.KeepEntries || hasMaskedEntries(m) {
		return nil
	}
	keys := old.Added
	if !old.KeepEntries {
		keys = keysMissingFrom(sortedKeys(m), sortedKeys(old))
	}
	entries, err := normalisePairs(m.Match, old.only(keys).Entries)
	if err != nil {
		return errKeptEntryMisfits
	}
	m.Added = unionOf(slices.Collect(maps.Keys(entries)), m.Added)
	if len(entries) > 0 {
		maps.Copy(entries, m.Entries)
		m.Entries = entries
	}
	if len(m.Entries) > maxEntries {
		return errTooManyEntries
	}
	return nil
}

// addedAfter returns what Added must be after an edit. created holds the keys that the object lacked, and removed is sorted.
func addedAfter(added, created, removed []string) []string {
	return keysMissingFrom(removed, unionOf(added, created))
}

// unionOf returns the keys of both lists, sorted, or nil if there are none.
func unionOf(a, b []string) []string {
	if len(a)+len(b) == 0 {
		return nil
	}
	union := slices.Concat(a, b)
	slices.Sort(union)
	return slices.Compact(union)
}

// sortedKeys takes a list or a map.
func sortedKeys(object Object) []string {
	if list, ok := object.(*List); ok {
		return list.Entries
	}
	return slices.Sorted(maps.Keys(object.(*Map).Entries))
}

// addedKeys returns the Added of a list or a map that has KeepEntries, and nil for any other object.
func addedKeys(object Object) *[]string {
	if list, ok := object.(*List); ok && list.KeepEntries {
		return &list.Added
	}
	if table, ok := object.(*Map); ok && table.KeepEntries {
		return &table.Added
	}
	return nil
}

// NotePatchedEntries counts the entries that a patch adds to old as added at run time.
// It refuses a patch that drops such an entry, since Apply would put it back.
func NotePatchedEntries(old, patched Object) error {
	added := addedKeys(patched)
	if added == nil || addedKeys(old) == nil || hasMaskedEntries(patched) {
		return nil
	}
	keys := sortedKeys(patched)
	if dropped := keysMissingFrom(keys, *addedKeys(old)); len(dropped) > 0 {
		const format = `the patch leaves out entries that were added at run time (%d), and keep_entries keeps those; use "authd %s remove"`
		return schema.Errorf("entries", format, len(dropped), old.Kind())
	}
	*added = keysMissingFrom(sortedKeys(old), keys)
	return nil
}
