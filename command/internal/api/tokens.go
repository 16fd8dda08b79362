package api

import (
	"cmp"
	"net/http"
	"reflect"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const tokenPath = "/v1/auth/token/"

// tokenRoutes are open to every admin policy. Their handlers stop a caller from creating
// a token with more rights than its own, and, unless it is root, from revoking any
// but its own and its descendants.
func tokenRoutes() []route {
	row := func(method, path, id, summary string, handle handler, body []reflect.Type) route {
		return route{method: method, path: tokenPath + path, summary: summary, policy: policy.ReadOnly, scope: scopeToken, delegable: true, handle: handle, body: body, id: id}
	}
	create := row(http.MethodPut, "create", "createToken", "Create a child of the caller's token", createToken, bodyOf[tokenRequest]())
	create.response = noData
	create.dryRun = dryRunPreviewed
	create.issues = true
	lookUp := func(method, path, id, summary string, handle handler, body []reflect.Type) route {
		r := row(method, path, id, summary, handle, body)
		r.response = dataOf[tokenLookup]()
		r.dryRun = dryRunHarmless
		return r
	}
	revoke := func(path, id, summary string, handle handler, body []reflect.Type) route {
		r := row(http.MethodPut, path, id, summary, handle, body)
		r.response = noContent
		r.dryRun = dryRunPreviewed
		return r
	}
	return []route{
		create,
		lookUp(http.MethodGet, "lookup-self", "lookUpOwnToken", "Describe the caller's token", lookUpSelf, nil),
		lookUp(http.MethodPut, "lookup", "lookUpToken", "Describe a token", lookUpToken, bodyOf[lookupTokenRequest]()),
		lookUp(http.MethodPut, "lookup-accessor", "lookUpTokenByAccessor", "Describe the token that has an accessor", lookUpAccessor, bodyOf[lookupAccessorRequest]()),
		{
			method: methodList, path: tokenPath + "accessors", summary: "List the admin tokens that have not expired", policy: policy.ReadOnly, scope: scopeCluster, delegable: true, handle: listTokens,
			id: "listTokens", response: listOf[TokenInfo](),
		},
		revoke("revoke", "revokeToken", "Revoke a token and its descendants", revokeToken, bodyOf[revokeRequest]()),
		revoke("revoke-accessor", "revokeTokenByAccessor", "Revoke a token and its descendants", revokeToken, bodyOf[revokeRequest]()),
		revoke("revoke-self", "revokeOwnToken", "Revoke the caller's token and its descendants", revokeSelf, nil),
	}
}

type tokenRequest struct {
	Policy         policy.AdminPolicy `json:"policy"`
	Policies       []string           `json:"policies"`
	TTL            schema.Duration    `json:"ttl"`
	ExplicitMaxTTL schema.Duration    `json:"explicit_max_ttl"`
	DisplayName    string             `json:"display_name"`
	Meta           map[string]string  `json:"meta"`
	// Namespace and AllowedRoles are nil for those of the parent.
	Namespace    *string   `json:"namespace"`
	AllowedRoles *[]string `json:"allowed_roles"`

	// Vault's clients send these, which change nothing here.
	Renewable       bool   `json:"renewable"`
	NoDefaultPolicy bool   `json:"no_default_policy"`
	Type            string `json:"type"`
	// They also send these, which must be empty.
	NumUses     uint32          `json:"num_uses"`
	Period      schema.Duration `json:"period"`
	NoParent    bool            `json:"no_parent"`
	EntityAlias string          `json:"entity_alias"`
}

// choosePolicy returns the one policy that is asked for, or else the parent's.
func (in tokenRequest) choosePolicy(parent policy.AdminPolicy) (policy.AdminPolicy, error) {
	wanted := in.Policy
	for _, name := range slices.DeleteFunc(in.Policies, func(name string) bool { return name == "default" }) {
		chosen, err := schema.Choose(name, wanted.Choices())
		if err != nil {
			return "", invalid(schema.Within("policies", err))
		}
		if wanted != "" && string(wanted) != chosen {
			return "", invalidf("policies: a token has one policy")
		}
		wanted = policy.AdminPolicy(chosen)
	}
	// A request for only Vault's "default" policy gets read-only. Inheriting the parent's
	// policy would give more rights than were asked for.
	if wanted == "" && len(in.Policies) > 0 {
		wanted = policy.ReadOnly
	}
	wanted = cmp.Or(wanted, parent)
	if !parent.Includes(wanted) {
		return "", failf(http.StatusForbidden, "permission denied: a %s token cannot make a %s token", parent, wanted)
	}
	return wanted, nil
}

type tokenAuth struct {
	ClientToken   string               `json:"client_token"`
	Accessor      string               `json:"accessor"`
	Policies      []policy.AdminPolicy `json:"policies"`
	TokenPolicies []policy.AdminPolicy `json:"token_policies"`
	Metadata      map[string]string    `json:"metadata"`
	LeaseDuration int64                `json:"lease_duration"`
	Renewable     bool                 `json:"renewable"`
	TokenType     string               `json:"token_type"`
}

func createToken(c *call) (*reply, error) {
	in, err := input[tokenRequest](c)
	if err != nil {
		return nil, err
	}
	secret := newSecret(AdminTokenPrefix)
	now := wallclock.Now()
	token, err := c.newToken(in, secret, now)
	if err != nil {
		return nil, err
	}
	if _, err := c.write(func(state *policy.State) (policy.Command, error) { return c.issue(state, token, now) }); err != nil {
		return nil, err
	}
	if c.namespace != "" && !token.IsScoped() {
		c.warnings = append(c.warnings, "an admin token is valid in every namespace, unless its body gives a namespace")
	}
	policies := []policy.AdminPolicy{token.Policy}
	auth := tokenAuth{secret, token.Accessor, policies, policies, token.Meta, secondsLeft(token.Lease, now), false, "service"}
	return envelope[*struct{}]{Auth: &auth}.reply(c)
}

func (c *call) newToken(in tokenRequest, secret string, now time.Time) (*policy.AdminToken, error) {
	wanted, err := in.choosePolicy(c.caller.policy)
	if err != nil {
		return nil, err
	}
	if in.NumUses != 0 || in.Period != 0 || in.NoParent || in.EntityAlias != "" {
		return nil, invalidf("num_uses, period, no_parent and entity_alias are not supported: a token has a parent and a fixed ttl")
	}
	ttl := in.TTL.Or(in.ExplicitMaxTTL.Or(defaultTTL))
	token := &policy.AdminToken{
		Accessor: newID(), Hash: policy.HashToken(secret), Policy: wanted, DisplayName: in.DisplayName, Meta: in.Meta,
		Lease: newLease(now, min(ttl, in.ExplicitMaxTTL.Or(ttl))),
	}
	token.BindTo(c.rootHash)
	if err := c.scopeNewToken(token, in); err != nil {
		return nil, err
	}
	if parent := c.caller.token; parent != nil {
		token.Parent = parent.Accessor
		if token.ExpiresAt.After(parent.ExpiresAt.Time) {
			token.ExpiresAt = parent.ExpiresAt
			c.warnings = append(c.warnings, "the ttl was cut short, since a token cannot outlive its parent")
		}
	}
	return token, invalid(token.Validate())
}

// TokenInfo describes an admin token without revealing it. A node's root token has no accessor and no expiry.
type TokenInfo struct {
	Accessor    string               `json:"accessor"`
	Policies    []policy.AdminPolicy `json:"policies"`
	DisplayName string               `json:"display_name"`
	Meta        map[string]string    `json:"meta"`
	Parent      string               `json:"parent_accessor"`
	IssueTime   *time.Time           `json:"issue_time"`
	ExpireTime  *time.Time           `json:"expire_time"`
	TTL         int64                `json:"ttl"`
	Renewable   bool                 `json:"renewable"`
	Type        string               `json:"type"`
	// Policy is the one entry of Policies.
	Policy policy.AdminPolicy `json:"policy"`
	// Namespace is empty for a token that works in all.
	Namespace string `json:"namespace"`
	// AllowedRoles is nil for a token that may assign any role.
	AllowedRoles []string `json:"allowed_roles"`
}

func (c *call) describeToken(token *policy.AdminToken, now time.Time) TokenInfo {
	if token == nil {
		return TokenInfo{Policies: []policy.AdminPolicy{policy.Root}, DisplayName: "root", Type: "service", Policy: policy.Root}
	}
	info := TokenInfo{
		Accessor: token.Accessor, Policies: []policy.AdminPolicy{token.Policy}, DisplayName: token.DisplayName, Meta: token.Meta, Parent: token.Parent,
		IssueTime: &token.IssuedAt.Time, ExpireTime: &token.ExpiresAt.Time, TTL: secondsLeft(token.Lease, now), Type: "service",
		Policy: token.Policy, Namespace: token.Namespace,
	}
	if token.LimitsRoles() {
		info.AllowedRoles = append([]string{}, token.AllowedRoles...)
	}
	if c.isScoped() && token.Accessor == c.caller.token.Accessor {
		info.Parent = ""
	}
	return info
}

func listTokens(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	var accessors []string
	now := wallclock.Now()
	for token := range policy.All[*policy.AdminToken](state) {
		if token.LiveAt(now) && token.ComesFrom(c.rootHash) && c.seesToken(state, token) {
			accessors = append(accessors, token.Accessor)
		}
	}
	return listPage(c, accessors, func(accessor string) TokenInfo {
		return c.describeToken(policy.Get[*policy.AdminToken](state, accessor), now)
	})
}

type revokeRequest struct {
	Token    string `json:"token"`
	Accessor string `json:"accessor"`
}

func revokeToken(c *call) (*reply, error) {
	in, err := input[revokeRequest](c)
	if err != nil {
		return nil, err
	}
	if (in.Token == "") == (in.Accessor == "") {
		return nil, invalidf("give either token or accessor")
	}
	if in.Token != "" {
		holder, err := c.callerFor(in.Token)
		if err != nil {
			return nil, err
		}
		return c.revoke(holder)
	}
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	token := policy.Get[*policy.AdminToken](state, in.Accessor)
	if token == nil || !c.seesToken(state, token) {
		return nil, errNoAccessor
	}
	return c.revoke(caller{token.Policy, token})
}

func revokeSelf(c *call) (*reply, error) { return c.revoke(c.caller) }

// revoke revokes holder's token. Root may revoke any issued token, and any other caller
// only its own and its descendants. An unknown token is no error.
func (c *call) revoke(holder caller) (*reply, error) {
	return c.change(func(state *policy.State) ([]policy.Change, error) {
		switch {
		case holder.policy == "":
			return nil, nil
		case !c.isRoot() && !state.Descends(holder.token, c.caller.token.Accessor):
			return nil, errDenied
		case holder.token == nil:
			return nil, invalidf("the root token is a node setting: change admin.root_token and reload")
		default:
			return []policy.Change{policy.Delete(policy.RefOf(holder.token))}, nil
		}
	})
}
