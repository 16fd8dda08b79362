package provider

import (
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// maxBadSignatures bounds the providers whose keys are tried on one token, and so the work that a forgery causes.
const maxBadSignatures = 8

// issuers is the providers that can recognise a credential without calling a server.
type issuers struct {
	lists   []keyList
	signers []*jwtChecker
	// algorithms and maxSize are what any of signers takes.
	algorithms []policy.Algorithm
	maxSize    int64
}

func (is *issuers) add(m *Method) {
	switch checker := m.checker.(type) {
	case keyList:
		is.lists = append(is.lists, checker)
	case *jwtChecker:
		is.signers = append(is.signers, checker)
		is.maxSize = max(is.maxSize, m.maxSize)
		for _, algorithm := range checker.algorithms {
			if !slices.Contains(is.algorithms, algorithm) {
				is.algorithms = append(is.algorithms, algorithm)
			}
		}
	}
}

// Issued reports whether any provider lists the credential, or has a key that signed it. The credential may
// have expired, or have the wrong claims. Issued calls no server, so it knows only keys that were already fetched.
func (s *Set) Issued(credential string) bool {
	sum := auth.Hash(credential)
	listed := slices.ContainsFunc(s.issuers.lists, func(l keyList) bool { return l[sum] != nil })
	return listed || s.issuers.signed(credential)
}

func (is *issuers) signed(token string) bool {
	if int64(len(token)) > is.maxSize {
		return false
	}
	signed, reason := parseSignedToken(token, is.algorithms)
	if reason != "" {
		return false
	}
	claims, err := parseTokenInfo(signed.payload)
	if err != nil {
		return false
	}
	bad := 0
	for _, j := range is.signers {
		if !slices.Contains(j.algorithms, signed.algorithm) || (j.rules.Issuer != "" && !claims.issuedBy(j.rules.Issuer)) {
			continue
		}
		reason := j.checkWithKnownKeys(signed, &claims)
		if reason == "" {
			return true
		}
		if reason != traffic.UnknownKey {
			bad++
		}
		if bad == maxBadSignatures {
			break
		}
	}
	return false
}
