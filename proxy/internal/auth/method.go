package auth

import "github.com/authd-proxy/authd/internal/policy"

// Methods is a set of built-in methods.
type Methods uint8

// The methods. Bearer covers every way to send a token but the API key's header.
const (
	Basic Methods = 1 << iota
	Bearer
	APIKey
	MTLS

	AllMethods = Basic | Bearer | APIKey | MTLS
)

var methodsByName = map[string]Methods{
	policy.MethodBasic:  Basic,
	policy.MethodBearer: Bearer,
	policy.MethodAPIKey: APIKey,
	policy.MethodMTLS:   MTLS,
}

// MethodsOf returns the built-in methods among those that a route lists, or all if it lists none.
func MethodsOf(names []string) Methods {
	if len(names) == 0 {
		return AllMethods
	}
	var set Methods
	for _, name := range names {
		set |= methodsByName[name]
	}
	return set
}

var (
	basicChallenge  = []string{`Basic realm="Restricted"`}
	bearerChallenge = []string{`Bearer realm="Restricted"`}
	apiKeyChallenge = []string{`ApiKey realm="Restricted"`}
)

// Challenge returns the WWW-Authenticate header of a 401, which must not be
// changed. It names one scheme, Basic if it can, since browsers know no other.
func (m Methods) Challenge() []string {
	switch {
	case m&Basic != 0:
		return basicChallenge
	case m&Bearer != 0:
		return bearerChallenge
	case m&APIKey != 0:
		return apiKeyChallenge
	}
	return nil
}
