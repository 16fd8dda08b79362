package provider

import (
	"cmp"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// tokenRules returns nil for a method whose credentials have no claims. m may be nil.
func (m *Method) tokenRules() *rules {
	if m == nil {
		return nil
	}
	switch c := m.checker.(type) {
	case *jwtChecker:
		return c.rules
	case *introspector:
		return c.rules
	}
	return nil
}

// ReadsClaims reports whether the method's credentials are tokens with claims. m may be nil.
func (m *Method) ReadsClaims() bool { return m.tokenRules() != nil }

// Assume returns the caller that a valid token with these claims would prove, or nil if the method
// would refuse its name or namespace. name, if it is set, replaces the one in the claims. The method must read claims.
func (m *Method) Assume(name string, claims traffic.Claims) *traffic.Caller {
	r := m.tokenRules()
	token := &tokenInfo{claims: claims}
	return r.describe(token, cmp.Or(name, r.nameOf(token), "(someone)"))
}
