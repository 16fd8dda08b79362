package api

// RouteName is a row of the table of routes.
type RouteName struct {
	Method, Path string
	route        *route
}

// RouteNames lists the table of routes.
func RouteNames() (names []RouteName) {
	for _, r := range routes() {
		names = append(names, RouteName{r.method, r.path, &r})
	}
	return names
}

// ScopeFault says what is wrong with the route's scope, or returns "".
func (n RouteName) ScopeFault() string {
	r := n.route
	_, hasRules := rulesByScope[r.scope]
	switch {
	case r.scope == scopeUndeclared:
		return "declares no scope"
	case (r.scope == scopePublic) != (r.policy == anyone):
		return "must have both scopePublic and the policy anyone, or neither"
	case r.scope != scopePublic && !hasRules:
		return "has a scope that rulesByScope lacks"
	case r.scope == scopeNode && !r.local:
		return "acts on one node, so it must be local"
	case rulesByScope[r.scope].filtered && (r.scope == scopeList) != (r.method == methodList):
		return "must have scopeList if it is a LIST, and scopeObject if not"
	}
	return ""
}

// IsFiltered reports whether the route hides what lies outside the call's namespace.
func (n RouteName) IsFiltered() bool { return rulesByScope[n.route.scope].filtered }

// ParseBody is parseBody.
var ParseBody = parseBody
