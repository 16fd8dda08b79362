package policy

import (
	"cmp"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// TokenRules says where a token is found, what its claims must be, and which caller they make.
type TokenRules struct {
	// Sources are tried in order. The default is a bearer token.
	Sources []Source `json:"sources,omitzero"`
	Issuer  string   `json:"issuer,omitzero"`
	// Audience lists the values of which a token must name one.
	Audience []string        `json:"audience,omitzero"`
	Leeway   schema.Duration `json:"leeway,omitzero"`
	// Scopes lists the scopes that a token must have, all of them.
	Scopes []string `json:"scopes,omitzero"`
	// RequiredClaims must be present. MatchClaims must also have a value that a regular expression matches whole.
	RequiredClaims []string          `json:"required_claims,omitzero"`
	MatchClaims    map[string]string `json:"match_claims,omitzero"`
	// MaxTokenSize is 32 KiB if it is not set.
	MaxTokenSize schema.Size `json:"max_token_size,omitzero" level:"2"`

	NameClaim string `json:"name_claim,omitzero"`
	// DefaultName names the caller of a token that lacks NameClaim. Without it, such a token is refused.
	DefaultName    string `json:"default_name,omitzero"`
	RolesClaim     string `json:"roles_claim,omitzero"`
	NamespaceClaim string `json:"namespace_claim,omitzero"`
	Grants
}

const maxTokenSize = 1 << 20

func (t *TokenRules) credentialSources() []Source { return t.Sources }

func (t *TokenRules) validate() error {
	switch {
	case t.MaxTokenSize > maxTokenSize:
		return schema.Errorf("max_token_size", "cannot be above 1MiB")
	case slices.Contains(t.Audience, ""):
		return schema.Errorf("audience", "an audience cannot be empty")
	case slices.Contains(t.RequiredClaims, ""):
		return schema.Errorf("required_claims", "a claim needs a name")
	case t.RolesClaim != "" && len(t.AllowedRoles) == 0:
		return schema.Errorf("roles_claim", `needs allowed_roles, the roles that this provider may grant, or ["*"] for any`)
	}
	for _, name := range slices.Sorted(maps.Keys(t.MatchClaims)) {
		if _, err := CompileClaimPattern(t.MatchClaims[name]); err != nil {
			return schema.Within("match_claims", schema.Within(name, err))
		}
	}
	return cmp.Or(schema.Within("default_name", validateText(t.DefaultName, maxNameSize)), validateScopes(t.Scopes), t.Grants.validate())
}

// CompileClaimPattern returns a value of MatchClaims as an expression that matches whole values.
func CompileClaimPattern(pattern string) (*regexp.Regexp, error) {
	if err := validateText(pattern, maxCredentialSize); err != nil {
		return nil, err
	}
	// The pattern is compiled alone first, since a stray ")" in it would close the group below and escape the anchors.
	if _, err := regexp.Compile(pattern); err != nil {
		return nil, err
	}
	return regexp.Compile(`^(?:` + pattern + `)$`)
}

// KeySet says where an issuer publishes its keys.
type KeySet struct {
	JWKSURL URL `json:"jwks_url,omitzero"`
	// OIDCDiscoveryURL is the issuer's URL, or that of its discovery document.
	OIDCDiscoveryURL    URL             `json:"oidc_discovery_url,omitzero"`
	JWKSRefreshInterval schema.Duration `json:"jwks_refresh_interval,omitzero"`
}

// Published reports whether there is a key set to fetch.
func (k *KeySet) Published() bool { return k.JWKSURL != "" || k.OIDCDiscoveryURL != "" }

func (k *KeySet) validate() error {
	switch {
	case k.JWKSURL != "" && k.OIDCDiscoveryURL != "":
		return schema.Errorf("jwks_url", "give jwks_url or oidc_discovery_url, not both")
	case k.JWKSRefreshInterval != 0 && !k.Published():
		return schema.Errorf("jwks_refresh_interval", "needs jwks_url or oidc_discovery_url")
	}
	return cmp.Or(validateServiceURL("jwks_url", k.JWKSURL), validateServiceURL("oidc_discovery_url", k.OIDCDiscoveryURL))
}

// Algorithm is a way to sign a JWT.
type Algorithm string

// Choices implements schema.Enum.
func (Algorithm) Choices() []string {
	return []string{"HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"}
}

// Symmetric reports whether the algorithm takes a secret, and not a public key.
func (a Algorithm) Symmetric() bool { return strings.HasPrefix(string(a), "HS") }

// JWTAuth checks signed tokens.
type JWTAuth struct {
	Name string `json:"name" authd:"label"`
	Meta
	Algorithms []Algorithm   `json:"algorithms" authd:"required"`
	Secret     schema.Secret `json:"secret,omitzero"`
	PublicKey  PublicKeys    `json:"public_key,omitzero"`
	KeySet
	// AllowMissingExp accepts tokens that never expire.
	AllowMissingExp bool `json:"allow_missing_exp,omitzero"`
	TokenRules
	Service
}

// Kind implements Object.
func (*JWTAuth) Kind() Kind { return KindJWTAuth }

// ObjectName implements Object.
func (j *JWTAuth) ObjectName() string { return j.Name }

// IdentityHeaders implements Provider.
func (*JWTAuth) IdentityHeaders() []HeaderName { return nil }

// Validate implements Object.
func (j *JWTAuth) Validate() error {
	return cmp.Or(validateProviderName(j.Name), j.KeySet.validate(), j.validateKeys(), j.TokenRules.validate(), j.Service.validate())
}

func (j *JWTAuth) validateKeys() error {
	symmetric := slices.ContainsFunc(j.Algorithms, Algorithm.Symmetric)
	asymmetric := slices.ContainsFunc(j.Algorithms, func(a Algorithm) bool { return !a.Symmetric() })
	switch {
	case len(j.Algorithms) == 0 || slices.Contains(j.Algorithms, ""):
		return schema.Errorf("algorithms", `list the algorithms that the issuer signs with, as in ["RS256"]`)
	case j.PublicKey != "" && j.Published():
		return schema.Errorf("public_key", "give one of public_key, jwks_url and oidc_discovery_url")
	case symmetric != (j.Secret != ""):
		return schema.Errorf("secret", "a secret goes with the algorithms HS256, HS384 and HS512, and they need one")
	case asymmetric != (j.PublicKey != "" || j.Published()):
		return schema.Errorf("algorithms", "the RS, PS, ES and EdDSA algorithms go with public_key, jwks_url or oidc_discovery_url, and they need one")
	case strings.Contains(string(j.Secret), "-----BEGIN"):
		return schema.Errorf("secret", "whoever knows a secret can sign with it, so it cannot be a PEM key; use public_key")
	}
	return schema.Within("public_key", j.PublicKey.validate(j.Algorithms))
}

func (j *JWTAuth) uniqueKeys() []uniqueKey { return providerUniqueKeys(j.Name) }

func (j *JWTAuth) references() []reference { return namespaceReference("namespace", j.Namespace) }

// OAuth checks access tokens by asking their issuer, or against its published keys.
type OAuth struct {
	Name string `json:"name" authd:"label"`
	Meta
	IntrospectionURL URL           `json:"introspection_url,omitzero"`
	ClientID         string        `json:"client_id,omitzero"`
	ClientSecret     schema.Secret `json:"client_secret,omitzero"`
	// Algorithms go with a KeySet, and are RS256 alone if none is listed.
	Algorithms []Algorithm `json:"algorithms,omitzero"`
	KeySet
	// CacheTTL is how long an introspection result is reused. With zero, every request asks the issuer.
	CacheTTL schema.Duration `json:"cache_ttl,omitzero"`
	TokenRules
	Service
}

// Kind implements Object.
func (*OAuth) Kind() Kind { return KindOAuth }

// ObjectName implements Object.
func (o *OAuth) ObjectName() string { return o.Name }

// IdentityHeaders implements Provider.
func (*OAuth) IdentityHeaders() []HeaderName { return nil }

// Validate implements Object.
func (o *OAuth) Validate() error {
	switch {
	case (o.IntrospectionURL != "") == o.Published():
		return errors.New("give one of introspection_url, jwks_url and oidc_discovery_url")
	case o.ClientSecret != "" && o.ClientID == "":
		return schema.Errorf("client_secret", "needs client_id")
	case o.ClientID != "" && o.Published():
		return schema.Errorf("client_id", "is only for introspection_url")
	case len(o.Algorithms) > 0 && !o.Published():
		return schema.Errorf("algorithms", "is only for jwks_url and oidc_discovery_url")
	case slices.ContainsFunc(o.Algorithms, func(a Algorithm) bool { return a == "" || a.Symmetric() }):
		return schema.Errorf("algorithms", "published keys go with the RS, PS, ES and EdDSA algorithms")
	}
	return cmp.Or(
		validateProviderName(o.Name),
		validateServiceURL("introspection_url", o.IntrospectionURL),
		o.KeySet.validate(), o.TokenRules.validate(), o.Service.validate(),
	)
}

func (o *OAuth) uniqueKeys() []uniqueKey { return providerUniqueKeys(o.Name) }

func (o *OAuth) references() []reference { return namespaceReference("namespace", o.Namespace) }
