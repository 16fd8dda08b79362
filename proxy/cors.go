package proxy

import (
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/cors"
)

// answerPreflight answers a browser's preflight for a route with a cors block, and returns nil for
// any other request. The answer needs no credential and is charged to no quota.
func (d *decision) answerPreflight() *refusal {
	if !d.tables.shared.hasCORS() || !cors.IsPreflight(d.Request) {
		return nil
	}
	// The route is that of the request which is to follow.
	request := d.routeRequest(nil)
	request.Method = strings.ToUpper(d.Request.Header.Get(cors.RequestMethod))
	request.AnnouncedHeaders = d.Request.Header[cors.RequestHeaders]
	found := d.variantForOrigin(d.tables.shared.find(&request))
	if found == nil || found.cors == nil {
		return nil
	}
	d.route = found
	d.recordRoute()
	if denied := d.filterAddress(found.IPFilter); denied != nil {
		return denied
	}
	header, err := found.cors.Preflight(d.Request.Header)
	if err != nil {
		return d.newRefusal(refusal{status: http.StatusForbidden, ending: traffic.Preflight, message: err.Error()})
	}
	return d.newRefusal(refusal{status: http.StatusNoContent, ending: traffic.Preflight, header: header, page: &page{}})
}

// variantForOrigin returns the first tenant's variant of r that lists the request's origin, or else r,
// which may be nil. It is for requests with no caller to tell the tenant by.
func (d *decision) variantForOrigin(r *compiledRoute) *compiledRoute {
	if r == nil || r.cors.AllowsOrigin(d.Request.Header) {
		return r
	}
	for _, variant := range d.tables.shared.index.Variants(r.selector) {
		if variant.Route.cors.AllowsOrigin(d.Request.Header) {
			return variant.Route
		}
	}
	return r
}

// addCORSHeaders applies the route's cors block to a backend's response.
func (d *decision) addCORSHeaders(header http.Header) {
	if policy := d.route.cors; policy != nil {
		policy.Apply(d.Request.Header, header)
	}
}

// addCORSHeadersToRefusal lets a page read a response of authd's own, even one from before the route was found.
func (d *decision) addCORSHeadersToRefusal(header http.Header) {
	r := d.route
	if d.tables != nil && d.tables.shared.hasCORS() && d.Path != "" && d.Request.Header["Origin"] != nil {
		if r == nil {
			r = d.lookUpRoute()
		}
		if d.Caller == nil {
			r = d.variantForOrigin(r)
		}
	}
	if r != nil && r.cors != nil {
		r.cors.Apply(d.Request.Header, header)
	}
}
