package proxy

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/cors"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// access is a route's compiled auth block.
type access struct {
	methods auth.Methods
	// providers are the methods that are not built in.
	providers []string
	optional  bool
	// users holds entities, so a provider's caller cannot pass for a user of the same name.
	users map[string]bool
	// identityEdits are the request_headers that an external service also gets.
	identityEdits headerEdits
}

func compileAccess(r *policy.Route) access {
	a := access{methods: auth.MethodsOf(r.Auth.Methods), optional: r.AdmitsAnonymous()}
	a.providers = slices.DeleteFunc(slices.Clone(r.Auth.Methods), policy.IsBuiltinMethod)
	if r.Auth.External != "" {
		a.identityEdits = identityEdits(r.RequestHeaders)
	}
	if len(r.Auth.Users) > 0 {
		a.users = make(map[string]bool, len(r.Auth.Users))
		for _, entity := range r.Auth.Users {
			a.users[entity] = true
		}
	}
	return a
}

// authorise decides whether the caller may use the route that was found.
func (d *decision) authorise() *refusal {
	if d.route == nil {
		return cmp.Or(d.filterUser(), d.missingRoute())
	}
	letsPreflightPass := d.route.Auth.AllowPreflight && d.route.owner == nil && cors.IsPreflight(d.Request)
	if !letsPreflightPass && d.waitsForTenant() {
		return d.authoriseTenant()
	}
	if denied := d.filterAddress(d.route.IPFilter); denied != nil {
		return denied
	}
	if letsPreflightPass {
		d.Caller = nil
		d.User = nil
		return nil
	}
	if refused := d.authenticate(); refused != nil {
		return refused
	}
	return d.authoriseCaller()
}

// authoriseCaller decides on the caller that authenticate has left, who may be anonymous.
func (d *decision) authoriseCaller() *refusal {
	if name := d.route.Auth.External; name != "" && !d.isDryRun() {
		return d.authoriseWith(d.tables.providers.External(name))
	}
	return d.checkCaller()
}

// authoriseWith checks the caller, and then asks the external service. If the caller is unknown and
// the service can identify callers, the service is asked first. A caller that the service sets is
// checked afterwards.
func (d *decision) authoriseWith(service *provider.External) *refusal {
	needsName := d.Caller == nil && service.NameHeader != "" && !d.hasWrongCredential()
	if !needsName {
		if denied := d.checkCaller(); denied != nil {
			return denied
		}
	}
	known := d.Caller
	if refused := d.askExternal(service); refused != nil || (!needsName && d.Caller == known) {
		return refused
	}
	if d.moveToTenantRoute() {
		return d.authoriseAgain()
	}
	return d.checkCaller()
}

// checkCaller checks the identified or anonymous caller against the route's auth block and the user's
// address filter.
func (d *decision) checkCaller() *refusal {
	if d.Caller == nil && (!d.route.access.optional || d.hasWrongCredential()) {
		d.hintAtOpenRoute()
		return d.unauthenticated(d.route.access.methods)
	}
	if denied := d.filterUser(); denied != nil {
		return denied
	}
	if denied := d.checkPermission(); denied != nil {
		return denied
	}
	return d.checkScopes()
}

func (d *decision) filterUser() *refusal {
	if d.User == nil {
		return nil
	}
	return d.filterAddress(d.User.IPFilter)
}

// missingRoute refuses a request that matches no route. If there are any users, an anonymous caller
// gets 401, so that it cannot learn which routes exist.
func (d *decision) missingRoute() *refusal {
	if d.Caller == nil && d.tables.users.HasUsers() {
		return d.unauthenticated(auth.AllMethods)
	}
	status := cmp.Or(int(d.tables.config.MissingRouteStatus), http.StatusNotFound)
	return d.newRefusal(refusal{status: status, ending: traffic.NoRoute, message: "no route matches this request", chargesAddress: true})
}

