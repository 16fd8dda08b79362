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
	maxSize int64
	// checksBinding refuses a token that is bound to a key which the client has not shown.
	checksBinding bool
}

// checker finds the owner of a credential. An error means that the credential could not be checked.
type checker interface {
	check(ctx context.Context, credential string, gate auth.Gate) (checkResult, error)
}

// checkResult has the owner of a credential, or else the reason why it has none.
type checkResult struct {
	caller *traffic.Caller
	reason traffic.AuthError
	// genuine says that the issuer gave out the credential, although it is rejected.
	genuine bool
}

func rejected(reason traffic.AuthError) checkResult { return checkResult{reason: reason} }

// defaultMaxCredentialSize is room for a JWT with some hundreds of groups.
const defaultMaxCredentialSize = 32 << 10

func newMethod(config policy.Provider, logger hclog.Logger) *Method {
	m := &Method{Scheme: auth.Bearer, config: config, maxSize: defaultMaxCredentialSize}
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
		m.maxSize = c.MaxTokenSize.Or(m.maxSize)
		m.checker = newJWT(c, 0, logger)
	case *policy.OAuth:
		m.Scopes = c.Scopes
		m.sources = sourcesOf(c.Sources)
		m.maxSize = c.MaxTokenSize.Or(m.maxSize)
		m.checksBinding = true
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
	// Rejected says what is wrong with the credential, if more is known than that it belongs to nobody.
	Rejected traffic.AuthError
	// Genuine says that the credential is no guess: it is right, or was issued and is not valid here and now.
	Genuine bool
}

// Prove checks the first credential that r carries for the method. The error is
// auth.ErrRefused, that of r's context, or why the provider's server gave no answer.
func (m *Method) Prove(r *http.Request, users *auth.Directory, gate auth.Gate) (Proof, error) {
	p := m.find(r, users.Headers())
	switch {
	case p.Credential == "":
		return p, nil
	case int64(len(p.Credential)) > m.maxSize:
		p.Rejected = traffic.TokenTooLarge
		return p, nil
	case m.Scheme == auth.Bearer && len(r.Header[p.Header]) > 1:
		// A backend might read a different token from the one that authd checked.
		p.Rejected = traffic.RepeatedHeader
		return p, nil
	}
	if m.checker == nil {
		p.Caller, p.User = users.Owner(p.Credential)
		p.Genuine = p.Caller != nil || users.IsExpiredKey(p.Credential)
		return p, nil
	}
	if _, asksOutside := m.checker.(*introspector); asksOutside {
		if users.Knows(p.Credential) {
			// Never send one of authd's own tokens to another server.
			p.Genuine = true
			return p, nil
		}
	}
	result, err := m.checker.check(r.Context(), p.Credential, gate)
	p.Genuine = result.genuine || result.caller != nil || (err == nil && users.IsExpiredKey(p.Credential))
	switch {
	case result.caller == nil:
		p.Rejected = result.reason
	case !users.HasNamespace(result.caller.Namespace):
		p.Rejected = traffic.InvalidCaller
	case m.checksBinding && !provesBinding(result.caller.Claims, r.TLS):
		p.Rejected = traffic.UnprovenBinding
	default:
		p.Caller = result.caller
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

// Name returns the provider's name.
func (m *Method) Name() string { return m.config.ObjectName() }

// StillKnows reports whether the API key that once identified caller in r is still listed, expired
// or not. A token counts as known while its provider exists: to check it again might need its issuer.
func (m *Method) StillKnows(r *http.Request, users *auth.Directory, caller *traffic.Caller) bool {
	credential := m.find(r, users.Headers()).Credential
	switch checker := m.checker.(type) {
	case nil:
		owner, _ := users.Owner(credential)
		return owner.Entity() == caller.Entity()
	case keyList:
		return checker[auth.Hash(credential)].Entity() == caller.Entity()
	}
	return true
}
