package policy

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// deadlines holds when entries of a list expire. An empty one is nil, so that it is not stored.
type deadlines = map[string]schema.Time

func nilIfEmpty(d deadlines) deadlines {
	if len(d) == 0 {
		return nil
	}
	return d
}

func (l *List) has(entry string) bool {
	_, found := slices.BinarySearch(l.Entries, entry)
	return found
}

// nextExpiry implements expiring.
func (l *List) nextExpiry() (earliest time.Time) {
	for _, deadline := range l.Expirations {
		if earliest.IsZero() || deadline.Before(earliest) {
			earliest = deadline.Time
		}
	}
	return earliest
}

// normaliseExpirations needs l.Entries in their normal spelling.
func (l *List) normaliseExpirations() error {
	normalised := deadlines{}
	for _, given := range slices.Sorted(maps.Keys(l.Expirations)) {
		deadline := l.Expirations[given]
		if deadline.IsZero() {
			continue
		}
		entry, err := normaliseKey(l.Match, given)
		switch _, twice := normalised[entry]; {
		case err != nil:
		case twice:
			err = fmt.Errorf("the entry is another spelling of %q", entry)
		case !l.has(entry):
			err = errors.New("is not one of the list's entries")
		default:
			err = validateDeadline(deadline)
		}
		if err != nil {
			return expirationError(given, err)
		}
		normalised[entry] = deadline
	}
	l.Expirations = nilIfEmpty(normalised)
	return nil
}

func expirationError(entry string, err error) error {
	return schema.Within("expirations", schema.Within(fmt.Sprintf("%.80s", entry), err))
}

// checkDeadlines lets a stored deadline pass, since a patch carries those that the leader is about to act on.
func (l *List) checkDeadlines(old *Record, now time.Time) error {
	var stored deadlines
	if old != nil {
		stored = old.Object.(*List).Expirations
	}
	for _, entry := range l.expiredEntries(now) {
		if deadline := l.Expirations[entry].Time; !deadline.Equal(stored[entry].Time) {
			return expirationError(entry, passedError(deadline, now))
		}
	}
	return nil
}

// expiredEntries returns a sorted list.
func (l *List) expiredEntries(now time.Time) (expired []string) {
	for entry, deadline := range l.Expirations {
		if hasPassed(deadline.Time, now) {
			expired = append(expired, entry)
		}
	}
	slices.Sort(expired)
	return expired
}

// without takes a sorted list.
func (l *List) without(entries []string) *List {
	rest := *l
	rest.Entries = keysMissingFrom(entries, l.Entries)
	rest.Added = keysMissingFrom(entries, l.Added)
	rest.Expirations = l.expirationsAfter(nil, entries, schema.Time{})
	return &rest
}

// expirationsAfter returns what Expirations must be once add has been added with a deadline, which may be zero, and
// remove has been removed. An entry that is there for good stays so: a short ban must not lift a lasting one.
func (l *List) expirationsAfter(add, remove []string, deadline schema.Time) deadlines {
	after := make(deadlines, len(l.Expirations))
	maps.Copy(after, l.Expirations)
	for _, entry := range add {
		if deadline.IsZero() {
			delete(after, entry)
		} else if !l.holdsForGood(entry) {
			after[entry] = deadline
		}
	}
	for _, entry := range remove {
		delete(after, entry)
	}
	return nilIfEmpty(after)
}

func (l *List) holdsForGood(entry string) bool { return l.has(entry) && l.Expirations[entry].IsZero() }

// CountLasting returns how many of entries the list holds with no deadline.
func (l *List) CountLasting(entries []string) int {
	entries, _ = normaliseKeys(l.Match, "", entries) // Apply reports an entry that is not valid
	return len(slices.DeleteFunc(entries, func(entry string) bool { return !l.holdsForGood(entry) }))
}

// keepExpirations gives the entries that l is about to keep of old their deadlines. An entry that l has itself
// follows l.
func (l *List) keepExpirations(old *List) {
	all := deadlines{}
	// Two entries may be one under a new match. The order makes every node choose the same deadline.
	for _, stored := range slices.Sorted(maps.Keys(old.Expirations)) {
		_, added := slices.BinarySearch(old.Added, stored)
		entry, err := normaliseKey(l.Match, stored)
		if err == nil && (added || !old.KeepEntries) && !l.has(entry) {
			all[entry] = old.Expirations[stored]
		}
	}
	maps.Copy(all, l.Expirations)
	l.Expirations = nilIfEmpty(all)
}

// WithoutDroppedExpirations returns stored without the deadlines of the entries that a patch drops.
func WithoutDroppedExpirations(stored Object, patch schema.Value) Object {
	list, isList := stored.(*List)
	given, replaces := patch.Get("entries")
	if !isList || !replaces || list.Expirations == nil {
		return stored
	}
	var entries []string
	_ = schema.Decode(given, &entries) // decoding the patched list reports both errors
	entries, _ = normaliseKeys(list.Match, "", entries)
	return list.without(keysMissingFrom(entries, list.Entries))
}

func sameDeadline(a, b schema.Time) bool { return a.Equal(b.Time) }

func deadlinesMissingFrom(others, all deadlines) deadlines {
	missing := deadlines{}
	for entry, deadline := range all {
		if !sameDeadline(others[entry], deadline) {
			missing[entry] = deadline
		}
	}
	return nilIfEmpty(missing)
}

// withCommonExpirations is withCommonEntries for the deadlines.
func withCommonExpirations(shortBefore, shortAfter, after *List) deadlines {
	whole := deadlines{}
	maps.Copy(whole, deadlinesMissingFrom(shortAfter.Expirations, after.Expirations))
	maps.Copy(whole, shortBefore.Expirations)
	return nilIfEmpty(whole)
}
