package provider

import (
	"context"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// keyList is the API keys that an api_key provider lists, by their hashes.
type keyList map[digest]*traffic.Caller

func newKeyList(config *policy.APIKeyAuth) keyList {
	keys := make(keyList, len(config.Credentials))
	for _, c := range config.Credentials {
		caller := traffic.NewCaller(config.Name, c.Client)
		caller.Namespace = c.Namespace
		caller.Roles = c.Roles
		caller.TokenName = c.Name
		caller.Expires = c.ExpiresAt.Time
		keys[c.Key.Sum()] = caller
	}
	return keys
}

func (l keyList) check(_ context.Context, credential string, _ auth.Gate) (checkResult, error) {
	caller := l[auth.Hash(credential)]
	if caller != nil && !caller.Expires.IsZero() && !wallclock.Now().Before(caller.Expires) {
		return checkResult{reason: traffic.TokenExpired, genuine: true}, nil
	}
	return checkResult{caller: caller}, nil
}
