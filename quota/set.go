package quota

import (
	"slices"
	"strings"
)

// Set is every quota of one version of the policy, indexed so that resolving a
// request allocates nothing and does not slow down as quotas are added.
type Set struct {
	all    []*Definition
	byID   map[uint64]*Definition
	scopes map[string]*scope
	exempt Exemptions
	// measures has bit m set if any quota counts Measure m.
	measures uint
	// caseless says that paths are compared in any letter case. Those in scopes and exempt are then folded.
	caseless bool
}

// scope holds the quotas of one namespace.
type scope struct {
	byUser map[string]*pathIndex
	byRole map[string]*pathIndex
	anyone pathIndex
}

// NewSet indexes definitions, which the caller must not change afterwards.
func NewSet(definitions []*Definition, exempt Exemptions) *Set {
	return newSet(definitions, exempt, false)
}

func newSet(definitions []*Definition, exempt Exemptions, caseless bool) *Set {
	s := &Set{
		all:      definitions,
		byID:     make(map[uint64]*Definition, len(definitions)),
		scopes:   map[string]*scope{},
		exempt:   exempt,
		caseless: caseless,
	}
	for _, d := range definitions {
		s.byID[d.ID] = d
		s.measures |= 1 << d.Measure
		s.indexFor(&d.Selector).add(indexed{d, s.fold(d.Selector.Path)})
	}
	return s
}

func (s *Set) indexFor(selector *Selector) *pathIndex {
	in := s.scopes[selector.Namespace]
	if in == nil {
		in = &scope{byUser: map[string]*pathIndex{}, byRole: map[string]*pathIndex{}}
		s.scopes[selector.Namespace] = in
	}
	indexes := in.byUser
	name := selector.User
	if name == "" {
		indexes = in.byRole
		name = selector.Role
	}
	if name == "" {
		return &in.anyone
	}
	if indexes[name] == nil {
		indexes[name] = &pathIndex{}
	}
	return indexes[name]
}

// All returns the definitions, which must not be changed.
func (s *Set) All() []*Definition { return s.all }

// ByID returns the quota whose accounts id names, or nil.
func (s *Set) ByID(id uint64) *Definition { return s.byID[id] }

// Has reports whether any quota counts m.
func (s *Set) Has(m Measure) bool { return s.measures&(1<<m) != 0 }

// pathIndex finds the quotas whose path covers a request's.
type pathIndex struct {
	whole []indexed
	// byStem is keyed by the path without its final "*" or "/".
	byStem map[string][]indexed
	// lengths lists the lengths of the stems, ascending, so that a lookup tries only those.
	lengths []int
}

// indexed is a quota with its path in the form in which the set compares it.
type indexed struct {
	quota *Definition
	path  string
}

func (x *pathIndex) add(d indexed) {
	if d.path == "" {
		x.whole = append(x.whole, d)
		return
	}
	stem, glob := strings.CutSuffix(d.path, "*")
	if !glob {
		stem = strings.TrimSuffix(stem, "/")
	}
	if x.byStem == nil {
		x.byStem = map[string][]indexed{}
	}
	x.byStem[stem] = append(x.byStem[stem], d)
	if at, found := slices.BinarySearch(x.lengths, len(stem)); !found {
		x.lengths = slices.Insert(x.lengths, at, len(stem))
	}
}
