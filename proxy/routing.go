package proxy

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// cleanPath sets the one path that every later step sees.
func (x *exchange) cleanPath() *refusal {
	if x.Request.Method == http.MethodConnect {
		return noConnect
	}
	var err error
	x.path, err = route.PathOf(x.Request.URL)
	if err != nil {
		return x.newRefusal(refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: err.Error()})
	}
	x.Path = x.path.Decoded
	return nil
}

// lookUpRoute tries the caller's own routes, and then the shared ones.
func (x *exchange) lookUpRoute() *compiledRoute {
	request := x.routeRequest(x.Caller)
	if x.User != nil && len(x.User.Routes) > 0 {
		if own := x.tables.userRoutes[x.User].find(&request); own != nil {
			return own
		}
	}
	return x.tables.shared.find(&request)
}

func (x *exchange) findRoute() {
	x.route = x.lookUpRoute()
	if x.route != nil {
		x.Route = x.route.Route
		if x.route.owner != nil {
			x.RouteOwner = x.route.owner.Name
		}
	}
}

func (x *exchange) routeRequest(caller *traffic.Caller) route.Request {
	r := x.Request
	request := route.Request{Method: r.Method, Path: x.Path, Host: r.Host, Query: r.URL.RawQuery, Header: r.Header, Conditions: (*routeConditions)(x)}
	if caller != nil {
		request.Entity = caller.Entity()
		request.Namespace = caller.Namespace
	}
	return request
}

// namespace returns that of r, or the root if r is nil.
func (r *compiledRoute) namespace() string {
	if r == nil {
		return ""
	}
	return r.Namespace
}

// requestNamespace is the caller's when that lies at or below the route's, else the route's.
func (x *exchange) requestNamespace() string {
	if x.Caller != nil && policy.Within(x.Caller.Namespace, x.route.namespace()) {
		return x.Caller.Namespace
	}
	return x.route.namespace()
}
