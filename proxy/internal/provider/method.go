package provider

import (
	"context"
	"net/http"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// Method is a provider that finds a caller by a credential.
type Method struct {
	// Scheme is auth.Bearer or auth.APIKey: what a 401 asks the client for.
	Scheme auth.Methods
	// ClientHeader, if it is set, tells the backend the caller's name.
	ClientHeader string
	// Scopes are the scopes that the caller must all have.
	Scopes []string

	config policy.Provider
	// sources are where the credential is read. If there are none, it is a
	// bearer token in the proxy's credential headers.
	sources []source
	// checker is nil if the credentials are users' tokens and issued keys.
	checker checker
}

// checker returns the owner of a credential, or nil if the credential is
// wrong. An error means that it could not be checked.
type checker interface {
	check(ctx context.Context, credential string, gate auth.Gate) (*traffic.Caller, error)
}

// maxCredentialSize is room for a JWT with a long list of groups.
const maxCredentialSize = 16 << 10

func newMethod(config policy.Provider, logger hclog.Logger) *Method {
	m := &Method{Scheme: auth.Bearer, config: config}
	switch c := config.(type) {
	case *policy.APIKeyAuth:
		m.Scheme = auth.APIKey
		m.ClientHeader = string(c.ClientHeader)
		m.sources = sourcesOf(c.Sources)
		if len(m.sources) == 0 {
			m.sources = []source{{policy.InHeader, auth.APIKeyHeader}}
		}
		if len(c.Credentials) > 0 {
			m.checker = newKeyList(c)
		}
	case *policy.JWTAuth:
		m.Scopes = c.Scopes
		m.sources = sourcesOf(c.Sources)
		m.checker = newJWT(c, 0, logger)
	case *policy.OAuth:
		m.Scopes = c.Scopes
		m.sources = sourcesOf(c.Sources)
		m.checker = newOAuth(c, logger)
	}
	return m
}

// Proof is the credential that a Method found in a request, and whom it identifies.
type Proof struct {
	// Credential is empty if the request carries none for the method.
	Credential string
	// Header names the header that carried it, if one did.
	Header string
	// Caller is nil unless the credential is right. User is set for one of authd's own.
	Caller *traffic.Caller
	User   *policy.User
}

// Prove checks the first credential that r carries for the method. The error is
// auth.ErrRefused, that of r's context, or why the provider's server gave no answer.
func (m *Method) Prove(r *http.Request, users *auth.Directory, gate auth.Gate) (Proof, error) {
	p := m.find(r, users.Headers())
	// A repeated header is refused, because a backend might read a
	// different token from the one that authd checked.
	repeated := m.Scheme == auth.Bearer && len(r.Header[p.Header]) > 1
	if p.Credential == "" || len(p.Credential) > maxCredentialSize || repeated {
		return p, nil
	}
	if m.checker == nil {
		p.Caller, p.User = users.Owner(p.Credential)
		return p, nil
	}
	if _, asksOutside := m.checker.(*introspector); asksOutside {
		if own, _ := users.Owner(p.Credential); own != nil {
			// Never send one of authd's own tokens to another server.
			return p, nil
		}
	}
	caller, err := m.checker.check(r.Context(), p.Credential, gate)
	if caller != nil && users.HasNamespace(caller.Namespace) {
		p.Caller = caller
	}
	return p, err
}

func (m *Method) find(r *http.Request, bearerHeaders []string) Proof {
	for _, from := range m.sources {
		value := from.read(r)
		if from.part == policy.InHeader {
			if token := bearerToken(value); m.Scheme == auth.Bearer && token != "" {
				value = token
			}
			value = strings.TrimPrefix(value, "Bearer ")
			if value != "" {
				return Proof{Credential: value, Header: from.name}
			}
		} else if value != "" {
			return Proof{Credential: value}
		}
	}
	if len(m.sources) == 0 {
		for _, name := range bearerHeaders {
			if token := bearerToken(r.Header.Get(name)); token != "" {
				return Proof{Credential: token, Header: name}
			}
		}
	}
	return Proof{}
}

func bearerToken(value string) string {
	if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimLeft(token, " ")
	}
	return ""
}

// RemoveFromHeader takes the method's headers and cookies out of header. It changes no slice that header holds.
func (m *Method) RemoveFromHeader(header http.Header) {
	for _, from := range m.sources {
		switch from.part {
		case policy.InHeader:
			delete(header, from.name)
		case policy.InCookie:
			removeCookie(header, from.name)
		}
	}
}

// RemoveFromQuery returns a raw query without the method's arguments.
func (m *Method) RemoveFromQuery(query string) string {
	for _, from := range m.sources {
		if from.part == policy.InQuery {
			query = without(query, "&", func(argument string) bool { name, _ := splitArgument(argument); return name == from.name })
		}
	}
	return query
}
