package quota

import (
	"cmp"
	"iter"
	"math"
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
)

// Set is every quota of one version of the policy, indexed so that resolving a
// request allocates nothing and does not slow down as quotas are added. It never changes.
type Set struct {
	// given is the definitions of a Set that NewSet made, and nil in one that With made.
	given []*Definition
	// byID is keyed by persistent.NumberKey, and scopes by namespace.
	byID   persistent.Map[*Definition]
	scopes persistent.Map[scope]
	exempt Exemptions
	// counts has the number of quotas on each Measure.
	counts [maxMeasures]int32
	// caseless says that paths are compared in any letter case. Those in scopes and exempt are then folded.
	caseless bool
}

// maxMeasures covers every value of a Measure, since a program may build a Definition with one that authd lacks.
const maxMeasures = math.MaxUint8 + 1

// scope holds the quotas of one namespace.
type scope struct {
	byUser persistent.Map[pathIndex]
	byRole persistent.Map[pathIndex]
	anyone pathIndex
}

// Len is zero only if the scope is empty.
func (s scope) Len() int { return s.byUser.Len() + s.byRole.Len() + s.anyone.Len() }

// pathIndex finds the quotas whose path covers a request's.
type pathIndex struct {
	whole quotaList
	// byStem is keyed by the path without its final "*" or "/".
	byStem persistent.Map[quotaList]
}

// Len is zero only if the index is empty.
func (x pathIndex) Len() int { return x.whole.Len() + x.byStem.Len() }

type quotaList = persistent.List[indexed]

// indexed is a quota with its path in the form in which the set compares it.
type indexed struct {
	quota *Definition
	path  string
}

// NewSet indexes definitions, which the caller must not change afterwards.
func NewSet(definitions []*Definition, exempt Exemptions) *Set {
	return newSet(definitions, exempt, false)
}

func newSet(definitions []*Definition, exempt Exemptions, caseless bool) *Set {
	empty := Set{caseless: caseless}
	s := empty.With(nil, definitions, exempt, func(_, _ *Definition) int { return 0 })
	s.given = definitions
	return s
}

// With returns a set that lacks the removed definitions of s, has the added ones, and has these
// exemptions. It shares the rest with s, so it takes time in proportion to the change. Quotas
// with the same namespace, user, role and path are charged in the order of compare.
func (s *Set) With(removed, added []*Definition, exempt Exemptions, compare func(a, b *Definition) int) *Set {
	next := *s
	next.given = nil
	next.exempt = s.foldExemptions(exempt)
	batch := new(persistent.Batch)
	for _, d := range removed {
		next.byID.Delete(batch, persistent.NumberKey(d.ID))
		next.counts[d.Measure]--
		next.editList(batch, d, func(list *quotaList) {
			list.Remove(batch, func(each indexed) bool { return each.quota == d })
		})
	}
	for _, d := range added {
		next.byID.Set(batch, persistent.NumberKey(d.ID), d)
		next.counts[d.Measure]++
		next.editList(batch, d, func(list *quotaList) {
			list.Insert(batch, indexed{d, s.fold(d.Selector.Path)}, func(a, b indexed) int { return compare(a.quota, b.quota) })
		})
	}
	return &next
}

// editList changes the list in which d belongs. A Direct quota is in none, so no request finds it.
func (s *Set) editList(batch *persistent.Batch, d *Definition, change func(*quotaList)) {
	if d.Direct {
		return
	}
	selector := &d.Selector
	editIndex := func(x *pathIndex) {
		if selector.Path == "" {
			change(&x.whole)
		} else {
			persistent.Edit(&x.byStem, batch, stemOf(s.fold(selector.Path)), change)
		}
	}
	persistent.Edit(&s.scopes, batch, selector.Namespace, func(in *scope) {
		switch {
		case selector.User != "":
			persistent.Edit(&in.byUser, batch, selector.User, editIndex)
		case selector.Role != "":
			persistent.Edit(&in.byRole, batch, selector.Role, editIndex)
		default:
			editIndex(&in.anyone)
		}
	})
}

func stemOf(path string) string {
	if stem, glob := strings.CutSuffix(path, "*"); glob {
		return stem
	}
	return strings.TrimSuffix(path, "/")
}

// All returns the definitions, which must not be changed. They are in the order given to NewSet, or else by ID.
func (s *Set) All() []*Definition {
	if s.given != nil {
		return s.given
	}
	var all []*Definition
	for _, d := range s.byID.All() {
		all = append(all, d)
	}
	return all
}

// ByID returns the quota whose accounts id names, or nil.
func (s *Set) ByID(id uint64) *Definition {
	if d := builtinByID(id); d != nil {
		return d
	}
	return s.byID.AtNumber(id)
}

// ChangedSince yields, in ascending order, each ID for which ByID gives another result than in old.
// If With made one set from the other, it takes time in proportion to the changes between them.
func (s *Set) ChangedSince(old *Set) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for before, after := range persistent.Diff(old.byID, s.byID) {
			if !yield(cmp.Or(before, after).ID) {
				return
			}
		}
	}
}

// Has reports whether any quota counts m.
func (s *Set) Has(m Measure) bool { return s.counts[m] > 0 }
