package quota

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/measure"
)

// Resolve appends to charges what r owes: the most specific quota of each measure, every
// stacked quota that matches, and each shadow quota that would have applied.
// It allocates nothing while charges has room.
func (s *Set) Resolve(r *Request, charges []Charge) []Charge {
	if s.scopes.Len() == 0 {
		return charges
	}
	var buf [16]match
	path := s.pathOf(r)
	matches := slices.DeleteFunc(s.matches(r, path, buf[:0]), func(m match) bool { return !r.meets(m.quota) })
	if len(matches) == 0 {
		return charges
	}
	exempt := s.exempts(r, path)
	for _, m := range matches {
		if result, _ := applyPrecedence(m, matches, exempt); result != applies {
			continue
		}
		key, name, byAddress := m.quota.namedKeyFor(r)
		if r.Denied && (!byAddress || m.quota.Measure == Slots) {
			continue
		}
		charges = append(charges, Charge{Quota: m.quota, Key: key, Cost: m.quota.costFor(r), Name: name})
		if m.quota.ordersQueue() {
			charges[len(charges)-1].Place = m.quota.placeFor(r)
		}
	}
	return charges
}

// RelativePath returns a request's path as quotas see it: with no leading
// slash, and no leading copy of its route's namespace.
func RelativePath(path, routeNamespace string) string {
	path = strings.TrimPrefix(path, "/")
	if rest, found := strings.CutPrefix(path, routeNamespace); found && routeNamespace != "" && (rest == "" || rest[0] == '/') {
		return strings.TrimPrefix(rest, "/")
	}
	return path
}

// rank is a quota's place in the order of precedence. The lowest wins.
type rank uint8

const (
	rankUser rank = iota
	rankRole
	rankExact
	rankPrefix
	rankOwnNamespace
	rankAncestor
	rankGlobal
)

// match is a quota that covers a request, with what ranks it.
type match struct {
	quota *Definition
	rank  rank
	// specificity is how closely the path fits. The highest wins.
	specificity int
	// roleOrder is the place of the quota's role among the caller's.
	roleOrder int
}

// compare is negative if a takes precedence over b. It is zero only if their selectors are equal.
func (a match) compare(b match) int {
	first := &a.quota.Selector
	second := &b.quota.Selector
	return cmp.Or(
		cmp.Compare(a.rank, b.rank),
		cmp.Compare(b.specificity, a.specificity),
		cmp.Compare(len(second.Namespace), len(first.Namespace)),
		cmp.Compare(a.roleOrder, b.roleOrder),
		// Naming no method is the widest choice, and wraps round to the largest number.
		cmp.Compare(uint(len(first.Methods)-1), uint(len(second.Methods)-1)),
		compareConditions(a.quota, b.quota),
		slices.Compare(first.Methods, second.Methods),
	)
}

// advantageOver says, for Explain, why a takes precedence over b. It follows the order of compare.
func (a match) advantageOver(b match) string {
	switch {
	case a.rank != b.rank:
		return a.rank.String()
	case a.specificity != b.specificity:
		return "has a more specific path"
	case a.quota.Selector.Namespace != b.quota.Selector.Namespace:
		return "is in a nearer namespace"
	case a.roleOrder != b.roleOrder:
		return "names an earlier role of the caller"
	case len(a.quota.Selector.Methods) != len(b.quota.Selector.Methods) || a.quota.Selector.When == "":
		return "is narrowed further by methods"
	case b.quota.Selector.When == "":
		return "is narrowed by a condition"
	default:
		return "has a condition that holds too, and the earlier name"
	}
}

// compareConditions ranks a quota with a condition before one without. Between two conditions, the name decides.
func compareConditions(a, b *Definition) int {
	switch first, second := a.Selector.When, b.Selector.When; {
	case first == "" || second == "":
		return cmp.Compare(len(second), len(first))
	default:
		return strings.Compare(a.Name, b.Name)
	}
}

type precedenceResult uint8

const (
	applies precedenceResult = iota
	exempted
	outranked
)

// applyPrecedence decides whether m applies and, if it is outranked, by which quota.
func applyPrecedence(m match, matches []match, exempt bool) (precedenceResult, match) {
	if exempt && measure.Of(m.quota.Measure).Exemptible {
		return exempted, m
	}
	if m.quota.Stack {
		return applies, m
	}
	winner := m
	for _, rival := range matches {
		enforced := !rival.quota.Stack && !rival.quota.Shadow
		if enforced && rival.quota.Measure == m.quota.Measure && rival.compare(winner) < 0 {
			winner = rival
		}
	}
	if winner.quota != m.quota {
		return outranked, winner
	}
	return applies, m
}

