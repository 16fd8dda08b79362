package policy

import (
	"cmp"
	"strconv"

	"github.com/authd-proxy/authd/internal/schema"
)

// APIKeyAuth identifies callers by an API key in a header, a query argument or a cookie.
type APIKeyAuth struct {
	Name string `json:"name" authd:"label"`
	Meta
	// Sources are tried in order. The default is the header X-Api-Key.
	Sources []Source `json:"sources,omitzero"`
	// ClientHeader tells the backend whose key it was.
	ClientHeader HeaderName `json:"client_header,omitzero"`
	// Credentials, if there are any, replace users' tokens and issued keys.
	Credentials []APIKeyCredential `json:"credentials,omitzero" authd:"block=credential"`
}

// APIKeyCredential is one key of a client, who may have several.
type APIKeyCredential struct {
	Client    string      `json:"client" authd:"label"`
	Key       Token       `json:"key" authd:"required"`
	Namespace string      `json:"namespace,omitzero"`
	Roles     []string    `json:"roles,omitzero"`
	ExpiresAt schema.Time `json:"expires_at,omitzero"`
	// Name tells the keys of one client apart.
	Name string `json:"name,omitzero" authd:"identifies" level:"2"`
}

// Kind implements Object.
func (*APIKeyAuth) Kind() Kind { return KindAPIKeyAuth }

// ObjectName implements Object.
func (a *APIKeyAuth) ObjectName() string { return a.Name }

// IdentityHeaders implements Provider.
func (a *APIKeyAuth) IdentityHeaders() []HeaderName { return givenHeaders(a.ClientHeader) }

func (a *APIKeyAuth) credentialSources() []Source { return a.Sources }

// Validate implements Object.
func (a *APIKeyAuth) Validate() error {
	owners := map[Token]string{}
	named := map[[2]string]bool{}
	for i := range a.Credentials {
		c := &a.Credentials[i]
		err := cmp.Or(
			schema.Within("client", ValidateName(c.Client)),
			schema.Within("namespace", normaliseNamespace(&c.Namespace)),
			validateRoles("roles", c.Roles),
			schema.Within("name", validateText(c.Name, maxNameSize)),
		)
		if c.Name != "" && named[[2]string{c.Client, c.Name}] {
			err = schema.Errorf("name", "this client has another credential called %q", c.Name)
		}
		named[[2]string{c.Client, c.Name}] = true
		if owner := owners[c.Key]; owner != "" && c.Key != schema.Keep {
			err = schema.Errorf("key", "this key already belongs to %q", owner)
		}
		if err != nil {
			return schema.WithinItem("credentials", i, err)
		}
		owners[c.Key] = c.Client
	}
	return cmp.Or(validateProviderName(a.Name), schema.Within("client_header", validateIdentityHeader(a.ClientHeader)))
}

func (a *APIKeyAuth) uniqueKeys() []uniqueKey { return providerUniqueKeys(a.Name) }

func (a *APIKeyAuth) references() []reference {
	var references []reference
	for i, c := range a.Credentials {
		for _, r := range namespaceReference("namespace", c.Namespace) {
			references = append(references, reference{append([]string{"credentials", strconv.Itoa(i)}, r.field...), r.target})
		}
	}
	return references
}

func givenHeaders(names ...HeaderName) []HeaderName {
	var given []HeaderName
	for _, name := range names {
		if name != "" {
			given = append(given, name)
		}
	}
	return given
}
