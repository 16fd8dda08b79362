package policy

import (
	"maps"
	"slices"
)

// maxCommonEntries is how many entries two versions of a list or a map may have in common, and still be kept and shown whole.
const maxCommonEntries = 20

// ShortenEntries is differingEntries for a long list or map. It returns any other objects, either of which may be nil, as they are.
func ShortenEntries(before, after Object) (_, _ Object, omitted int) {
	if before == nil || after == nil {
		return before, after, 0
	}
	shortBefore, shortAfter, common := differingEntries(before, after)
	if common <= maxCommonEntries {
		return before, after, 0
	}
	return shortBefore, shortAfter, common
}

// shortenEdited is ShortenEntries for a map that only edit has changed. It does not read the other entries.
func shortenEdited(before, after *Map, edit EntryEdit) (_, _ Object, omitted int) {
	// The edit has been made, so its keys are valid.
	keys, _ := normaliseKeys(before.Match, "", slices.AppendSeq(slices.Clone(edit.Remove), maps.Keys(edit.Set)))
	shortBefore, shortAfter, _ := differingEntries(before.only(keys), after.only(keys))
	common := len(before.Entries) - len(shortBefore.(*Map).Entries)
	if common <= maxCommonEntries {
		return before, after, 0
	}
	return shortBefore, shortAfter, common
}

func (m *Map) only(keys []string) *Map {
	part := *m
	part.Entries = map[string]string{}
	for _, key := range keys {
		if value, found := m.Entries[key]; found {
			part.Entries[key] = value
		}
	}
	return &part
}

// withCommonEntries undoes ShortenEntries for shortBefore, given the whole object after.
func withCommonEntries(shortBefore, shortAfter, after Object) Object {
	if list, ok := shortBefore.(*List); ok {
		whole := *list
		whole.Entries = append(keysMissingFrom(shortAfter.(*List).Entries, after.(*List).Entries), list.Entries...)
		slices.Sort(whole.Entries)
		whole.Added = unionOf(keysMissingFrom(shortAfter.(*List).Added, after.(*List).Added), list.Added)
		whole.Expirations = withCommonExpirations(list, shortAfter.(*List), after.(*List))
		return &whole
	}
	whole := *shortBefore.(*Map)
	whole.Entries = map[string]string{}
	maps.Copy(whole.Entries, pairsMissingFrom(shortAfter.(*Map).Entries, after.(*Map).Entries))
	maps.Copy(whole.Entries, shortBefore.(*Map).Entries)
	whole.Added = unionOf(keysMissingFrom(shortAfter.(*Map).Added, after.(*Map).Added), whole.Added)
	return &whole
}

// differingEntries returns two versions of a list or a map without the entries that they
// have in common, and the number of those. It returns objects of other kinds as they are.
func differingEntries(before, after Object) (_, _ Object, common int) {
	switch old := before.(type) {
	case *List:
		changed := after.(*List)
		shortOld := *old
		shortChanged := *changed
		shortOld.Entries = keysMissingFrom(changed.Entries, old.Entries)
		shortChanged.Entries = keysMissingFrom(old.Entries, changed.Entries)
		shortOld.Expirations = deadlinesMissingFrom(changed.Expirations, old.Expirations)
		shortChanged.Expirations = deadlinesMissingFrom(old.Expirations, changed.Expirations)
		shortOld.Added = keysMissingFrom(changed.Added, old.Added)
		shortChanged.Added = keysMissingFrom(old.Added, changed.Added)
		return &shortOld, &shortChanged, len(old.Entries) - len(shortOld.Entries)
	case *Map:
		changed := after.(*Map)
		shortOld := *old
		shortChanged := *changed
		shortOld.Entries = pairsMissingFrom(changed.Entries, old.Entries)
		shortChanged.Entries = pairsMissingFrom(old.Entries, changed.Entries)
		shortOld.Added = keysMissingFrom(changed.Added, old.Added)
		shortChanged.Added = keysMissingFrom(old.Added, changed.Added)
		return &shortOld, &shortChanged, len(old.Entries) - len(shortOld.Entries)
	}
	return before, after, 0
}

// keysMissingFrom takes two sorted lists.
func keysMissingFrom(others, keys []string) (missing []string) {
	for _, key := range keys {
		for len(others) > 0 && others[0] < key {
			others = others[1:]
		}
		if len(others) == 0 || others[0] != key {
			missing = append(missing, key)
		}
	}
	return missing
}

func pairsMissingFrom(others, pairs map[string]string) (missing map[string]string) {
	for key, value := range pairs {
		if other, found := others[key]; found && other == value {
			continue
		}
		if missing == nil {
			missing = map[string]string{}
		}
		missing[key] = value
	}
	return missing
}

// AddsEntries reports whether the list or map after has an entry that before, which may be nil, lacks.
func AddsEntries(before, after Object) bool {
	if before != nil {
		_, after, _ = differingEntries(before, after)
	}
	if list, ok := after.(*List); ok {
		return len(list.Entries) > 0
	}
	return len(after.(*Map).Entries) > 0
}
