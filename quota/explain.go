package quota

import (
	"cmp"
	"fmt"
	"slices"
)

// Explanation says why a quota that covers a request does or does not apply to it.
type Explanation struct {
	Quota *Definition
	// Key is the bucket or the slots that the request would use.
	Key     Key
	Applies bool
	Reason  string
}

// Explain returns every quota that covers r, in order of precedence.
// The ones that apply are those that Resolve charges.
func (s *Set) Explain(r *Request) []Explanation {
	path := s.pathOf(r)
	matches := s.matches(r, path, nil)
	slices.SortStableFunc(matches, func(a, b match) int {
		return cmp.Or(cmp.Compare(a.quota.Measure, b.quota.Measure), a.compare(b))
	})
	charges := s.Resolve(r, nil)
	met := slices.DeleteFunc(slices.Clone(matches), func(m match) bool { return !r.meets(m.quota) })
	explanations := make([]Explanation, len(matches))
	for i, m := range matches {
		e := Explanation{Quota: m.quota}
		e.Key, _ = m.quota.keyFor(r)
		e.Applies = slices.ContainsFunc(charges, func(c Charge) bool { return c.Quota == m.quota })
		switch result, winner := applyPrecedence(m, met, s.exempts(r, path)); {
		case !slices.Contains(met, m):
			e.Reason = fmt.Sprintf("%s, but its condition does not hold", m.rank)
		case result == exempted:
			e.Reason = "the path is exempt"
		case result == outranked:
			e.Reason = fmt.Sprintf("%s, but %q %s", m.rank, winner.quota.Name, winner.advantageOver(m))
		case !e.Applies:
			e.Reason = "a request that is refused is charged only to buckets keyed by its address"
		case m.quota.Shadow:
			e.Reason = fmt.Sprintf("%s; in shadow, so it counts but never refuses", m.rank)
		case m.quota.Stack:
			e.Reason = fmt.Sprintf("%s; stacks, so it applies beside the others", m.rank)
		default:
			e.Reason = fmt.Sprintf("%s; wins, since nothing more specific matches", m.rank)
		}
		if e.Applies {
			e.Reason += m.quota.describePlace(r)
		}
		explanations[i] = e
	}
	return explanations
}

func (s rank) String() string {
	return [...]string{
		rankUser:         "names the caller",
		rankRole:         "names a role of the caller",
		rankExact:        "has the exact path",
		rankPrefix:       "has a prefix of the path",
		rankOwnNamespace: "is on the request's namespace",
		rankAncestor:     "is inherited from an ancestor namespace",
		rankGlobal:       "is global",
	}[s]
}
