package proxy

import (
	"cmp"
	"net/http"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// cleanPath sets the one path that every later step sees.
func (d *decision) cleanPath() *refusal {
	if d.Request.Method == http.MethodConnect {
		return noConnect
	}
	path, err := route.PathOf(d.Request.URL)
	if err != nil {
		return d.newRefusal(refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: err.Error()})
	}
	d.setPath(path)
	if d.decidesOnly {
		return d.addUncleanedReadings()
	}
	return nil
}

// lookUpRoute tries the caller's own routes, and then the shared ones.
func (d *decision) lookUpRoute() *compiledRoute {
	request := d.routeRequest(d.Caller)
	if d.User != nil && len(d.User.Routes) > 0 {
		if own := d.tables.userRoutes.At(d.User.Name).find(&request); own != nil {
			return own
		}
	}
	return d.tables.shared.find(&request)
}

func (d *decision) findRoute() {
	d.route = d.lookUpRoute()
	d.recordRoute()
}

func (d *decision) recordRoute() {
	if d.route != nil {
		d.Route = d.route.Route
		if d.route.owner != nil {
			d.RouteOwner = d.route.owner.Name
		}
	}
}

func (d *decision) routeRequest(caller *traffic.Caller) route.Request {
	r := d.Request
	request := route.Request{Method: r.Method, Path: cmp.Or(d.tables.folded(d.Path), d.Path), Host: r.Host, Query: r.URL.RawQuery, Header: r.Header, Conditions: (*routeConditions)(d)}
	request.DecidesOnly = d.decidesOnly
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

// isVault may be called on nil.
func (r *compiledRoute) isVault() bool { return r != nil && r.API == policy.APIVault }

// quotaPath returns a request's path as quotas see it. r may be nil.
func (r *compiledRoute) quotaPath(path string) string {
	if r.isVault() {
		return r.QuotaPath(path)
	}
	return path
}

// requestNamespace returns the caller's namespace if that is the route's or lies below it, and
// otherwise the route's.
func (d *decision) requestNamespace() string {
	if d.Caller != nil && policy.Within(d.Caller.Namespace, d.route.namespace()) {
		return d.Caller.Namespace
	}
	return d.route.namespace()
}
