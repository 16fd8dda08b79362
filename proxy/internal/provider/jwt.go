package provider

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

const defaultJWTCacheTTL = time.Hour

// jwtChecker checks signed tokens. It never waits at the auth.Gate, because a check is
// quick and sends the token to no other server.
type jwtChecker struct {
	rules      *rules
	algorithms []policy.Algorithm
	// accessOnly refuses refresh and ID tokens.
	accessOnly      bool
	allowMissingExp bool
	secret          []byte
	// fixed is used if published is nil.
	fixed     *keySet
	published *publishedKeys

	ttl      time.Duration
	verified cache[verifiedToken]
}

type verifiedToken struct {
	caller *traffic.Caller
	// by is the key set that verified the token, or nil if the shared secret did.
	// Once the set has changed, the token is verified again.
	by *keySet
}

// newJWT caches tokens for ttl at most, or for an hour if that is zero.
func newJWT(config *policy.JWTAuth, ttl time.Duration, logger hclog.Logger) *jwtChecker {
	j := &jwtChecker{
		rules:           newRules(config.Name, &config.TokenRules, "sub"),
		algorithms:      config.Algorithms,
		allowMissingExp: config.AllowMissingExp,
		secret:          []byte(config.Secret),
		fixed:           &keySet{},
		ttl:             cmp.Or(ttl, defaultJWTCacheTTL),
	}
	keys, _ := config.PublicKey.Keys() // the provider has been validated
	for _, key := range keys {
		j.fixed.keys = append(j.fixed.keys, jose.JSONWebKey{Key: key})
	}
	if config.Published() {
		j.published = newPublishedKeys(config, logger)
	}
	return j
}

func (j *jwtChecker) check(ctx context.Context, token string, gate auth.Gate) (checkResult, error) {
	sum := auth.Hash(token)
	now := time.Now()
	if known, found := j.verified.get(sum, now); found {
		if known.by == nil {
			return checkResult{caller: known.caller}, nil
		}
		if keys, err := j.keys(ctx); err != nil || keys == known.by {
			return checkResult{caller: known.caller}, err
		}
	}
	signed, reason := parseSignedToken(token, j.algorithms)
	if reason != "" {
		return rejected(reason), nil
	}
	// The claims come first, so that another issuer's token never causes a fetch of keys.
	s, result := j.read(signed, now)
	if result.caller == nil && result.reason != traffic.TokenExpired {
		result.genuine = gate.CountsFailures() && j.signedByKnownKey(ctx, signed, &s, result.reason)
		return result, nil
	}
	by, reason, err := j.verify(ctx, signed, &s)
	switch {
	case reason != "":
		return rejected(reason), nil
	case result.caller == nil:
		// An expired token is refused even if its key cannot be had. An outage is no failed login.
		result.genuine = true
		return result, nil
	case err != nil:
		return checkResult{}, err
	}
	j.verified.put(sum, verifiedToken{result.caller, by}, len(token), j.rules.cachedUntil(&s, now, j.ttl))
	return result, nil
}

// signedByKnownKey reports whether a token whose claims were rejected for reason has a good signature. It
// fetches keys only for a token that would be accepted later.
func (j *jwtChecker) signedByKnownKey(ctx context.Context, signed *signedToken, s *tokenInfo, reason traffic.AuthError) bool {
	switch reason {
	case traffic.MalformedToken:
		return false
	case traffic.TokenNotYetValid:
		_, wrong, err := j.verify(ctx, signed, s)
		return wrong == "" && err == nil
	}
	return j.checkWithKnownKeys(signed, s) == ""
}

// checkWithKnownKeys returns why the token's signature is not good, or "" if it is. It fetches no keys.
func (j *jwtChecker) checkWithKnownKeys(signed *signedToken, s *tokenInfo) traffic.AuthError {
	if signed.algorithm.Symmetric() {
		if !signed.verifiedBy(j.secret) {
			return traffic.BadSignature
		}
		return ""
	}
	known := j.fixed
	if j.published != nil {
		known = j.published.latest.Load().set
	}
	if known == nil {
		return traffic.UnknownKey
	}
	return known.check(signed, s)
}

// read returns what the token would prove if its signature were good.
func (j *jwtChecker) read(signed *signedToken, now time.Time) (tokenInfo, checkResult) {
	s, err := parseTokenInfo(signed.payload)
	switch {
	case err != nil:
		return s, rejected(traffic.MalformedToken)
	case j.rules.Issuer != "" && !s.issuedBy(j.rules.Issuer):
		return s, rejected(traffic.WrongIssuer)
	case s.expires.IsZero() && !j.allowMissingExp:
		return s, rejected(traffic.MissingClaim)
	case j.accessOnly && !s.isAccessToken(signed.mediaType):
		return s, rejected(traffic.NotAnAccessToken)
	}
	return s, j.rules.callerOf(&s, now)
}

func (j *jwtChecker) keys(ctx context.Context) (*keySet, error) {
	if j.published == nil {
		return j.fixed, nil
	}
	return j.published.current(ctx)
}

// verify returns the key set that verified the token, which is nil if the shared secret did.
func (j *jwtChecker) verify(ctx context.Context, signed *signedToken, s *tokenInfo) (*keySet, traffic.AuthError, error) {
	if signed.algorithm.Symmetric() {
		return nil, j.checkWithKnownKeys(signed, s), nil
	}
	asked := time.Now()
	by, err := j.keys(ctx)
	if err != nil {
		return nil, "", err
	}
	reason := by.check(signed, s)
	if reason == "" || j.published == nil || by.has(signed.keyID) {
		return by, reason, nil
	}
	newer, err := j.published.refetch(ctx, asked)
	if err != nil {
		return nil, "", err
	}
	if newer != by {
		reason = newer.check(signed, s)
	}
	return newer, reason, nil
}

// keySet is one version of an issuer's public keys. It never changes.
type keySet struct {
	keys []jose.JSONWebKey
	// issuer is set if discovery found it.
	issuer string
	// keyIssuers has, by key ID, the issuer to which the set confines a key, as Entra does.
	keyIssuers map[string]string
	// digest tells whether a later fetch brought anything new.
	digest digest
}

func (s *keySet) has(id string) bool {
	return id != "" && slices.ContainsFunc(s.keys, func(key jose.JSONWebKey) bool { return key.KeyID == id })
}

// check returns why no key of the set verifies the token, or "" if one does.
func (s *keySet) check(signed *signedToken, claims *tokenInfo) traffic.AuthError {
	reason := traffic.UnknownKey
	for _, key := range s.keys {
		named := key.KeyID == signed.keyID || key.KeyID == "" || signed.keyID == ""
		if !named || (key.Algorithm != "" && key.Algorithm != string(signed.algorithm)) || !signed.algorithm.Takes(key.Key) {
			continue
		}
		if signed.verifiedBy(key.Key) {
			return s.checkIssuer(key.KeyID, claims)
		}
		reason = traffic.BadSignature
	}
	return reason
}

func (s *keySet) checkIssuer(keyID string, claims *tokenInfo) traffic.AuthError {
	// Where all tenants share one set, a key of one tenant must not sign for another.
	confinedTo := s.keyIssuers[keyID]
	shared := strings.Contains(s.issuer, tenantPlaceholder)
	if (s.issuer != "" && !claims.issuedBy(s.issuer)) || (shared && confinedTo != "" && !claims.issuedBy(confinedTo)) {
		return traffic.WrongIssuer
	}
	return ""
}
