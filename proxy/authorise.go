package proxy

import (
	"cmp"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/traffic"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// access is a route's compiled auth block.
type access struct {
	methods  auth.Methods
	optional bool
	// users holds entities, so a provider's caller cannot pass for a user of the same name.
	users map[string]bool
}

func compileAccess(r *policy.Route) access {
	a := access{methods: auth.MethodsOf(r.Auth.Methods), optional: r.AdmitsAnonymous()}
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
	if denied := x.authenticate(); denied != nil {
		return denied
	}
	return cmp.Or(x.filterUser(), x.permit())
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
	return x.refusing(refusal{status: status, ending: traffic.NoRoute, message: "no route matches this request", denial: true})
}

// authenticate leaves as the caller only one that the route's own methods prove.
func (x *exchange) authenticate() *refusal {
	methods := x.route.access.methods
	if x.credentials.method&^methods != 0 {
		if refused := x.identifyBy(methods); refused != nil {
			return refused
		}
	}
	wrong := x.credentials.wrong&methods != 0 && !x.route.Auth.IgnoreInvalidCredentials
	if x.Caller == nil && (wrong || !x.route.access.optional) {
		return x.unauthenticated(methods)
	}
	return nil
}

func (x *exchange) unauthenticated(methods auth.Methods) *refusal {
	message := "authentication is required"
	if x.credentials.wrong&methods != 0 {
		message = "the credentials are not valid"
	}
	return x.refusing(refusal{
		status: http.StatusUnauthorized, ending: traffic.Unauthenticated, message: message, challenge: methods.Challenge(), denial: true,
	})
}

// permit holds a caller to the route's namespace, users and roles.
func (x *exchange) permit() *refusal {
	r, caller := x.route, x.Caller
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
		x.Caller, x.User = nil, nil
		return nil
	}
	return forbidden
}
