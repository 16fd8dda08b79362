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
	s := tokenInfo{claims: traffic.Claims{}, active: object["active"] == true}
	flatten(s.claims, "", object, 0)
	var expiresErr, startsErr error
	s.expires, expiresErr = timeOf(object["exp"])
	s.starts, startsErr = timeOf(object["nbf"])
	return s, errors.Join(expiresErr, startsErr)
}

// flatten adds value to claims, and names nested values with dots. An object or an empty list
// gets an entry with no values, so that required_claims finds it.
func flatten(claims traffic.Claims, name string, value any, depth int) {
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
			flatten(claims, name, item, depth+1)
		}
	case map[string]any:
		if depth > 0 {
			name += "."
		}
		for _, key := range slices.Sorted(maps.Keys(value)) {
			flatten(claims, name+key, value[key], depth+1)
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

// callerOf returns the caller that the claims describe, or nil if the rules
// refuse them at now. It does not check the issuer.
func (r *rules) callerOf(s *tokenInfo, now time.Time) *traffic.Caller {
	if !r.accepts(s, now) {
		return nil
	}
	name := r.DefaultName
	for _, claim := range r.nameClaims {
		if _, present := s.claims[claim]; present {
			name = s.single(claim)
			break
		}
	}
	var namespaces []string
	if r.NamespaceClaim != "" {
		namespaces = s.claims[r.NamespaceClaim]
	}
	rolesClaim := r.RolesClaim
	if rolesClaim == "" {
		rolesClaim = "roles"
	}
	caller := newCaller(r.provider, &r.Grants, name, namespaces, s.claims[rolesClaim])
	if caller != nil {
		caller.Claims = s.claims
		caller.Scopes = strings.Fields(strings.Join(slices.Concat(s.claims["scope"], s.claims["scp"]), " "))
	}
	return caller
}

func (r *rules) accepts(s *tokenInfo, now time.Time) bool {
	leeway := time.Duration(r.Leeway)
	if (!s.expires.IsZero() && !now.Before(s.expires.Add(leeway))) || now.Add(leeway).Before(s.starts) {
		return false
	}
	if len(r.Audience) > 0 && !slices.ContainsFunc(s.claims["aud"], func(aud string) bool { return slices.Contains(r.Audience, aud) }) {
		return false
	}
	for _, name := range r.RequiredClaims {
		if _, present := s.claims[name]; !present {
			return false
		}
	}
	for name, pattern := range r.patterns {
		if !slices.ContainsFunc(s.claims[name], pattern.MatchString) {
			return false
		}
	}
	return true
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
