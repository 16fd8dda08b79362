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
	unkeyed   shelf
	keyed     []keyedShelves
	// longestStem spares a lookup the rest of a long path.
	longestStem int
	// twins finds, for a route and a namespace, the route's twin there.
	twins map[twin]int
}

// shelf maps a stem to the places of its routes in the list, ascending.
type shelf map[string][]int

type keyedShelves struct {
	source  source
	byValue map[string]shelf
}

type twin struct {
	first     int
	namespace string
}

// few is the number of routes that are tested sooner than looked up.
const few = 4

// NewTable indexes selectors, which are in the order in which they are tried.
func NewTable(selectors []*Selector) *Table {
	t := &Table{selectors: selectors}
	firsts := make(map[string]int, len(selectors))
	for place, s := range selectors {
		if first, isTwin := firsts[s.identity]; isTwin {
			t.addTwin(twin{first, s.route.Namespace}, place)
			continue
		}
		firsts[s.identity] = place
		if len(selectors) > few {
			t.file(s, place)
		}
	}
	return t
}

func (t *Table) addTwin(key twin, place int) {
	if t.twins == nil {
		t.twins = map[twin]int{}
	}
	if _, taken := t.twins[key]; !taken {
		t.twins[key] = place
	}
}

func (t *Table) file(s *Selector, place int) {
	shelve := func(on shelf) shelf {
		if on == nil {
			on = shelf{}
		}
		for _, stem := range s.stems {
			on[stem] = append(on[stem], place)
			t.longestStem = max(t.longestStem, len(stem))
		}
		return on
	}
	if s.key == nil {
		t.unkeyed = shelve(t.unkeyed)
		return
	}
	i := slices.IndexFunc(t.keyed, func(k keyedShelves) bool { return k.source == s.key.source })
	if i < 0 {
		i = len(t.keyed)
		t.keyed = append(t.keyed, keyedShelves{s.key.source, map[string]shelf{}})
	}
	for _, value := range s.key.patterns {
		t.keyed[i].byValue[value.Prefix] = shelve(t.keyed[i].byValue[value.Prefix])
	}
}

// Find returns the place in the list of the route for r, or -1.
func (t *Table) Find(r *Request) int {
	place := t.first(r)
	if place < 0 || t.twins == nil || t.selectors[place].reaches(r) {
		return place
	}
	// Tenants may each have a route with the same match block. The caller gets the nearest one above it.
	for namespace := r.Namespace; r.Entity != ""; namespace = namespace[:max(0, strings.LastIndexByte(namespace, '/'))] {
		if own, found := t.twins[twin{place, namespace}]; found {
			return own
		}
		if namespace == "" {
			break
		}
	}
	return place
}

func (t *Table) first(r *Request) int {
	if len(t.selectors) <= few {
		return slices.IndexFunc(t.selectors, func(s *Selector) bool { return s.matches(r) })
	}
	best := t.search(t.unkeyed, r, len(t.selectors))
	for _, k := range t.keyed {
		// Remembering the values that were searched keeps a request that repeats one from multiplying the work.
		searched := make([]string, 0, few)
		r.anyValue(k.source, func(value string) bool {
			if on := k.byValue[value]; on != nil && !slices.Contains(searched, value) {
				best = t.search(on, r, best)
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
func (t *Table) search(on shelf, r *Request, best int) int {
	for end := min(len(r.Path), t.longestStem); end >= 0; end-- {
		if end < len(r.Path) && r.Path[end] != '/' {
			continue
		}
		for _, place := range on[r.Path[:end]] {
			if place >= best {
				break
			}
			if t.selectors[place].matches(r) {
				best = place
			}
		}
	}
	return best
}
