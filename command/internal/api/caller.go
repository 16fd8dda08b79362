package api

import (
	"crypto/subtle"
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// caller is who makes a call. Its policy is empty if the call has no valid token.
type caller struct {
	policy policy.AdminPolicy
	// token is nil for the node's root token.
	token *policy.AdminToken
}

// credential returns the token that a request carries, or "".
func credential(r *http.Request) string {
	if token := r.Header.Get("X-Vault-Token"); token != "" {
		return token
	}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// identify sets c.caller from the request's token. An issued token is accepted only if
// it descends from this node's current root token, so changing the root token also
// invalidates every token that was created from the old one.
func (c *call) identify() error {
	c.rootHash = *c.server.rootToken.Load()
	holder, err := c.callerFor(credential(c.request))
	if err != nil {
		return err
	}
	if holder.policy == "" || (holder.token != nil && !holder.token.ComesFrom(c.rootHash)) {
		return errDenied
	}
	c.caller = holder
	return nil
}

// callerFor returns the caller that token belongs to, or the zero caller. It reads the
// policy, which may need the leader, only for a token with AdminTokenPrefix.
func (c *call) callerFor(token string) (caller, error) {
	hash := policy.HashToken(token)
	if token != "" && subtle.ConstantTimeCompare([]byte(hash), []byte(c.rootHash)) == 1 {
		return caller{policy: policy.Root}, nil
	}
	if !strings.HasPrefix(token, AdminTokenPrefix) {
		return caller{}, nil
	}
	state, err := c.state()
	if err != nil {
		return caller{}, err
	}
	if issued := state.AdminTokenFor(hash, wallclock.Now()); issued != nil {
		return caller{issued.Policy, issued}, nil
	}
	return caller{}, nil
}
