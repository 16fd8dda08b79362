package policy

import (
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/quota"
)

// Doubts returns warnings about a stored object that is valid, but may not do what was meant.
func (s *State) Doubts(object Object) []string {
	warnings := LikelyMistakes(s, object)
	q, isQuota := object.(quotaObject)
	if !isQuota {
		return warnings
	}
	if warning, misspelt := s.unknownUser(q.scope().User); warning != "" && !misspelt {
		warnings = append(warnings, warning)
	}
	return append(warnings, s.pathDoubts(q)...)
}

func (s *State) pathDoubts(q quotaObject) []string {
	path := q.scope().Path
	switch namespace, rest := s.SplitPath(path); {
	case rest == "" || rest == "*":
		return nil
	case q.Kind() == KindLeaseCount:
		return []string{fmt.Sprintf("the path %q is not a namespace, so this quota counts no key", path)}
	case !s.routesReach(namespace, rest):
		return []string{fmt.Sprintf("no route can match the path %q, so this quota limits nothing yet", path)}
	default:
		return nil
	}
}

// routesReach reports whether some route could match a quota's path. It reads only
// each route's path_prefix, so it may answer true for a path that no request can have.
func (s *State) routesReach(namespace, rest string) bool {
	stem, glob := strings.CutSuffix(rest, "*")
	reaches := func(route *Route) bool {
		prefix := strings.TrimSuffix(quota.RelativePath(route.Match.PathPrefix, route.Namespace), "/")
		covers := (glob && strings.HasPrefix(prefix, stem)) || (strings.HasSuffix(stem, "/") && strings.HasPrefix(prefix+"/", stem))
		return Within(namespace, route.Namespace) && (covers || Within(stem, prefix) || Within(route.Namespace, prefix))
	}
	for route := range All[*Route](s) {
		if reaches(route) {
			return true
		}
	}
	for user := range All[*User](s) {
		for _, route := range user.OwnRoutes() {
			if reaches(&route) {
				return true
			}
		}
	}
	return false
}
