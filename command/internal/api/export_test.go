package api

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"sync"

	"github.com/authd-proxy/authd/internal/schema"
)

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
	case r.delegable && (r.scope == scopeNode || r.scope == scopeWholePolicy) && r.id != openAPIRoute().id:
		return "reaches beyond a namespace, so it cannot be delegable"
	case r.scope == scopeNode && !r.local:
		return "acts on one node, so it must be local"
	case rulesByScope[r.scope].filtered && (r.scope == scopeList) != (r.method == methodList):
		return "must have scopeList if it is a LIST, and scopeObject if not"
	}
	return ""
}

// IsFiltered reports whether the route hides what lies outside the call's namespace.
func (n RouteName) IsFiltered() bool { return rulesByScope[n.route.scope].filtered }

// IsDelegable reports whether a scoped token may call the route.
func (n RouteName) IsDelegable() bool { return n.route.delegable }

// IsPublic reports whether the route needs no token.
func (n RouteName) IsPublic() bool { return n.route.scope == scopePublic }

// Query lists the route's query arguments.
func (n RouteName) Query() []string { return n.route.query }

// BodyFields lists the fields that the route's body may have.
func (n RouteName) BodyFields() (fields []schema.Spec) {
	for _, t := range n.route.body {
		fields = append(fields, schema.Specs(t)...)
	}
	return fields
}

// ID is the route's operationId.
func (n RouteName) ID() string { return n.route.id }

// Changes reports whether a call of the route can change anything.
func (n RouteName) Changes() bool { return n.route.changes() }

// IsVersioned reports whether the route sends or judges an ETag.
func (n RouteName) IsVersioned() bool { return n.route.versioned }

// TakesDryRun reports whether the route can be tried out.
func (n RouteName) TakesDryRun() bool { return n.route.takesDryRun() }

// DeclarationFault says which field the route lacks, or returns "".
func (n RouteName) DeclarationFault() string {
	r := n.route
	switch {
	case r.id == "":
		return "declares no id"
	case r.response.data == nil && r.response.body == nil && !r.response.mayBeEmpty:
		return "declares no response"
	case r.changes() && r.dryRun == dryRunUndeclared:
		return "does not declare what its dryRun does"
	}
	return ""
}

var tableOfRoutes = sync.OnceValue(routes)

// PathOfRoute returns the path of the route that serves a request, or "".
func PathOfRoute(request *http.Request) string {
	c := &call{server: &Server{routes: tableOfRoutes()}, request: request, writer: httptest.NewRecorder()}
	if c.findRoute() != nil {
		return ""
	}
	return c.route.path
}

// OpenAPIDocument is what sys/internal/specs/openapi answers.
func OpenAPIDocument() ([]byte, error) { return json.Marshal(describeRoutes(routes())) }

// ParseBody is parseBody.
var ParseBody = parseBody
