package api

import (
	"net/http"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// tokenLookup is a TokenInfo with the further fields that Vault's clients read.
type tokenLookup struct {
	TokenInfo
	// ID is the token itself, if the caller has sent it. "vault login" stores this value.
	ID           string `json:"id"`
	CreationTime int64  `json:"creation_time"`
	CreationTTL  int64  `json:"creation_ttl"`
	NumUses      int    `json:"num_uses"`
	Orphan       bool   `json:"orphan"`
}

func (c *call) describeHolder(holder caller, secret string) (*reply, error) {
	found := tokenLookup{TokenInfo: c.describeToken(holder.token, wallclock.Now()), ID: secret, Orphan: holder.token == nil}
	if token := holder.token; token != nil {
		found.CreationTime = token.IssuedAt.Unix()
		found.CreationTTL = secondsLeft(token.Lease, token.IssuedAt.Time)
	}
	return data(c, found)
}

func lookUpSelf(c *call) (*reply, error) { return c.describeHolder(c.caller, credential(c.request)) }

type lookupTokenRequest struct {
	Token string `json:"token" authd:"required"`
}

func lookUpToken(c *call) (*reply, error) {
	in, err := input[lookupTokenRequest](c)
	if err != nil {
		return nil, err
	}
	holder, err := c.callerFor(in.Token)
	if err != nil {
		return nil, err
	}
	if holder.policy == "" || (holder.token != nil && !holder.token.ComesFrom(c.rootHash)) || (c.isScoped() && !c.seesToken(c.cachedView.State, holder.token)) {
		return nil, failf(http.StatusForbidden, "bad token")
	}
	return c.describeHolder(holder, in.Token)
}

type lookupAccessorRequest struct {
	Accessor string `json:"accessor" authd:"required"`
}

var errNoAccessor = invalidf("invalid accessor: its token does not exist, has expired or was revoked")

func lookUpAccessor(c *call) (*reply, error) {
	in, err := input[lookupAccessorRequest](c)
	if err != nil {
		return nil, err
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	token := policy.Get[*policy.AdminToken](state, in.Accessor)
	if token == nil || !token.LiveAt(wallclock.Now()) || !token.ComesFrom(c.rootHash) || !c.seesToken(state, token) {
		return nil, errNoAccessor
	}
	return c.describeHolder(caller{token.Policy, token}, "")
}

// checkNoWrapping refuses a call that asks for a wrapped answer, which would otherwise get its secret in the clear.
func (c *call) checkNoWrapping() error {
	if ttl := c.request.Header.Get("X-Vault-Wrap-TTL"); strings.TrimRight(ttl, "0smh ") != "" {
		return invalidf("response wrapping is not supported, so nothing was done; leave out -wrap-ttl and VAULT_WRAP_TTL")
	}
	return nil
}
