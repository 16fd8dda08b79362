// Package traffic describes proxied requests to the parts of authd that are
// not the proxy: metrics, logs, audit and the admin API.
package traffic

import (
	"time"
)

// Caller is the authenticated sender of a request. It must not be modified once it is in use, because requests
// share it. A nil Caller is anonymous.
type Caller struct {
	Name string
	// Provider is empty for a user that is defined in authd's policy.
	Provider  string
	Namespace string
	Roles     []string
	Claims    Claims
	// Scopes are those of the caller's token.
	Scopes []string
	// TokenName is the name of the token or API key that identified the caller, if that has one.
	TokenName string
	// Expires is when the caller's token or API key stops being valid. It is zero if that is not known.
	Expires time.Time

	// entity caches the result of Entity. Only NewCaller sets it.
	entity string
}

// Claims are what a provider says of a caller. A single value is a list of one.
type Claims map[string][]string

// NewCaller returns a caller that has only a name so far.
func NewCaller(provider, name string) *Caller {
	c := &Caller{Name: name, Provider: provider, entity: name}
	if provider != "" {
		c.entity = provider + ":" + name
	}
	return c
}

// Entity returns a name that is unique across providers: a user's name, which never holds a colon, or
// "provider:name". It is empty if c is anonymous.
func (c *Caller) Entity() string {
	if c == nil {
		return ""
	}
	return c.entity
}
