package quota

import "strings"

// Exemptions are the paths that quotas on Requests leave alone. Each has no
// leading slash, and is exact unless it ends in "*". One that starts with "!"
// is an exception, which outweighs the others.
type Exemptions struct {
	// Relative paths hold in every namespace. Absolute ones start with the namespace.
	Relative, Absolute []string
}

func (s *Set) exempts(r *Request, path string) bool {
	e := &s.exempt
	if listed(e.Relative, "", path) {
		return true
	}
	// As with a quota's path, any namespace from the request's up to the route's counts.
	for namespace := r.Namespace; len(e.Absolute) > 0; namespace = parent(namespace) {
		if listed(e.Absolute, s.fold(namespace), path) && !r.isInTenantMade(namespace) {
			return true
		}
		if len(namespace) <= len(r.RouteNamespace) {
			break
		}
	}
	return false
}

// fromTheTop stands for what is set for the whole cluster.
var fromTheTop Definition

// isInTenantMade reports whether a tenant has made namespace, which lies below the route's. With the
// namespace "acme/public", the tenant would otherwise turn "acme/public/*" into all of its paths.
func (r *Request) isInTenantMade(namespace string) bool {
	return r.Delegation != nil && len(namespace) > len(r.RouteNamespace) && r.Delegation.NamespaceFor(&fromTheTop, namespace) != namespace
}

func listed(entries []string, namespace, path string) bool {
	found := false
	for _, entry := range entries {
		entry, exception := strings.CutPrefix(entry, "!")
		pattern := RelativePath(entry, namespace)
		if namespace != "" && len(pattern) == len(entry) {
			continue
		}
		prefix, glob := strings.CutSuffix(pattern, "*")
		if (glob && strings.HasPrefix(path, prefix)) || strings.TrimSuffix(path, "/") == strings.TrimSuffix(pattern, "/") {
			if exception {
				return false
			}
			found = true
		}
	}
	return found
}
