package auth

import (
	"net/http"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// maxExpiredKeys bounds the issued keys that a node remembers after the cluster has deleted them.
	maxExpiredKeys = 1 << 16
	// expirySkew allows for a leader that deletes a key just before it has expired by this node's clock.
	expirySkew = 5 * time.Second
)

// expiredKeys holds the hashes of issued keys that have expired. Each Directory hands it on to the next.
type expiredKeys = lru.Cache[digest, struct{}]

// rememberExpiredKeys returns the keys that had expired before state replaced d's.
func (d *Directory) rememberExpiredKeys(state *policy.State) *expiredKeys {
	if d.expired == nil {
		keys, _ := lru.New[digest, struct{}](maxExpiredKeys) // it fails only for a size that is not positive
		return keys
	}
	if !state.Same(d.state, policy.KindKey) {
		for key := range d.state.ExpiredKeys(wallclock.Now().Add(expirySkew)) {
			d.expired.Add(key.Hash.Sum(), struct{}{})
		}
	}
	return d.expired
}

// IsExpiredKey reports whether token is an issued key that has expired, as far as this node remembers.
// An expired named token and a disabled user's token count too: none of them is a guess.
func (d *Directory) IsExpiredKey(token string) bool {
	sum := Hash(token)
	if a := d.tokenHolder(sum); a != nil {
		return a.refusal() != ""
	}
	return d.isExpiredKey(sum)
}

func (d *Directory) isExpiredKey(sum digest) bool {
	if key, _ := d.state.KeyFor(sum, time.Time{}); key != nil {
		return !key.LiveAt(wallclock.Now())
	}
	_, found := d.expired.Get(sum)
	return found
}

// HasOnlyTokens reports whether each of these headers of r holds a token that passes test, and nothing else.
func (d *Directory) HasOnlyTokens(r *http.Request, headers HeaderSet, test func(token string) bool) bool {
	for i, name := range d.headers {
		if headers&(1<<i) == 0 {
			continue
		}
		values := r.Header[name]
		if len(values) != 1 {
			return false
		}
		if token, found := d.tokenIn(values[0]); !found || !test(token) {
			return false
		}
	}
	return headers&apiKeyBit == 0 || test(strings.TrimPrefix(r.Header.Get(APIKeyHeader), "Bearer "))
}
