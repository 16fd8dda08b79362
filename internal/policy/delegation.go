package policy

import (
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/keypart"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// A scoped token is an admin token with a namespace. It can tighten the limits in that namespace, and never loosen
// one that was set from above. Three things make that so:
//
//   - The node that takes a write checks it with AdminToken.CheckReach, and pins the versions that it has checked.
//   - A quota, a namespace or an issued key that such a token makes is marked with the token's namespace, in
//     DelegatedTo. The mark outlasts the token, and says which tokens may change a quota.
//   - Enforcement reads the mark. A marked quota always stacks, so it displaces no other. To a quota from above, a
//     marked namespace is part of its parent. A marked key works only while its user is in that namespace.

// The bounds on what lies in the namespace of a scoped token before it may add no more.
const (
	// maxDelegatedQuotas is low because they all stack, so one request may be charged to each.
	maxDelegatedQuotas     = 100
	maxDelegatedNamespaces = 1000
	maxDelegatedUsers      = 100_000
)

// Delegation marks an object that belongs to the scoped tokens of one namespace.
type Delegation struct {
	DelegatedTo string `json:"delegated_to,omitzero" level:"2"`
}

// delegated is an object that embeds Delegation.
type delegated interface{ delegation() *Delegation }

func (d *Delegation) delegation() *Delegation { return d }

// validateAt takes the namespace or the path at which the object lies.
func (d *Delegation) validateAt(place string) error {
	err := normaliseNamespace(&d.DelegatedTo)
	if err == nil && !Within(place, d.DelegatedTo) {
		err = fmt.Errorf("%.80q lies outside the namespace %q, to which it is delegated", place, d.DelegatedTo)
	}
	return schema.Within("delegated_to", err)
}

// OutsideError says that place, which is a namespace or a quota's path, is beyond a scoped token.
func (a *AdminToken) OutsideError(place string) error {
	if place == "" {
		return fmt.Errorf("the root namespace is outside this token's namespace %q", a.Namespace)
	}
	return fmt.Errorf("%.80q is outside this token's namespace %q", place, a.Namespace)
}

// CheckReach reports why a scoped token may not create, change or delete object, which is in s or is to be written
// to it. It refuses every kind that it does not list.
func (a *AdminToken) CheckReach(s *State, object Object) error {
	switch o := object.(type) {
	case *Namespace:
		if o.Name == a.Namespace {
			return fmt.Errorf("%q is this token's own namespace, and it can change only those below", o.Name)
		}
		return a.checkPlace("name", o.Name)
	case *User:
		return a.checkPlace("namespace", o.Namespace)
	case *Key:
		if user := Get[*User](s, o.User); user == nil || !Within(user.Namespace, a.Namespace) {
			return schema.Errorf("user", "%.80q does not exist", o.User)
		}
		return nil
	case quotaObject:
		scope := o.scope()
		if err := a.checkPlace("path", scope.Path); err != nil {
			return err
		}
		if !Within(scope.DelegatedTo, a.Namespace) {
			return fmt.Errorf("%s is set from above, and a scoped token changes, overrides and resets only its own quotas", RefOf(o))
		}
		return nil
	case *QuotaOverride:
		if of := s.Record(o.QuotaRef()); of != nil {
			return a.CheckReach(s, of.Object)
		}
		return fmt.Errorf("%s does not exist", o.QuotaRef())
	case *AdminToken:
		return a.checkPlace("namespace", o.Namespace)
	case *IdempotencyKey:
		return nil
	}
	return fmt.Errorf("a scoped token cannot change an object of the kind %q", object.Kind())
}

func (a *AdminToken) checkPlace(field, place string) error {
	if Within(place, a.Namespace) {
		return nil
	}
	return schema.Within(field, a.OutsideError(place))
}

// Claim marks an object that a scoped token is writing in the place of old, which may be nil.
// What was made from above stays unmarked, or keeps its mark.
func (a *AdminToken) Claim(object, old Object) error {
	d, isDelegated := object.(delegated)
	if !isDelegated {
		return nil
	}
	mark := a.Namespace
	if old != nil {
		mark = old.(delegated).delegation().DelegatedTo
	}
	given := d.delegation().DelegatedTo
	if given != "" && given != mark {
		return schema.Errorf("delegated_to", "a scoped token cannot choose this; leave it out")
	}
	if o, ok := object.(described); ok && o.meta().Owner != nil && OwnerOf(object) != OwnerOf(old) {
		return schema.Errorf("owner", "a scoped token cannot change this, since it decides whose prune deletes the object")
	}
	d.delegation().DelegatedTo = mark
	return object.Validate()
}

// CheckRoles reports why the token, which may be nil, may not change the roles of a caller from stored to written.
// It may not remove a role that it could not assign either, since that role may be what limits the caller. Among
// quotas that tie, the earlier role wins, so the roles up to that one must also keep their order.
func (a *AdminToken) CheckRoles(stored, written []string) error {
	if !a.LimitsRoles() {
		return nil
	}
	fixed := stored
	for len(fixed) > 0 && slices.Contains(a.AllowedRoles, fixed[len(fixed)-1]) {
		fixed = fixed[:len(fixed)-1]
	}
	for _, role := range written {
		if !slices.Contains(a.AllowedRoles, role) && !slices.Contains(fixed, role) {
			return fmt.Errorf("the role %.80q is not among this token's allowed_roles %q", role, a.AllowedRoles)
		}
	}
	if len(written) < len(fixed) || !slices.Equal(written[:len(fixed)], fixed) {
		return fmt.Errorf("the role %q is not among this token's allowed_roles, so the list must still start with %q", fixed[len(fixed)-1], fixed)
	}
	return nil
}

// CheckRoom reports whether a scoped token may create one more object of this kind. It counts for the
// token's whole family, so that a child token in a namespace below gets no room of its own.
func (a *AdminToken) CheckRoom(s *State, kind Kind) error {
	namespace := s.headOfFamily(a).Namespace
	var count, most int
	switch {
	case IsQuota(kind):
		most = maxDelegatedQuotas
		for _, record := range s.paths.quotasWithin(namespace) {
			if record.Object.(quotaObject).scope().DelegatedTo != "" {
				count++
			}
		}
	case kind == KindNamespace:
		most = maxDelegatedNamespaces
		for range s.tables[KindNamespace].WithPrefix(namespace + "/") {
			count++
		}
	case kind == KindUser && s.Len(KindUser) >= maxDelegatedUsers:
		most = maxDelegatedUsers
		for user := range All[*User](s) {
			if Within(user.Namespace, namespace) {
				count++
			}
		}
	default:
		return nil
	}
	if count >= most {
		return fmt.Errorf("scoped tokens can create at most %d of the kind %q in a tenant's namespace; delete some", most, kind.Info().Block)
	}
	return nil
}

// CheckDelegatedQuota reports why a scoped token may not write object in the place of old, which may be nil.
// Its usage would show what a list or a map holds, or what the routes are called. What the stored quota has may stay.
func CheckDelegatedQuota(object, old Object) error {
	q, isQuota := object.(quotaObject)
	if !isQuota {
		return nil
	}
	var stored quotaObject = new(RateLimit)
	if old != nil {
		stored = old.(quotaObject)
	}
	switch {
	case q.scope().When != stored.scope().When && len(whenReferences(q.scope().When)) > 0:
		return schema.Errorf("when", "a scoped token cannot use lists or maps, which belong to the whole cluster")
	case q.grouping() != stored.grouping() && q.grouping().has(keypart.Route):
		return schema.Errorf("group_by", "a scoped token cannot group by route, since it sees no routes")
	case countsOnEachNode(q) && !countsOnEachNode(stored):
		// Only the leader bounds the keys of a tenant.
		return schema.Errorf("consistency", `a scoped token cannot choose "node" for a rate limit; use "cluster" or "strict"`)
	}
	return nil
}

func countsOnEachNode(q quotaObject) bool {
	limit, isRate := q.(*RateLimit)
	return isRate && limit.Consistency == "node"
}

func (g GroupBy) has(kinds ...keypart.Kind) bool {
	return slices.ContainsFunc(g.parts(), func(part keypart.Part) bool { return slices.Contains(kinds, part.Kind) })
}

// groupsByUser reports whether object is a quota whose bucket keys hold the names of users.
func groupsByUser(object Object) bool {
	q, isQuota := object.(quotaObject)
	return isQuota && q.grouping().has(keypart.EntityThenAddress, keypart.EntityThenNothing)
}

// DelegationIn returns what quotas need to know of the namespaces that scoped tokens have made.
func DelegationIn(s *State) quota.Delegation { return (*namespaceMarks)(s) }

// namespaceMarks is a State as a quota.Delegation.
type namespaceMarks State

// NamespaceFor steps up from namespace for as long as that was made by a token below the author of the quota. It
// stops at the quota's own namespace, which the author has named outright.
func (m *namespaceMarks) NamespaceFor(d *quota.Definition, namespace string) string {
	for len(namespace) > len(d.Selector.Namespace) {
		n := Get[*Namespace]((*State)(m), namespace)
		// Both marks are at or above namespace, so the longer one is the lower.
		if n == nil || len(n.DelegatedTo) <= len(d.DelegatedTo) {
			break
		}
		namespace = n.parent()
	}
	return namespace
}

// tenantOf steps up from a delegated namespace for as long as that was made by a scoped token.
func (s *State) tenantOf(namespace string) string {
	for namespace != "" {
		n := Get[*Namespace](s, namespace)
		if n == nil || n.DelegatedTo == "" || len(n.DelegatedTo) >= len(namespace) {
			break
		}
		namespace = n.DelegatedTo
	}
	return namespace
}

// delegationWarnings says that a scoped token has decided what a quota's path means.
func (s *State) delegationWarnings(scope *Scope) []string {
	namespace, _ := s.SplitPath(scope.Path)
	if n := Get[*Namespace](s, namespace); n != nil && len(n.DelegatedTo) > len(scope.DelegatedTo) {
		const format = "the path %q is read as lying in the namespace %q, which a scoped token has made, so this quota does not cover the callers of %q"
		return []string{fmt.Sprintf(format, scope.Path, namespace, n.parent())}
	}
	return nil
}

// replacementWarnings says that a write has lifted the limits from above.
func (n *Namespace) replacementWarnings(old *Namespace) []string {
	if old.DelegatedTo == "" || n.DelegatedTo != "" {
		return nil
	}
	return []string{fmt.Sprintf("the write dropped delegated_to, so quotas no longer count this namespace as part of %q; use PATCH to keep it", n.parent())}
}
