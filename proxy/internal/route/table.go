package route

import (
	"slices"
	"strings"
)

// Table finds the first of a list of routes that matches a request. It files
// them by path, and by an exact host, header or query value, so that a lookup
// tests only those that might match. It never changes.
type Table struct {
	selectors []*Selector
	unkeyed   prefixIndex
	keyed     []keyedIndex
	// maxPrefixLen spares a lookup the rest of a long path.
	maxPrefixLen int
	// variants finds, for a route and a namespace, the route's twin there.
	variants map[variantKey]int
}

// prefixIndex maps a stem to the places of its routes in the list, ascending.
type prefixIndex map[string][]int

type keyedIndex struct {
	source  source
	byValue map[string]prefixIndex
}

type variantKey struct {
	first     int
	namespace string
}

// maxScanned is the number of routes that are tested sooner than looked up.
const maxScanned = 4

// NewTable indexes selectors, which are in the order in which they are tried.
func NewTable(selectors []*Selector) *Table {
	t := &Table{selectors: selectors}
	firsts := make(map[string]int, len(selectors))
	for position, s := range selectors {
		if first, isVariant := firsts[s.identity]; isVariant {
			t.addVariant(variantKey{first, s.route.Namespace}, position)
			continue
		}
		firsts[s.identity] = position
		if len(selectors) > maxScanned {
			t.index(s, position)
		}
	}
	return t
}

func (t *Table) addVariant(key variantKey, position int) {
	if t.variants == nil {
		t.variants = map[variantKey]int{}
	}
	if _, taken := t.variants[key]; !taken {
		t.variants[key] = position
	}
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

// Find returns the place in the list of the route for r, or -1.
func (t *Table) Find(r *Request) int {
	position := t.first(r)
	if position < 0 || t.variants == nil || t.selectors[position].couldAdmit(r) {
		return position
	}
	// Tenants may each have a route with the same match block. The caller gets the nearest one above it.
	for namespace := r.Namespace; r.Entity != ""; namespace = namespace[:max(0, strings.LastIndexByte(namespace, '/'))] {
		if own, found := t.variants[variantKey{position, namespace}]; found {
			return own
		}
		if namespace == "" {
			break
		}
	}
	return position
}

func (t *Table) first(r *Request) int {
	if len(t.selectors) <= maxScanned {
		return slices.IndexFunc(t.selectors, func(s *Selector) bool { return s.matches(r) })
	}
	best := t.search(t.unkeyed, r, len(t.selectors))
	for _, k := range t.keyed {
		// Remembering the values that were searched keeps a request that repeats one from multiplying the work.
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

// search returns the place of the first route on a shelf that matches r, if that is before best.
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
