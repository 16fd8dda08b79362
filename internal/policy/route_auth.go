package policy

import (
	"errors"
	"slices"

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

// RouteAuth says who may use a route.
type RouteAuth struct {
	// Required is true unless it is set to false.
	Required *bool `json:"required,omitzero"`
	// Methods are all the built-in ones if none is listed.
	Methods []string `json:"methods,omitzero"`
	// Users are admitted whatever their namespace and roles.
	Users []string `json:"users,omitzero"`
	Roles []string `json:"roles,omitzero"`
	// IgnoreInvalidCredentials takes a caller with a wrong credential for an anonymous one.
	IgnoreInvalidCredentials bool `json:"ignore_invalid_credentials,omitzero"`
}

// AdmitsAnonymous reports whether a caller needs no credential.
func (r *Route) AdmitsAnonymous() bool {
	return r.Match.Anonymous || r.Auth.Required != nil && !*r.Auth.Required
}

func (a *RouteAuth) validate(onlyAnonymous bool) error {
	required := a.Required == nil && !onlyAnonymous || a.Required != nil && *a.Required
	switch {
	case onlyAnonymous && (required || len(a.Users) > 0 || len(a.Roles) > 0):
		return errors.New("a route that matches only anonymous callers cannot require a credential, a user or a role")
	case a.IgnoreInvalidCredentials && required:
		return schema.Errorf("ignore_invalid_credentials", "needs required = false")
	case slices.Contains(a.Users, ""):
		return schema.Errorf("users", "a name cannot be empty")
	}
	for i, method := range a.Methods {
		settled, err := schema.Choose(method, builtinMethods)
		if err == nil && settled == "" {
			err = errors.New("a method cannot be empty")
		}
		if err != nil {
			return schema.WithinItem("methods", i, err)
		}
		a.Methods[i] = settled
	}
	for i, user := range a.Users {
		if err := validateText(user, maxCredentialSize); err != nil {
			return schema.WithinItem("users", i, err)
		}
	}
	return validateRoles("roles", a.Roles)
}
