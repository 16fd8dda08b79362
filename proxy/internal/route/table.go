package route

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
)

// Table finds the first of its routes that matches a request. It indexes them by the literal start of
// their paths, and by an exact host, header or query value, so that a lookup tests only those that might match.
//
// Its zero value is empty. A copy is independent, and shares its memory with the original.
type Table[R any] struct {
	// groups holds every route, by its Selector.identity. Only the first of each group is indexed.
	groups persistent.Map[variants[R]]
	// unkeyed holds the routes that have no Selector.key, and keyed the others.
	unkeyed prefixIndex[R]
	keyed   persistent.List[keyedIndex[R]]
}

// Entry is one route of a Table. It never changes.
type Entry[R any] struct {
	Selector *Selector
	Route    R
	// Position orders the routes of a table. Compare orders those with the same Position.
	Position int
}

func compareEntries[R any](a, b *Entry[R]) int {
	return cmp.Or(cmp.Compare(a.Position, b.Position), Compare(a.Selector, b.Selector))
}

// entryList is in the order in which its routes are tried.
type entryList[R any] = persistent.List[*Entry[R]]

// prefixIndex is keyed by the routes' Selector.prefixes.
type prefixIndex[R any] = persistent.Map[entryList[R]]

type keyedIndex[R any] struct {
	source  source
	byValue persistent.Map[prefixIndex[R]]
}

func compareKeyed[R any](a, b keyedIndex[R]) int {
	return cmp.Or(cmp.Compare(a.source.kind, b.source.kind), strings.Compare(a.source.name, b.source.name))
}

// Add adds a route.
func (t *Table[R]) Add(batch *persistent.Batch, e *Entry[R]) {
	t.editGroup(batch, e, func(list *entryList[R]) { list.Insert(batch, e, compareEntries) })
}

// Remove removes a route that was added.
func (t *Table[R]) Remove(batch *persistent.Batch, e *Entry[R]) {
	t.editGroup(batch, e, func(list *entryList[R]) { remove(batch, list, e) })
}

func remove[R any](batch *persistent.Batch, list *entryList[R], e *Entry[R]) {
	list.Remove(batch, func(other *Entry[R]) bool { return other == e })
}

// editGroup changes the lists of e's group in which e belongs, and keeps the group's first route indexed.
func (t *Table[R]) editGroup(batch *persistent.Batch, e *Entry[R], change func(*entryList[R])) {
	persistent.Edit(&t.groups, batch, e.Selector.identity, func(group *variants[R]) {
		was := group.first()
		change(&group.all)
		persistent.Edit(&group.byNamespace, batch, e.Selector.route.Namespace, change)
		now := group.first()
		if was != nil && was != now {
			t.editIndex(batch, was.Selector, func(list *entryList[R]) { remove(batch, list, was) })
		}
		if now != nil && now != was {
			t.editIndex(batch, now.Selector, func(list *entryList[R]) { list.Insert(batch, now, compareEntries) })
		}
	})
}

// editIndex changes each list of the index in which s belongs.
func (t *Table[R]) editIndex(batch *persistent.Batch, s *Selector, change func(*entryList[R])) {
	editPrefixes := func(index *prefixIndex[R]) {
		for _, prefix := range s.prefixes {
			persistent.Edit(index, batch, prefix, change)
		}
	}
	if s.key == nil {
		editPrefixes(&t.unkeyed)
		return
	}
	keyed := keyedIndex[R]{source: s.key.source}
	if at, found := slices.BinarySearchFunc(t.keyed.Items(), keyed, compareKeyed); found {
		keyed = t.keyed.Items()[at]
		t.keyed.Remove(batch, func(other keyedIndex[R]) bool { return other.source == keyed.source })
	}
	for _, value := range s.key.patterns {
		persistent.Edit(&keyed.byValue, batch, value.Prefix, editPrefixes)
	}
	if keyed.byValue.Len() > 0 {
		t.keyed.Insert(batch, keyed, compareKeyed)
	}
}

// Find returns the route for r, or nil.
func (t *Table[R]) Find(r *Request) *Entry[R] {
	first := search(t.unkeyed, r, nil)
	for _, keyed := range t.keyed.Items() {
		first = keyed.search(r, first)
	}
	if first == nil {
		return nil
	}
	if own := t.VariantFor(first.Selector, r.Entity, r.Namespace); own != nil {
		return own
	}
	return first
}

func (k keyedIndex[R]) search(r *Request, best *Entry[R]) *Entry[R] {
	if r.mayFollowWith(k.source) {
		for _, index := range k.byValue.All() {
			best = search(index, r, best)
		}
		return best
	}
	// Search each value only once, so that a request cannot multiply the
	// work by repeating a header or argument.
	searched := make([]string, 0, 4)
	r.anyValue(k.source, func(value string) bool {
		if index, found := k.byValue.Get(value); found && !slices.Contains(searched, value) {
			best = search(index, r, best)
			searched = append(searched, value)
		}
		return false
	})
	return best
}

// search returns the first route in index that matches r, or best, which may be nil, if there is none before that.
func search[R any](index prefixIndex[R], r *Request, best *Entry[R]) *Entry[R] {
	lists := make([][]*Entry[R], 0, 16)
	prefixes := index.PrefixesOf(r.Path)
	for list, more := prefixes.Next(); more; list, more = prefixes.Next() {
		lists = append(lists, list.Items())
	}
	// The route with the longest prefix usually comes first, and then no other is tested.
	for _, list := range slices.Backward(lists) {
		for _, e := range list {
			if best != nil && compareEntries(e, best) >= 0 {
				break
			}
			if e.Selector.matches(r) {
				best = e
			}
		}
	}
	return best
}
