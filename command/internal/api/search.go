package api

import (
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

// search is the text that a LIST looks for, in lower case. The empty one finds everything.
type search string

func (c *call) search() search { return search(strings.ToLower(c.request.URL.Query().Get("search"))) }

// finds reports whether any of the texts holds s, in any letter case.
func (s search) finds(texts ...string) bool {
	return s == "" || slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(strings.ToLower(text), string(s)) })
}

// findsObject looks in the name, and in the fields by which an operator knows an object. None of them may
// be secret, or a search would confirm a guess at it.
func (s search) findsObject(object policy.Object) bool {
	if s.finds(object.ObjectName()) {
		return true
	}
	switch o := object.(type) {
	case *policy.User:
		return s.finds(o.Username, o.Namespace) || s.finds(o.Roles...)
	case *policy.Route:
		return s.finds(o.Match.PathPrefix, o.Backend) || slices.ContainsFunc(o.Match.Hosts, s.findsHost)
	case *policy.RateLimit:
		return s.findsScope(&o.Scope)
	case *policy.Concurrency:
		return s.findsScope(&o.Scope)
	case *policy.LeaseCount:
		return s.findsScope(&o.Scope)
	default:
		return false
	}
}

// findsHost is finds for a route's host. A search for a name also finds the wildcard that covers it.
func (s search) findsHost(host string) bool {
	domain, wildcard := strings.CutPrefix(strings.ToLower(host), "*.")
	return s.finds(host) || (wildcard && strings.HasSuffix(string(s), "."+domain))
}

func (s search) findsScope(scope *policy.Scope) bool {
	return s.finds(scope.Path, scope.User, scope.Role)
}
