package provider

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

const defaultJWTCacheTTL = time.Hour

// jwtChecker checks signed tokens. It needs no auth.Gate, because a check is
// quick and sends the token to no other server.
type jwtChecker struct {
	rules           *rules
	algorithms      []jose.SignatureAlgorithm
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
		allowMissingExp: config.AllowMissingExp,
		fixed:           &keySet{},
		ttl:             cmp.Or(ttl, defaultJWTCacheTTL),
	}
	for _, algorithm := range config.Algorithms {
		j.algorithms = append(j.algorithms, jose.SignatureAlgorithm(algorithm))
	}
	if config.Secret != "" {
		// go-jose refuses a secret shorter than the hash, but issuers do use such secrets. Pad it
		// with zeros: HMAC does the same, so the signatures do not change.
		const minBlockSize = 64
		j.secret = make([]byte, max(len(config.Secret), minBlockSize))
		copy(j.secret, config.Secret)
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

func (j *jwtChecker) check(ctx context.Context, token string, _ auth.Gate) (*traffic.Caller, error) {
	sum := auth.Hash(token)
	now := time.Now()
	if known, found := j.verified.get(sum, now); found {
		if known.by == nil {
			return known.caller, nil
		}
		if keys, err := j.keys(ctx); err != nil || keys == known.by {
			return known.caller, err
		}
	}
	// The claims come first, so that another issuer's token never causes a fetch of keys.
	signed, s, caller := j.read(token, now)
	if caller == nil {
		return nil, nil
	}
	by, valid, err := j.verify(ctx, signed)
	if !valid || (by != nil && by.issuer != "" && by.issuer != s.single("iss")) {
		return nil, err
	}
	j.verified.put(sum, verifiedToken{caller, by}, len(token), j.rules.cachedUntil(&s, now, j.ttl))
	return caller, nil
}

// read returns the caller that token would prove if its signature were good, or nil.
func (j *jwtChecker) read(token string, now time.Time) (*jose.JSONWebSignature, tokenInfo, *traffic.Caller) {
	signed, err := jose.ParseSignedCompact(token, j.algorithms)
	if err != nil {
		return nil, tokenInfo{}, nil
	}
	s, err := parseTokenInfo(signed.UnsafePayloadWithoutVerification())
	if err != nil || (s.expires.IsZero() && !j.allowMissingExp) || (j.rules.Issuer != "" && j.rules.Issuer != s.single("iss")) {
		return nil, s, nil
	}
	return signed, s, j.rules.callerOf(&s, now)
}

func (j *jwtChecker) keys(ctx context.Context) (*keySet, error) {
	if j.published == nil {
		return j.fixed, nil
	}
	return j.published.current(ctx)
}

// verify takes from the token's header only the algorithm, which is one of the listed, and the key's id.
func (j *jwtChecker) verify(ctx context.Context, signed *jose.JSONWebSignature) (by *keySet, valid bool, err error) {
	header := signed.Signatures[0].Header
	if policy.Algorithm(header.Algorithm).Symmetric() {
		_, wrong := signed.Verify(j.secret)
		return nil, wrong == nil, nil
	}
	asked := time.Now()
	if by, err = j.keys(ctx); err != nil {
		return nil, false, err
	}
	valid = by.verifies(signed)
	if valid || j.published == nil || by.has(header.KeyID) {
		return by, valid, nil
	}
	newer, err := j.published.refetch(ctx, asked)
	return newer, err == nil && newer != by && newer.verifies(signed), err
}

// keySet is one version of an issuer's public keys. It never changes.
type keySet struct {
	keys []jose.JSONWebKey
	// issuer is set if discovery found it.
	issuer string
	// digest tells whether a later fetch brought anything new.
	digest digest
}

func (s *keySet) has(id string) bool {
	return id != "" && slices.ContainsFunc(s.keys, func(key jose.JSONWebKey) bool { return key.KeyID == id })
}

func (s *keySet) verifies(signed *jose.JSONWebSignature) bool {
	header := signed.Signatures[0].Header
	return slices.ContainsFunc(s.keys, func(key jose.JSONWebKey) bool {
		named := key.KeyID == header.KeyID || key.KeyID == "" || header.KeyID == ""
		if !named || (key.Algorithm != "" && key.Algorithm != header.Algorithm) || !policy.Algorithm(header.Algorithm).Takes(key.Key) {
			return false
		}
		_, err := signed.Verify(key.Key)
		return err == nil
	})
}
