package provider

import (
	"cmp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// tokenRules returns nil for a method whose credentials have no claims. m may be nil.
func (m *Method) tokenRules() *policy.TokenRules {
	if m == nil {
		return nil
	}
	switch c := m.config.(type) {
	case *policy.JWTAuth:
		return &c.TokenRules
	case *policy.OAuth:
		return &c.TokenRules
	}
	return nil
}

// ReadsClaims reports whether the method's credentials are tokens with claims. m may be nil.
func (m *Method) ReadsClaims() bool { return m.tokenRules() != nil }

// Assume returns the caller that a valid token with these claims would prove, or nil if the method
// would refuse its name or namespace. name, if it is set, replaces the one in the claims. The method must read claims.
func (m *Method) Assume(name string, claims traffic.Claims) *traffic.Caller {
	config := m.tokenRules()
	token := tokenInfo{claims: claims}
	named := token.single(config.NameClaim)
	if config.NameClaim == "" {
		named = cmp.Or(token.single("sub"), token.single("username"), token.single("client_id"))
	}
	name = cmp.Or(name, named, config.DefaultName, "(someone)")
	var namespaces []string
	if config.NamespaceClaim != "" {
		namespaces = claims[config.NamespaceClaim]
	}
	caller := newCaller(m.config.ObjectName(), &config.Grants, name, namespaces, claims[cmp.Or(config.RolesClaim, "roles")])
	if caller != nil {
		caller.Claims = claims
		caller.Scopes = strings.Fields(strings.Join(slices.Concat(claims["scope"], claims["scp"]), " "))
	}
	return caller
}
