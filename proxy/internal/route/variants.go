package route

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// variants are routes with the same match block and priority, as several tenants may each have one.
type variants struct {
	// positions are in ascending order.
	positions []int
	// byNamespace holds the position of each namespace's first.
	byNamespace map[string]int
}

// addVariant notes that the route at position has the identity of the earlier one at first.
func (t *Table) addVariant(first, position int) {
	if t.variants == nil {
		t.variants = map[*Selector]*variants{}
	}
	group := t.variants[t.selectors[first]]
	if group == nil {
		group = &variants{byNamespace: map[string]int{}}
		t.join(group, first)
	}
	t.join(group, position)
}

func (t *Table) join(group *variants, position int) {
	s := t.selectors[position]
	t.variants[s] = group
	group.positions = append(group.positions, position)
	if _, taken := group.byNamespace[s.route.Namespace]; !taken {
		group.byNamespace[s.route.Namespace] = position
	}
}

// Variants returns the positions of s and of the routes with the same match block and priority, or
// nil if there are no others. The caller must not change the result.
func (t *Table) Variants(s *Selector) []int {
	if group := t.variants[s]; group != nil {
		return group.positions
	}
	return nil
}

// VariantFor returns the position of the route to use in place of s for a caller whom s is not meant
// for: its variant in the caller's namespace, or else in the nearest ancestor. It returns -1 to keep s.
func (t *Table) VariantFor(s *Selector, entity, namespace string) int {
	group := t.variants[s]
	if group == nil || entity == "" || policy.Within(namespace, s.route.Namespace) || slices.Contains(s.route.Auth.Users, entity) {
		return -1
	}
	for {
		if position, found := group.byNamespace[namespace]; found {
			return position
		}
		if namespace == "" {
			return -1
		}
		namespace = namespace[:max(0, strings.LastIndexByte(namespace, '/'))]
	}
}
