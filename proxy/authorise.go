package proxy

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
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
func (x *exchange) authorise() *refusal {
	if x.route == nil {
		return cmp.Or(x.filterUser(), x.missingRoute())
	}
	if denied := x.filterAddress(x.route.IPFilter); denied != nil {
		return denied
	}
	if x.route.Auth.AllowPreflight && x.route.owner == nil && isPreflight(x.Request) {
		x.Caller = nil
		x.User = nil
		return nil
	}
	if refused := x.authenticate(); refused != nil {
		return refused
	}
	if name := x.route.Auth.External; name != "" && !x.credentials.assumed {
		return x.authoriseWith(x.tables.providers.External(name))
	}
	return x.checkCaller()
}

// isPreflight is true of nothing but what a browser sends before a request from another origin.
func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && r.ContentLength == 0 && r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
}

// authoriseWith asks the service last, unless it is the service that can name the caller.
func (x *exchange) authoriseWith(service *provider.External) *refusal {
	needsName := x.Caller == nil && service.NameHeader != "" && !x.hasWrongCredential()
	if !needsName {
		if denied := x.checkCaller(); denied != nil {
			return denied
		}
	}
	known := x.Caller
	if refused := x.askExternal(service); refused != nil || (!needsName && x.Caller == known) {
		return refused
	}
	return x.checkCaller()
}

// checkCaller holds whoever the caller has turned out to be to the route's auth block.
func (x *exchange) checkCaller() *refusal {
	if x.Caller == nil && (!x.route.access.optional || x.hasWrongCredential()) {
		return x.unauthenticated(x.route.access.methods)
	}
	if denied := x.filterUser(); denied != nil {
		return denied
	}
	if denied := x.checkPermission(); denied != nil {
		return denied
	}
	return x.checkScopes()
}

func (x *exchange) filterUser() *refusal {
	if x.User == nil {
		return nil
	}
	return x.filterAddress(x.User.IPFilter)
}

// missingRoute does not tell a stranger which routes exist.
func (x *exchange) missingRoute() *refusal {
	if x.Caller == nil && x.tables.users.HasUsers() {
		return x.unauthenticated(auth.AllMethods)
	}
	status := cmp.Or(int(x.tables.config.MissingRouteStatus), http.StatusNotFound)
	return x.newRefusal(refusal{status: status, ending: traffic.NoRoute, message: "no route matches this request", chargesAddress: true})
}

// authenticate leaves as the caller only one that the route's own methods prove.
func (x *exchange) authenticate() *refusal {
	a := &x.route.access
	if x.credentials.method&^a.methods != 0 {
		if refused := x.identifyBy(a.methods); refused != nil {
			return refused
		}
	}
	if x.Caller == nil && len(a.providers) > 0 && !x.credentials.assumed {
		return x.askProviders()
	}
	return nil
}

// hasWrongCredential reports whether the request has one that the route holds against it.
func (x *exchange) hasWrongCredential() bool {
	wrong := x.credentials.wrong&x.route.access.methods != 0 || x.credentials.wrongForProvider != 0
	return wrong && !x.route.Auth.IgnoreInvalidCredentials && !x.externalChecksCredentials()
}

func (x *exchange) unauthenticated(methods auth.Methods) *refusal {
	var schemes auth.Methods
	if x.route != nil {
		for _, name := range x.route.access.providers {
			schemes |= x.tables.providers.Method(name).Scheme
		}
	}
	r := refusal{
		status: http.StatusUnauthorized, ending: traffic.Unauthenticated, message: "authentication is required", challenge: methods.Challenge(schemes), chargesAddress: true,
	}
	if x.credentials.wrong&methods != 0 || x.credentials.wrongForProvider != 0 {
		r.message = "the credentials are not valid"
	}
	if x.credentials.wrongForProvider&auth.Bearer != 0 {
		// RFC 6750's error tells a client to get a new token.
		r.challenge = slices.Clone(r.challenge)
		r.challenge[slices.IndexFunc(r.challenge, func(c string) bool { return strings.HasPrefix(c, "Bearer") })] += `, error="invalid_token"`
	}
	return x.newRefusal(r)
}

// checkScopes holds a caller to the scopes of the route, and of the provider that knew it.
func (x *exchange) checkScopes() *refusal {
	needed := x.route.Auth.Scopes
	if m := x.credentials.provider; m != nil && len(m.Scopes) > 0 {
		needed = slices.Concat(m.Scopes, needed)
	}
	lacks := func(scope string) bool { return !slices.Contains(x.Caller.Scopes, scope) }
	if len(needed) == 0 || x.Caller == nil || (x.credentials.assumed && x.Caller.Provider != "") || !slices.ContainsFunc(needed, lacks) {
		return nil
	}
	challenge := `Bearer realm="Restricted", error="insufficient_scope", scope="` + strings.Join(needed, " ") + `"`
	return x.newRefusal(refusal{
		status: http.StatusForbidden, ending: traffic.Forbidden, message: "the token lacks a scope", challenge: []string{challenge}, chargesAddress: true,
	})
}

// checkPermission holds a caller to the route's namespace, users and roles.
func (x *exchange) checkPermission() *refusal {
	r := x.route
	caller := x.Caller
	switch {
	case r.owner != nil && r.owner != x.User:
		// The route was found by a credential that it does not take.
		return x.unauthenticated(r.access.methods)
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
		// Anyone may come in, but a name and roles from another tenant mean nothing here.
		x.Caller = nil
		x.User = nil
		return nil
	}
	return forbidden
}
