package provider

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// Claims that lie deeper, or whose dotted name is longer, are left out.
	maxClaimDepth    = 8
	maxClaimNameSize = 256
	maxCallerSize    = 1024
)

// tokenInfo is a token's claims, from a JWT's payload or from an introspection response.
type tokenInfo struct {
	claims traffic.Claims
	// members has the keys of each claim that is an object, but for those whose value is false or null.
	members traffic.Claims
	// expires and starts are the exp and nbf claims. Each is zero if its claim is absent.
	expires time.Time
	starts  time.Time
	// active is the field of that name in an introspection response (RFC 7662).
	active bool
}

// parseTokenInfo reads a JSON object, whose size its callers bound.
func parseTokenInfo(data []byte) (tokenInfo, error) {
	var object map[string]any
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	if !json.Valid(data) || decoder.Decode(&object) != nil || object == nil {
		return tokenInfo{}, errors.New("the response is not a JSON object")
	}
	s := tokenInfo{claims: traffic.Claims{}, members: traffic.Claims{}, active: object["active"] == true}
	s.flatten("", object, 0)
	var expiresErr, startsErr error
	s.expires, expiresErr = timeOf(object["exp"])
	s.starts, startsErr = timeOf(object["nbf"])
	return s, errors.Join(expiresErr, startsErr)
}

// flatten adds value to claims, and names nested values with dots. An object or an empty list
// gets an entry with no values, so that required_claims finds it.
func (s *tokenInfo) flatten(name string, value any, depth int) {
	claims := s.claims
	if value == nil || depth > maxClaimDepth || len(name) > maxClaimNameSize {
		return
	}
	if _, present := claims[name]; !present && name != "" {
		claims[name] = nil
	}
	switch value := value.(type) {
	case string:
		claims[name] = append(claims[name], value)
	case json.Number:
		claims[name] = append(claims[name], value.String())
	case bool:
		claims[name] = append(claims[name], strconv.FormatBool(value))
	case []any:
		for _, item := range value {
			s.flatten(name, item, depth+1)
		}
	case map[string]any:
		prefix := ""
		if depth > 0 {
			prefix = name + "."
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			if value[key] != nil && value[key] != false {
				s.members[name] = append(s.members[name], key)
			}
			s.flatten(prefix+key, value[key], depth+1)
		}
	}
}

func timeOf(value any) (time.Time, error) {
	if value == nil {
		return time.Time{}, nil
	}
	number, _ := value.(json.Number)
	seconds, err := number.Float64()
	if err != nil {
		return time.Time{}, errors.New("exp or nbf is not a number")
	}
	const maxSeconds = 1 << 40
	return time.UnixMilli(int64(max(0, min(seconds, maxSeconds)) * 1000)), nil
}

// single returns a claim's value if it has exactly one.
func (s *tokenInfo) single(name string) string {
	if values := s.claims[name]; len(values) == 1 {
		return values[0]
	}
	return ""
}

// rules are a provider's policy.TokenRules, compiled.
type rules struct {
	*policy.TokenRules
	provider string
	// nameClaims are tried in order.
	nameClaims []string
	patterns   map[string]*regexp.Regexp
}

func newRules(provider string, config *policy.TokenRules, nameClaims ...string) *rules {
	r := &rules{TokenRules: config, provider: provider, nameClaims: nameClaims, patterns: map[string]*regexp.Regexp{}}
	if config.NameClaim != "" {
		r.nameClaims = []string{config.NameClaim}
	}
	for name, pattern := range config.MatchClaims {
		r.patterns[name], _ = policy.CompileClaimPattern(pattern) // the provider has been validated
	}
	return r
}

// callerOf returns the caller that the claims describe, or why the rules
// refuse them at now. It does not check the issuer.
func (r *rules) callerOf(s *tokenInfo, now time.Time) checkResult {
	if reason := r.checkClaims(s, now); reason != "" {
		return rejected(reason)
	}
	if caller := r.describe(s, r.nameOf(s)); caller != nil {
		return checkResult{caller: caller}
	}
	return rejected(traffic.InvalidCaller)
}

func (r *rules) nameOf(s *tokenInfo) string {
	for _, claim := range r.nameClaims {
		if _, present := s.claims[claim]; present {
			return s.single(claim)
		}
	}
	return r.DefaultName
}

// describe returns the caller of this name with the token's namespace and roles, or nil if the provider may not give them.
func (r *rules) describe(s *tokenInfo, name string) *traffic.Caller {
	var namespaces []string
	if r.NamespaceClaim != "" {
		namespaces = s.claims[r.NamespaceClaim]
	}
	rolesClaim := r.RolesClaim
	if rolesClaim == "" {
		rolesClaim = "roles"
	}
	// Zitadel gives the roles as the keys of an object.
	caller := newCaller(r.provider, &r.Grants, name, namespaces, slices.Concat(s.claims[rolesClaim], s.members[rolesClaim]))
	if caller == nil {
		return nil
	}
	caller.Claims = s.claims
	caller.Scopes = strings.Fields(strings.Join(slices.Concat(s.claims["scope"], s.claims["scp"]), " "))
	if !s.expires.IsZero() {
		caller.Expires = s.expires.Add(time.Duration(r.Leeway))
	}
	return caller
}

// checkClaims looks at the expiry last, so that "expired" means that nothing else is wrong.
func (r *rules) checkClaims(s *tokenInfo, now time.Time) traffic.AuthError {
	if len(r.Audience) > 0 && !slices.ContainsFunc(s.claims["aud"], func(aud string) bool { return slices.Contains(r.Audience, aud) }) {
		return traffic.WrongAudience
	}
	for _, name := range r.RequiredClaims {
		if _, present := s.claims[name]; !present {
			return traffic.MissingClaim
		}
	}
	for name, pattern := range r.patterns {
		if !slices.ContainsFunc(s.claims[name], pattern.MatchString) {
			return traffic.ClaimMismatch
		}
	}
	switch leeway := time.Duration(r.Leeway); {
	case now.Add(leeway).Before(s.starts):
		return traffic.TokenNotYetValid
	case !s.expires.IsZero() && !now.Before(s.expires.Add(leeway)):
		return traffic.TokenExpired
	}
	return ""
}

// cachedUntil is when a token that is checked at now must be checked again:
// after ttl, or at its expiry if that is sooner.
func (r *rules) cachedUntil(s *tokenInfo, now time.Time, ttl time.Duration) time.Time {
	if end := s.expires.Add(time.Duration(r.Leeway)); !s.expires.IsZero() && end.Before(now.Add(ttl)) {
		return end
	}
	return now.Add(ttl)
}

// newCaller returns the caller that a provider describes, with only the roles that the provider may give. It
// returns nil if the name is invalid or the namespace is outside the provider's.
func newCaller(provider string, g *policy.Grants, name string, namespaces, roles []string) *traffic.Caller {
	// The name goes to backends in a header, where control characters or outer
	// spaces could make it read as another user's.
	invalid := name == "" || len(name) > maxCallerSize || strings.TrimSpace(name) != name ||
		strings.ContainsFunc(name, func(r rune) bool { return unicode.IsControl(r) || r == utf8.RuneError })
	if invalid || len(namespaces) > 1 {
		return nil
	}
	caller := traffic.NewCaller(provider, name)
	caller.Namespace = g.Namespace
	caller.Roles = g.RolesOf(roles)
	if len(namespaces) == 1 && namespaces[0] != "" {
		caller.Namespace = strings.Trim(namespaces[0], "/")
	}
	if !policy.Within(caller.Namespace, g.Namespace) {
		return nil
	}
	return caller
}
