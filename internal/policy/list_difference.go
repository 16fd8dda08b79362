package policy

// DifferingEntries returns two versions of a list or a map without the entries that they
// have in common, and the number of those. It returns objects of other kinds as they are.
func DifferingEntries(before, after Object) (_, _ Object, common int) {
	switch old := before.(type) {
	case *List:
		changed := after.(*List)
		shortOld := *old
		shortChanged := *changed
		shortOld.Entries = keysMissingFrom(changed.Entries, old.Entries)
		shortChanged.Entries = keysMissingFrom(old.Entries, changed.Entries)
		return &shortOld, &shortChanged, len(old.Entries) - len(shortOld.Entries)
	case *Map:
		changed := after.(*Map)
		shortOld := *old
		shortChanged := *changed
		shortOld.Entries = pairsMissingFrom(changed.Entries, old.Entries)
		shortChanged.Entries = pairsMissingFrom(old.Entries, changed.Entries)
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
