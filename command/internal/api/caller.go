package api

import (
	"crypto/subtle"
	"net/http"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// caller is who makes a call. Its policy is empty for a stranger.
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

// identify takes an issued token only where the root token that it comes from would be taken, so it neither outlives nor outranks that.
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

// callerFor returns whose token this is. Only one that looks issued is worth a trip to the leader.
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
	if issued := state.AdminTokenFor(hash, time.Now()); issued != nil {
		return caller{issued.Policy, issued}, nil
	}
	return caller{}, nil
}