// matches appends every quota that covers r, from r's namespace up to the root. It does not check conditions.
func (s *Set) matches(r *Request, path string, found []match) []match {
	for namespace := r.Namespace; ; namespace = parent(namespace) {
		if in, exists := s.scopes.Get(namespace); exists {
			// A path counts from the request's namespace up to the route's, and no higher.
			search := search{r, path, len(namespace) >= len(r.RouteNamespace)}
			found = search.in(in.anyone, found)
			found = search.in(in.byUser.At(r.Entity), found)
			for i, role := range r.Roles {
				if index := in.byRole.At(role); index.Len() > 0 && slices.Index(r.Roles, role) == i {
					found = search.in(index, found)
				}
			}
		}
		if namespace == "" {
			return found
		}
	}
}

func parent(namespace string) string {
	return namespace[:max(0, strings.LastIndexByte(namespace, '/'))]
}

type search struct {
	request   *Request
	path      string
	withPaths bool
}

func (s search) in(index pathIndex, found []match) []match {
	found = s.among(index.whole.Items(), found)
	if !s.withPaths {
		return found
	}
	stems := index.byStem.PrefixesOf(s.path)
	for candidates, more := stems.Next(); more; candidates, more = stems.Next() {
		found = s.among(candidates.Items(), found)
	}
	return found
}

func (s search) among(candidates []indexed, found []match) []match {
	for _, d := range candidates {
		if m, ok := s.match(d); ok {
			found = append(found, m)
		}
	}
	return found
}

// match ranks a quota whose user, role and stem the index has already matched.
func (s search) match(candidate indexed) (match, bool) {
	d := candidate.quota
	selector := &d.Selector
	r := s.request
	m := match{quota: d, roleOrder: len(r.Roles)}
	if len(selector.Methods) > 0 && !slices.Contains(selector.Methods, r.Method) {
		return m, false
	}
	if selector.Role != "" {
		m.roleOrder = slices.Index(r.Roles, selector.Role)
		if m.roleOrder < 0 {
			return m, false
		}
	}
	var covers bool
	m.specificity, covers = pathSpecificity(candidate.path, s.path)
	if r.AuthMounts && isAuthMount(candidate.path) {
		m.specificity, covers = mountSpecificity(candidate.path, s.path)
	}
	if !covers {
		return m, false
	}
	switch {
	case selector.User != "":
		m.rank = rankUser
	case selector.Role != "":
		m.rank = rankRole
	case m.specificity == exactSpecificity:
		m.rank = rankExact
	case selector.Path != "":
		m.rank = rankPrefix
	case selector.Namespace == "":
		m.rank = rankGlobal
	case selector.Namespace == r.Namespace || selector.Namespace == r.namespaceFor(d):
		m.rank = rankOwnNamespace
	case selector.Inheritable:
		m.rank = rankAncestor
	default:
		return m, false
	}
	return m, true
}

const exactSpecificity = 1 << 30

// pathSpecificity says how closely pattern covers path: an exact path best, then the
// longer prefix, then a glob before a mount.
func pathSpecificity(pattern, path string) (int, bool) {
	if pattern == "" {
		return 0, true
	}
	if prefix, glob := strings.CutSuffix(pattern, "*"); glob {
		return 2*len(prefix) + 1, strings.HasPrefix(path, prefix)
	}
	if stem, mount := strings.CutSuffix(pattern, "/"); mount {
		return mountSpecificity(stem, path)
	}
	return exactSpecificity, strings.TrimSuffix(path, "/") == pattern
}

// mountSpecificity is pathSpecificity for the mount stem + "/".
func mountSpecificity(stem, path string) (int, bool) {
	rest, found := strings.CutPrefix(path, stem)
	return 2 * (len(stem) + 1), found && (rest == "" || rest[0] == '/')
}

// isAuthMount reports whether pattern is "auth/NAME".
func isAuthMount(pattern string) bool {
	name, found := strings.CutPrefix(pattern, "auth/")
	return found && name != "" && !strings.ContainsAny(name, "/*")
}
