package policy

import (
	"strings"
)

// SplitPath divides a quota's path into the longest existing namespace and the rest.
func (s *State) SplitPath(path string) (namespace, rest string) {
	rest = path
	for rest != "" {
		segment, after, _ := strings.Cut(rest, "/")
		longer := strings.TrimPrefix(namespace+"/"+segment, "/")
		if s.Record(Ref{KindNamespace, longer}) == nil {
			break
		}
		namespace = longer
		rest = after
	}
	return namespace, rest
}

// normalisePath adds a trailing slash to a path that names a namespace or a mount.
// A stored path thus says whether it is exact, without a look at the routes.
func (t *transaction) normalisePath(scope *Scope, old *Record) {
	path := scope.Path
	if path == "" || strings.HasSuffix(path, "/") || strings.HasSuffix(path, "*") {
		return
	}
	namespace, rest := t.state.SplitPath(path)
	mount := !strings.Contains(rest, "/")
	// An exact path stays exact when it is written again, whatever routes came since.
	if !mount && (old == nil || old.Object.(quotaObject).scope().Path != path) {
		mount = t.state.paths.isMount(namespace, rest)
	}
	if mount {
		scope.Path += "/"
	}
}

// checkSplits refuses a change of namespaces that would silently change what a quota covers.
func (t *transaction) checkSplits() *Error {
	for _, record := range t.state.quotasInChangedNamespaces(t.before) {
		q := record.Object.(quotaObject)
		ref := RefOf(q)
		if t.written[ref] {
			continue
		}
		path := q.scope().Path
		was, _ := t.before.SplitPath(path)
		switch now, _ := t.state.SplitPath(path); {
		case len(now) > len(was):
			return rejected(Ref{KindNamespace, now}, nil, "this namespace would change the meaning of the path %q of %s", path, ref)
		case len(now) < len(was):
			return rejected(Ref{KindNamespace, was}, nil, "still in use by %s", ref)
		}
	}
	return nil
}

// DeleteNamespace returns the changes that delete a namespace together with its quotas, as Vault does.
func (s *State) DeleteNamespace(name string) []Change {
	changes := []Change{Delete(Ref{KindNamespace, name})}
	for _, record := range s.paths.quotasWithin(name) {
		q := record.Object.(quotaObject)
		if namespace, _ := s.SplitPath(q.scope().Path); name != "" && namespace == name {
			changes = append(changes, Delete(RefOf(q)).IfUnchanged(record))
		}
	}
	return changes
}
