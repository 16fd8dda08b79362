package route

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
)

// variants are the routes with one match block and priority, as several tenants may each have one.
type variants[R any] struct {
	all         entryList[R]
	byNamespace persistent.Map[entryList[R]]
}

// Len returns the number of routes.
func (v variants[R]) Len() int { return v.all.Len() }

// first returns nil if there is no route.
func (v variants[R]) first() *Entry[R] {
	if v.Len() == 0 {
		return nil
	}
	return v.all.Items()[0]
}

// variantsOf returns the group of s. It is empty if s is alone in it, or is of another table.
func (t *Table[R]) variantsOf(s *Selector) variants[R] {
	group := t.groups.At(s.identity)
	isOwn := func(e *Entry[R]) bool { return e.Selector == s }
	if group.Len() < 2 || !slices.ContainsFunc(group.byNamespace.At(s.route.Namespace).Items(), isOwn) {
		return variants[R]{}
	}
	return group
}

// Variants returns the route of s and those with the same match block and priority, in order, or
// nil if there are no others. The caller must not change the result.
func (t *Table[R]) Variants(s *Selector) []*Entry[R] { return t.variantsOf(s).all.Items() }

// VariantFor returns the route to use in place of s for a caller whom s is not meant for: its
// variant in the caller's namespace, or else in the nearest ancestor. It returns nil to keep s.
func (t *Table[R]) VariantFor(s *Selector, entity, namespace string) *Entry[R] {
	if entity == "" || policy.Within(namespace, s.route.Namespace) || slices.Contains(s.route.Auth.Users, entity) {
		return nil
	}
	group := t.variantsOf(s)
	for {
		if list, found := group.byNamespace.Get(namespace); found {
			return list.Items()[0]
		}
		if namespace == "" {
			return nil
		}
		namespace = namespace[:max(0, strings.LastIndexByte(namespace, '/'))]
	}
}
