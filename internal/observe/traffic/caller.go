// Package traffic describes proxied requests to the parts of authd that are
// not the proxy: metrics, logs, audit and the admin API.
package traffic

// Caller is who sent a request, by whichever method that was proved. It never
// changes. A nil Caller is anonymous.
type Caller struct {
	Name string
	// Provider is empty for a user of authd's own.
	Provider  string
	Namespace string
	Roles     []string
	Claims    Claims
	// Scopes are those of the caller's token.
	Scopes []string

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

// Entity returns a name that no caller of another provider has: a user's name,
// which never holds a colon, or "provider:name". It is empty if c is anonymous.
func (c *Caller) Entity() string {
	if c == nil {
		return ""
	}
	return c.entity
}
