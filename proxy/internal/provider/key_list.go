package provider

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// keyList is the API keys that an api_key provider lists, by their hashes.
type keyList map[digest]listedKey

type listedKey struct {
	caller  *traffic.Caller
	expires time.Time
}

func newKeyList(config *policy.APIKeyAuth) keyList {
	keys := make(keyList, len(config.Credentials))
	for _, c := range config.Credentials {
		caller := traffic.NewCaller(config.Name, c.Client)
		caller.Namespace = c.Namespace
		caller.Roles = c.Roles
		keys[c.Key.Sum()] = listedKey{caller, c.ExpiresAt.Time}
	}
	return keys
}

func (l keyList) check(_ context.Context, credential string, _ auth.Gate) (*traffic.Caller, error) {
	if key := l[auth.Hash(credential)]; key.expires.IsZero() || wallclock.Now().Before(key.expires) {
		return key.caller, nil
	}
	return nil, nil
}
