package route

import (
	"slices"
)

// Table finds the first of a list of routes that matches a request. It indexes them by path prefix, and by an
// exact host, header or query value, so that a lookup tests only those that might match. It never changes.
type Table struct {
	selectors []*Selector
	// unkeyed holds the routes that have no Selector.key, and keyed the others.
	unkeyed prefixIndex
	keyed   []keyedIndex
	// maxPrefixLen is the length of the longest indexed prefix. A lookup ignores the path beyond it.
	maxPrefixLen int
	// variants holds the group of each route that shares its identity with another. Only the
	// earliest of a group is indexed.
	variants map[*Selector]*variants
}

// prefixIndex maps a path prefix to the positions of its routes in the list, in ascending order.
type prefixIndex map[string][]int

type keyedIndex struct {
	source  source
	byValue map[string]prefixIndex
}

// maxScanned is the largest number of routes for which testing each is faster than an index.
const maxScanned = 4

// NewTable indexes selectors, which are in the order in which they are tried.
func NewTable(selectors []*Selector) *Table {
	t := &Table{selectors: selectors}
	firsts := make(map[string]int, len(selectors))
	for position, s := range selectors {
		if first, isVariant := firsts[s.identity]; isVariant {
			t.addVariant(first, position)
			continue
		}
		firsts[s.identity] = position
		if len(selectors) > maxScanned {
			t.index(s, position)
		}
	}
	return t
}

func (t *Table) index(s *Selector, position int) {
	addTo := func(index prefixIndex) prefixIndex {
		if index == nil {
			index = prefixIndex{}
		}
		for _, prefix := range s.prefixes {
			index[prefix] = append(index[prefix], position)
			t.maxPrefixLen = max(t.maxPrefixLen, len(prefix))
		}
		return index
	}
	if s.key == nil {
		t.unkeyed = addTo(t.unkeyed)
		return
	}
	i := slices.IndexFunc(t.keyed, func(k keyedIndex) bool { return k.source == s.key.source })
	if i < 0 {
		i = len(t.keyed)
		t.keyed = append(t.keyed, keyedIndex{s.key.source, map[string]prefixIndex{}})
	}
	for _, value := range s.key.patterns {
		t.keyed[i].byValue[value.Prefix] = addTo(t.keyed[i].byValue[value.Prefix])
	}
}

// Find returns the position in the list of the route for r, or -1.
func (t *Table) Find(r *Request) int {
	position := t.first(r)
	if position < 0 {
		return position
	}
	if own := t.VariantFor(t.selectors[position], r.Entity, r.Namespace); own >= 0 {
		return own
	}
	return position
}

func (t *Table) first(r *Request) int {
	if len(t.selectors) <= maxScanned {
		return slices.IndexFunc(t.selectors, func(s *Selector) bool { return s.matches(r) })
	}
	best := t.search(t.unkeyed, r, len(t.selectors))
	for _, k := range t.keyed {
		if r.mayFollowWith(k.source) {
			for _, index := range k.byValue {
				best = t.search(index, r, best)
			}
			continue
		}
		// Search each value only once, so that a request cannot multiply the
		// work by repeating a header or argument.
		searched := make([]string, 0, maxScanned)
		r.anyValue(k.source, func(value string) bool {
			if index := k.byValue[value]; index != nil && !slices.Contains(searched, value) {
				best = t.search(index, r, best)
				searched = append(searched, value)
			}
			return false
		})
	}
	if best == len(t.selectors) {
		return -1
	}
	return best
}

// search returns the position of the first route in index that matches r, or best if there is none before that.
func (t *Table) search(index prefixIndex, r *Request, best int) int {
	for end := min(len(r.Path), t.maxPrefixLen); end >= 0; end-- {
		if end < len(r.Path) && r.Path[end] != '/' {
			continue
		}
		for _, position := range index[r.Path[:end]] {
			if position >= best {
				break
			}
			if t.selectors[position].matches(r) {
				best = position
			}
		}
	}
	return best
}
