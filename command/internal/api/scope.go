package api

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
)

// scope says what part of the cluster a route reads or changes. Every route
// declares one. enterScope turns it into the call's namespace filter, and
// handlers apply that filter through seesNamespace and its two wrappers.
//
// The client names the namespace, so a scope keeps a call inside the namespace that it
// asked for. What restricts a scoped token is route.delegable.
type scope int

const (
	// scopeUndeclared is the zero value. A test fails for a route that has it.
	scopeUndeclared scope = iota
	// scopePublic routes need no token, and ignore the namespace.
	scopePublic
	// scopeNode routes act on the node that is called, as reload and metrics do.
	scopeNode
	// scopeCluster routes act on the cluster as a whole, or on objects that
	// belong to no namespace, such as backends.
	scopeCluster
	// scopeWholePolicy routes read or write the objects of all namespaces at once.
	scopeWholePolicy
	// scopeObject routes act on one object that lies in a namespace.
	scopeObject
	// scopeList routes list objects that lie in namespaces.
	scopeList
	// scopeAnyNamespace routes take the call's namespace only as a default, and
	// may answer about any other.
	scopeAnyNamespace
	// scopeToken routes act on admin tokens, as far as the caller's own token allows.
	scopeToken
)

// namespaceRules says how a scope treats a call that is made inside a namespace.
type namespaceRules struct {
	// reads allows GET and LIST, and writes allows the other methods.
	reads, writes bool
	// filtered hides the objects that lie outside the namespace. Only routes with
	// this rule are sure to neither show nor change another namespace's objects.
	filtered bool
}

// rulesByScope omits scopePublic, whose calls are never checked. Any other scope
// that it omits is refused inside a namespace.
var rulesByScope = map[scope]namespaceRules{
	scopeNode:         {reads: true},
	scopeCluster:      {reads: true},
	scopeWholePolicy:  {},
	scopeObject:       {reads: true, writes: true, filtered: true},
	scopeList:         {reads: true, filtered: true},
	scopeAnyNamespace: {reads: true, writes: true},
	scopeToken:        {reads: true, writes: true},
}

func (r namespaceRules) allow(c *call) bool {
	if c.isRead() {
		return r.reads
	}
	return r.writes
}

var errRootOnly = invalidf("operation only available in root namespace")

// enterScope checks the call's namespace against its route's scope, and sets c.filter.
// It runs for every call that needs a token, once the caller is known.
func (c *call) enterScope() error {
	if c.namespace == "" {
		return nil
	}
	state, err := c.state()
	if err != nil {
		return err
	}
	if policy.Get[*policy.Namespace](state, c.namespace) == nil {
		return failf(http.StatusNotFound, "namespace not found")
	}
	rules := rulesByScope[c.route.scope]
	if !rules.allow(c) {
		return errRootOnly
	}
	if rules.filtered {
		c.filter = c.namespace
	}
	c.writer.Header().Set(namespaceHeader, c.namespace)
	return nil
}

// seesNamespace reports whether the call may see and change what lies in namespace.
func (c *call) seesNamespace(namespace string) bool { return policy.Within(namespace, c.filter) }

// sees reports whether the call may see and change object. An object of a kind
// that has no namespace is visible to every call.
func (c *call) sees(object policy.Object) bool {
	if c.filter == "" {
		return true // saves encoding the object
	}
	place, placed := placeOf(object)
	return !placed || c.seesNamespace(place)
}

// seesUser reports whether the user exists, and lies in a namespace that the call
// may see. An issued key is visible wherever its user is.
func (c *call) seesUser(state *policy.State, name string) bool {
	user := policy.Get[*policy.User](state, name)
	return user != nil && c.seesNamespace(user.Namespace)
}
