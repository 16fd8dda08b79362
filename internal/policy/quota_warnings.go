package policy

import (
	"fmt"
	"strings"

	"github.com/authd-proxy/authd/internal/measure"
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
	if !isForAnIncident(q) {
		warnings = append(warnings, throttleWarnings(q)...)
	}
	if limit, ok := q.(*RateLimit); ok && limit.Count.traits().Charging == measure.ByUsage && s.paths.llmRoutes == 0 {
		warnings = append(warnings, `no route has an LLM api, such as api = "openai", so this quota counts nothing yet`)
	}
	return append(warnings, s.pathDoubts(q)...)
}

// isForAnIncident reports whether a quota has a deadline or a message. The answer to a write of one carries its
// throttleWarnings. Any other write was answered with 204 by the first release, and its clients may check for that.
func isForAnIncident(q quotaObject) bool {
	var d quota.Definition
	q.define(&d)
	return d.Message != "" || !q.scope().ExpiresAt.IsZero()
}

// throttleWarnings finds the two ways in which a quota that is meant to slow a caller down lets more through.
func throttleWarnings(q quotaObject) (warnings []string) {
	var d quota.Definition
	q.define(&d)
	scope := q.scope()
	if scope.User != "" && q.grouping() == "ip" {
		const format = `this quota names the user %.80q but counts each address apart, so every address of that user gets the whole limit; set group_by to "none" for one limit`
		warnings = append(warnings, fmt.Sprintf(format, scope.User))
	}
	if !scope.ExpiresAt.IsZero() && !d.Stack && !d.Shadow && q.Kind() != KindLeaseCount {
		warnings = append(warnings, "this quota expires but does not stack, so until then it displaces any less specific quota, such as the caller's plan; set stack to true to apply both")
	}
	return warnings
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
	for routeNamespace, prefix := range s.paths.routePrefixes() {
		covers := (glob && strings.HasPrefix(prefix, stem)) || (strings.HasSuffix(stem, "/") && strings.HasPrefix(prefix+"/", stem))
		if Within(namespace, routeNamespace) && (covers || Within(stem, prefix) || Within(routeNamespace, prefix)) {
			return true
		}
	}
	return false
}
