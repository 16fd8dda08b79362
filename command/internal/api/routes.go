package api

import (
	"net/http"
	"reflect"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// methodList also stands for GET with ?list=true.
	methodList = "LIST"
	// anyone is the policy of a route that needs no token.
	anyone policy.AdminPolicy = "anyone"
)

// route is one row of the table of routes.
type route struct {
	// method is GET, LIST, PATCH, DELETE, or PUT, which also stands for POST.
	method string
	// path may hold "{name}" for one segment, and end in "{name...}" for several.
	path    string
	summary string
	// policy is the least admin policy that may make the call.
	policy policy.AdminPolicy
	// otherPolicy, if set, may make the call too, although it does not include policy.
	otherPolicy policy.AdminPolicy
	// scope decides how the route treats a call inside a namespace. It must be set.
	scope  scope
	handle handler
	// delegable routes are open to a scoped token. The handler must then show nothing that the call's filter hides,
	// and must call checkReach before any effect that does not go through call.write. See delegation.go.
	delegable bool

	// local routes must work without a leader, so they read the node's own copy of the
	// policy, also to check the token.
	local bool
	// scrape routes need no token on a node whose metrics are open.
	scrape bool
	// takesList says that a GET route answers LIST too, though not with a list of keys.
	takesList bool
	// dryRun must be set for a route that is neither GET nor LIST.
	dryRun dryRunMode
	// versioned routes are about something that has an ETag. If they read it they send that, and if they
	// change it they judge the preconditions. Any other write refuses If-Match and If-None-Match.
	versioned bool

	// The remaining fields are for the OpenAPI document.

	// id is the operationId. Generated clients name their methods after it, so it never changes.
	id string
	// body lists the structs that the request may hold, and query its parameters.
	body  []reflect.Type
	query []string
	// takesFile says that the request's body is a file.
	takesFile bool
	// issues says that the handler uses call.issue, and so takes an Idempotency-Key.
	issues bool
	// response must be set.
	response response
}

// changes reports whether a call of the route can change anything.
func (r *route) changes() bool {
	return r.method != http.MethodGet && r.method != methodList && r.dryRun != dryRunHarmless
}

// handler answers a call. A nil reply is a 204.
type handler func(*call) (*reply, error)

// routes is the table of routes. The first that matches wins.
func routes() []route {
	return slices.Concat(
		systemRoutes(),
		auditRoutes(),
		raftRoutes(),
		replicationRoutes(),
		quotaRoutes(),
		overrideRoutes(),
		explainRoutes(),
		callerQuotaRoutes(),
		objectRoutes(),
		backendRoutes(),
		sessionRoutes(),
		entryRoutes(),
		userTokenRoutes(),
		applyRoutes(),
		historyRoutes(),
		metricsRoutes(),
		keyRoutes(),
		tokenRoutes(),
		[]route{topRoute(), sessionRoute(), openAPIRoute()},
	)
}

func bodyOf[T any]() []reflect.Type { return []reflect.Type{reflect.TypeFor[T]()} }

// match returns the values of the route's parameters if it covers path.
func (r *route) match(path string) (params map[string]string, ok bool) {
	params = map[string]string{}
	rest := strings.Trim(path, "/")
	for want := range strings.SplitSeq(strings.Trim(r.path, "/"), "/") {
		var got string
		if strings.HasSuffix(want, "...}") {
			got = rest
			rest = ""
		} else {
			got, rest, _ = strings.Cut(rest, "/")
		}
		if strings.HasPrefix(want, "{") && got != "" {
			params[strings.Trim(want, "{.}")] = got
		} else if got != want {
			return nil, false
		}
	}
	return params, rest == ""
}

func (c *call) findRoute() (err error) {
	c.path, c.namespace = splitNamespace(c.request)
	c.method, err = c.effectiveMethod()
	if err != nil {
		return err
	}
	var allowed []string
	path := withKeyAsSegment(c.path)
	for i := range c.server.routes {
		r := &c.server.routes[i]
		if params, ok := r.match(path); ok && (r.method == c.method || (r.takesList && c.method == methodList)) {
			c.route = r
			c.params = params
			return nil
		} else if ok {
			allowed = append(allowed, r.method)
		}
	}
	if allowed == nil {
		return failf(http.StatusNotFound, "unsupported path")
	}
	c.writer.Header().Set("Allow", strings.Join(allowed, ", "))
	return failf(http.StatusMethodNotAllowed, "unsupported operation; this path takes %s", strings.Join(allowed, ", "))
}

func (c *call) effectiveMethod() (string, error) {
	switch c.request.Method {
	case http.MethodPost:
		return http.MethodPut, nil
	case http.MethodGet, http.MethodHead:
		list, err := c.flag("list")
		if list {
			return methodList, nil
		}
		return http.MethodGet, err
	default:
		return c.request.Method, nil
	}
}