// authenticate identifies the caller again if the route does not accept the method that identify used.
// If that leaves no caller, it asks the route's providers.
func (d *decision) authenticate() *refusal {
	if d.isDryRun() {
		d.Caller = d.assumed.caller
		return nil
	}
	a := &d.route.access
	if d.credentials.method&^a.methods != 0 {
		if refused := d.identifyBy(a.methods); refused != nil {
			return refused
		}
	}
	if d.Caller == nil && len(a.providers) > 0 {
		return d.askProviders()
	}
	return nil
}

// hasWrongCredential reports whether the request has a wrong credential for which the route must
// refuse it, even if the route admits anonymous callers.
func (d *decision) hasWrongCredential() bool {
	wrong := d.credentials.wrong&d.route.access.methods != 0 || d.credentials.wrongForProvider != 0
	return wrong && !d.route.Auth.IgnoreInvalidCredentials && !d.externalChecksCredentials()
}

func (d *decision) unauthenticated(methods auth.Methods) *refusal {
	var schemes auth.Methods
	if d.route != nil {
		for _, name := range d.route.access.providers {
			schemes |= d.tables.providers.Method(name).Scheme
		}
	}
	r := refusal{
		status: http.StatusUnauthorized, ending: traffic.Unauthenticated, message: "authentication is required", challenge: methods.Challenge(schemes), chargesAddress: true,
	}
	if d.credentials.wrong&methods != 0 || d.credentials.wrongForProvider != 0 {
		r.message = "the credentials are not valid"
	}
	if d.credentials.wrongForProvider&auth.Bearer != 0 {
		// RFC 6750's error tells a client to get a new token.
		r.challenge = slices.Clone(r.challenge)
		r.challenge[slices.IndexFunc(r.challenge, func(c string) bool { return strings.HasPrefix(c, "Bearer") })] += `, error="invalid_token"`
	}
	return d.newRefusal(r)
}

// checkScopes refuses a caller who lacks a scope that the route, or the provider that identified the
// caller, requires. A dry run has no token, so it lets a provider's caller pass.
func (d *decision) checkScopes() *refusal {
	needed := d.route.Auth.Scopes
	if m := d.credentials.provider; m != nil && len(m.Scopes) > 0 {
		needed = slices.Concat(m.Scopes, needed)
	}
	lacks := func(scope string) bool { return !slices.Contains(d.Caller.Scopes, scope) }
	if len(needed) == 0 || d.Caller == nil || (d.isDryRun() && d.Caller.Provider != "") || !slices.ContainsFunc(needed, lacks) {
		return nil
	}
	challenge := `Bearer realm="Restricted", error="insufficient_scope", scope="` + strings.Join(needed, " ") + `"`
	return d.newRefusal(refusal{
		status: http.StatusForbidden, ending: traffic.Forbidden, message: "the token lacks a scope", challenge: []string{challenge}, chargesAddress: true,
	})
}

// checkPermission checks the caller against the route's owner, namespace, users and roles.
func (d *decision) checkPermission() *refusal {
	r := d.route
	caller := d.Caller
	switch {
	case r.owner != nil && r.owner != d.User:
		// The route was found by a credential that it does not accept.
		return d.unauthenticated(r.access.methods)
	case caller == nil || r.access.users[caller.Entity()]:
		return nil
	}
	inside := policy.Within(caller.Namespace, r.Namespace)
	open := len(r.Auth.Users) == 0 && len(r.Auth.Roles) == 0
	hasRole := slices.ContainsFunc(r.Auth.Roles, func(role string) bool { return slices.Contains(caller.Roles, role) })
	switch {
	case inside && (open || hasRole):
		return nil
	case open && r.access.optional:
		// The route admits anonymous callers. Treat this one as such, so that the backend never sees another tenant's name and roles.
		d.Caller = nil
		d.User = nil
		return nil
	}
	return forbidden
}
