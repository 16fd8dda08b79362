package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// credentials is what is known of the credentials that a request carries.
type credentials struct {
	// method is the one that proved who the caller is.
	method auth.Methods
	// usedToken is the token or API key that proved it, if one did.
	usedToken string
	// wrong holds the built-in method of each wrong credential.
	wrong auth.Methods
	// wrongIn holds the headers whose wrong credentials still count as failures. See clearAuthFailure.
	wrongIn auth.HeaderSet
	// headers name where right credentials were found. There is one for each step that may find one:
	// identify, a second try with the route's methods, and the route's providers.
	headers [3]string

	// provider is the one that proved who the caller is.
	provider *provider.Method
	// wrongForProvider holds the scheme of each provider that rejected a credential. It is set only if provider is nil.
	wrongForProvider auth.Methods
	// injected is what an external service has for the backend. It is shared, so nothing may change it.
	injected http.Header
	// forClient is what that service has for the client.
	forClient http.Header
}

// addHeader notes a header that holds a right credential. name may be empty.
func (c *credentials) addHeader(name string) {
	if name != "" && !slices.Contains(c.headers[:], name) {
		copy(c.headers[1:], c.headers[:])
		c.headers[0] = name
	}
}

// identify finds the caller by the built-in credentials, which is enough to find a user's own routes.
func (d *decision) identify() *refusal {
	if d.isDryRun() {
		d.Caller = d.assumed.identified()
		d.User = d.assumed.user
		return nil
	}
	return d.identifyBy(auth.AllMethods)
}

func (d *decision) identifyBy(methods auth.Methods) *refusal {
	identity, err := d.tables.users.Identify(d.Request, methods, d)
	d.Caller = identity.Caller
	d.User = identity.User
	c := &d.credentials
	c.method = identity.Method
	c.usedToken = ""
	if identity.Header != "" {
		c.usedToken = identity.Token
	}
	c.wrong |= identity.Wrong
	c.addHeader(identity.Header)
	c.wrongIn |= identity.WrongIn
	d.guesses.wrongIn |= identity.WrongIn
	d.AuthFailed = c.wrong != 0
	d.Credential = cmp.Or(identity.Token, d.Credential)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, auth.ErrRefused):
		return d.authFailures.refused
	case errors.Is(err, auth.ErrBusy):
		return hashersBusy
	}
	return clientGone
}

// removeCredentials removes from the outgoing header the credentials that authd has used, and every valid token.
func (d *decision) removeCredentials() {
	for _, name := range d.credentials.headers {
		if name != "" {
			delete(d.outgoing, name)
		}
	}
	d.removeProviderCredentials()
	// Identifying stops at the first right credential, and a request may carry more.
	d.removeTokens("Authorization", auth.APIKeyHeader)
	d.removeTokens(d.tables.users.Headers()...)
	d.removeTokens(d.tables.providers.Headers...)
}

// removeTokens removes users' valid tokens from these outgoing headers. Any other value may be meant for the backend.
func (d *decision) removeTokens(names ...string) {
	isToken := d.tables.users.HoldsToken
	for _, name := range names {
		if !slices.ContainsFunc(d.outgoing[name], isToken) {
			continue
		}
		// The values are the client's own, which must stay as they are.
		d.outgoing[name] = slices.DeleteFunc(slices.Clone(d.outgoing[name]), isToken)
		if len(d.outgoing[name]) == 0 {
			delete(d.outgoing, name)
		}
	}
}
