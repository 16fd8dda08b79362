package api

import (
	"crypto/subtle"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/health"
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
	switch {
	case holder.token != nil && !holder.token.ComesFrom(c.rootHash):
		return deniedBecause("the token was created under another root token than this node's; give every node the same root_token, or create a new token if the root token was changed")
	case holder.policy == "" && credential(c.request) != "" && c.server.rootTokensDiffer():
		return deniedBecause("the cluster's members have different root tokens, and each accepts only its own")
	case holder.policy == "":
		return errDenied
	}
	c.caller = holder
	return nil
}

// deniedBecause adds a cause to errDenied, whose message stays first for the clients that compare it.
func deniedBecause(cause string) error {
	return &failure{status: http.StatusForbidden, Messages: []string{errDenied.Error(), cause}}
}

// rootTokensDiffer reveals nothing to a stranger that sys/health does not.
func (s *Server) rootTokensDiffer() bool {
	return slices.ContainsFunc(s.config.Health.Results(), func(r health.Result) bool { return r.Name == "root_tokens_differ" && r.Problem != "" })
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
