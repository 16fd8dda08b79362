package policy

import (
	"cmp"
	"iter"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/persistent"
)

// pathIndex lets a write relate quotas, routes and namespaces by their paths, without walking them all.
type pathIndex struct {
	// routes counts the routes, users' own included, that have each prefixKey.
	routes persistent.Map[int]
	// quotas holds those that have a path, by that path, a zero byte and their Ref.key.
	quotas persistent.Map[*Record]
	// vaultRoutes and llmRoutes count the routes with such an api.
	vaultRoutes, llmRoutes int
}

// prefixKey joins a route's namespace and its path_prefix, which is spelled as a quota's path would be.
func prefixKey(namespace, prefix string) string { return namespace + "\x00" + prefix }

// update adds the paths of record, which may be nil, if delta is 1, and removes them if delta is -1.
func (x *pathIndex) update(batch *persistent.Batch, record *Record, delta int) {
	if record == nil {
		return
	}
	switch object := record.Object.(type) {
	case *Route:
		x.countRoute(batch, object, delta)
	case *User:
		for _, route := range object.OwnRoutes() {
			x.countRoute(batch, &route, delta)
		}
	case quotaObject:
		path := object.scope().Path
		if key := path + "\x00" + RefOf(object).key(); delta < 0 {
			x.quotas.Delete(batch, key)
		} else if path != "" {
			x.quotas.Set(batch, key, record)
		}
	}
}

func (x *pathIndex) countRoute(batch *persistent.Batch, route *Route, delta int) {
	key := prefixKey(route.Namespace, route.quotaPrefix())
	if route.API == APIVault {
		x.vaultRoutes += delta
	} else if route.API.isLLM() {
		x.llmRoutes += delta
	}
	if count := x.routes.At(key) + delta; count > 0 {
		x.routes.Set(batch, key, count)
	} else {
		x.routes.Delete(batch, key)
	}
}

// isMount reports whether path is the path_prefix of a route in namespace or above it.
func (x *pathIndex) isMount(namespace, path string) bool {
	for x.routes.At(prefixKey(namespace, path)) == 0 {
		if namespace == "" {
			return false
		}
		namespace = namespace[:max(0, strings.LastIndexByte(namespace, '/'))]
	}
	return true
}

// routePrefixes yields each pair of a namespace and a path_prefix that some route has.
func (x *pathIndex) routePrefixes() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for key := range x.routes.All() {
			if namespace, prefix, _ := strings.Cut(key, "\x00"); !yield(namespace, prefix) {
				return
			}
		}
	}
}

// quotasWithin returns the quotas whose path starts with one of the namespaces, whether or not
// that exists. They are in the order of quotaKinds and then by name.
func (x *pathIndex) quotasWithin(namespaces ...string) (records []*Record) {
	for _, namespace := range namespaces {
		for _, end := range [...]string{"\x00", "/"} {
			for _, record := range x.quotas.WithPrefix(namespace + end) {
				records = append(records, record)
			}
		}
	}
	slices.SortFunc(records, func(a, b *Record) int {
		return cmp.Or(
			cmp.Compare(slices.Index(quotaKinds, a.Object.Kind()), slices.Index(quotaKinds, b.Object.Kind())),
			strings.Compare(a.Object.ObjectName(), b.Object.ObjectName()),
		)
	})
	return slices.Compact(records)
}

// quotasInChangedNamespaces returns the quotas whose paths may split otherwise, or whose tenant may be another, than under before, which may be nil.
func (s *State) quotasInChangedNamespaces(before *State) []*Record {
	var namespaces []string
	for old, next := range s.ChangesSince(before, KindNamespace) {
		if old == nil || next == nil || old.Object.(*Namespace).DelegatedTo != next.Object.(*Namespace).DelegatedTo {
			namespaces = append(namespaces, cmp.Or(old, next).Object.ObjectName())
		}
	}
	return s.paths.quotasWithin(namespaces...)
}
