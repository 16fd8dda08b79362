package proxy

import (
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// Tenants may each have a route with the same match block. findRoute chooses among them by the
// built-in credentials. A provider names a caller only after that, and the steps here then choose again.

// waitsForTenant reports whether the route's providers must be asked before authd knows whose route applies.
func (d *decision) waitsForTenant() bool {
	return !d.tenantChosen && len(d.route.access.providers) > 0 && d.tables.shared.index.Variants(d.route.selector) != nil
}

// moveToTenantRoute gives the request to the variant of its route that is meant for its caller, and
// reports whether that is another route. A request moves at most once.
func (d *decision) moveToTenantRoute() bool {
	own := d.tables.shared.variantFor(d.route, d.Caller)
	if d.tenantChosen || own == d.route {
		return false
	}
	d.route = own
	d.tenantChosen = true
	return true
}

// variantFor returns the variant of r that is meant for caller, which is usually r. Either may be nil.
func (l *routeList) variantFor(r *compiledRoute, caller *traffic.Caller) *compiledRoute {
	if r == nil || caller == nil {
		return r
	}
	if own := l.index.VariantFor(r.selector, caller.Entity(), caller.Namespace); own != nil {
		return own.Route
	}
	return r
}

// authoriseAgain authorises a request that has moved to another route. What the first route's provider
// said of the caller counts only if this route lists that provider too.
func (d *decision) authoriseAgain() *refusal {
	isProver := func(name string) bool { return d.tables.providers.Method(name) == d.credentials.provider }
	if !slices.ContainsFunc(d.route.access.providers, isProver) {
		d.credentials = credentials{}
		if refused := d.identify(); refused != nil {
			return refused
		}
	}
	return d.authorise()
}

// authoriseTenant is authorise for a route that waitsForTenant. It asks the providers before it applies
// the route's address filter, which may be another tenant's.
func (d *decision) authoriseTenant() *refusal {
	if refused := d.authenticate(); refused != nil {
		return refused
	}
	if d.moveToTenantRoute() {
		return d.authoriseAgain()
	}
	if denied := d.filterAddress(d.route.IPFilter); denied != nil {
		return denied
	}
	return d.authoriseCaller()
}
