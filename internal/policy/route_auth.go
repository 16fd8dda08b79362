package policy

import (
	"cmp"
	"errors"
	"slices"
	"strconv"

	"github.com/authd-proxy/authd/internal/schema"
)

// The built-in methods of authentication.
const (
	MethodBasic  = "basic"
	MethodBearer = "bearer"
	MethodAPIKey = "api_key"
	MethodMTLS   = "mtls"
)

var builtinMethods = []string{MethodBasic, MethodBearer, MethodAPIKey, MethodMTLS}

// IsBuiltinMethod reports whether one of a route's methods is authd's own, and not the name of a provider.
func IsBuiltinMethod(name string) bool { return slices.Contains(builtinMethods, name) }

// RouteAuth says who may use a route.
type RouteAuth struct {
	// Required is true unless it is set to false.
	Required *bool `json:"required,omitzero"`
	// Methods are built-in ones and names of providers. They are all the built-in ones if none is listed.
	Methods []string `json:"methods,omitzero"`
	// Users are admitted whatever their namespace and roles.
	Users []string `json:"users,omitzero"`
	Roles []string `json:"roles,omitzero"`
	// Scopes lists the scopes that a caller must have, all of them.
	Scopes []string `json:"scopes,omitzero"`
	// External names the service that is asked after the methods.
	External string `json:"external,omitzero"`
	// AllowPreflight lets a browser's CORS preflight through, since it never carries credentials.
	AllowPreflight bool `json:"allow_preflight,omitzero"`
	// IgnoreInvalidCredentials treats a caller with a wrong credential as anonymous.
	IgnoreInvalidCredentials bool `json:"ignore_invalid_credentials,omitzero"`
	// CloseOnExpiry ends an open stream when its token or API key expires.
	CloseOnExpiry bool `json:"close_on_expiry,omitzero" level:"2"`
}

// AdmitsAnonymous reports whether a caller needs no credential.
func (r *Route) AdmitsAnonymous() bool {
	return r.Match.Anonymous || (r.Auth.Required != nil && !*r.Auth.Required)
}

func (r *Route) presented() Object {
	shown := *r
	shown.Auth.Required = new(!r.AdmitsAnonymous())
	return &shown
}

func (a *RouteAuth) validate(onlyAnonymous bool) error {
	required := (a.Required == nil && !onlyAnonymous) || (a.Required != nil && *a.Required)
	switch {
	case onlyAnonymous && (required || len(a.Users) > 0 || len(a.Roles) > 0 || len(a.Scopes) > 0):
		return errors.New("a route that matches only anonymous callers cannot require a credential, a user, a role or a scope")
	case a.IgnoreInvalidCredentials && required:
		return schema.Errorf("ignore_invalid_credentials", "needs required = false")
	case slices.Contains(a.Users, ""):
		return schema.Errorf("users", "a name cannot be empty")
	}
	for i, method := range a.Methods {
		if builtin, _ := schema.Choose(method, builtinMethods); builtin != "" {
			a.Methods[i] = builtin
		} else if err := ValidateName(method); err != nil {
			return schema.WithinItem("methods", i, err)
		}
	}
	for i, user := range a.Users {
		if err := validateText(user, maxCredentialSize); err != nil {
			return schema.WithinItem("users", i, err)
		}
	}
	return cmp.Or(validateRoles("roles", a.Roles), validateScopes(a.Scopes))
}

func (a *RouteAuth) references() []reference {
	var references []reference
	for i, method := range a.Methods {
		if !IsBuiltinMethod(method) {
			references = append(references, reference{[]string{"auth", "methods", strconv.Itoa(i)}, Ref{kindMethod, method}})
		}
	}
	if a.External != "" {
		references = append(references, reference{[]string{"auth", "external"}, Ref{KindExternalAuth, a.External}})
	}
	return references
}
