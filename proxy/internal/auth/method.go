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

// challenges holds the header for each set of the methods that have a scheme.
var challenges = func() (all [(Basic | Bearer | APIKey) + 1][]string) {
	for set := range all {
		for i, scheme := range []string{"Basic", "Bearer", "ApiKey"} {
			if set&(1<<i) != 0 {
				all[set] = append(all[set], scheme+` realm="Restricted"`)
			}
		}
	}
	return all
}()

// Challenge returns the WWW-Authenticate header of a 401, which the caller must not modify. It names the schemes
// of the route's providers, and one built-in scheme: Basic if that is allowed, since browsers know no other.
func (m Methods) Challenge(providers Methods) []string {
	first := m & -m
	return challenges[(first|providers)&^MTLS]
}
