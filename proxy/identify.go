package proxy

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// credentials is what is known of the credentials that a request carries.
type credentials struct {
	// method is the one that proved who the caller is.
	method auth.Methods
	// wrong holds the method of each wrong credential, and wrongIn the headers that still count as failures.
	wrong   auth.Methods
	wrongIn auth.HeaderSet
	// headers name where right credentials were found. There are two if the route did not take the first.
	headers [2]string

	// provider is the one that proved who the caller is. If none did, wrongForProvider holds the scheme of each that refused.
	provider         *provider.Method
	wrongForProvider auth.Methods
	// injected is what an external service has for the backend. It is shared, so nothing may change it.
	injected http.Header
	// assumed says that the caller is taken on trust, for Explain, and that no provider may be asked.
	assumed bool
}

// identify finds the caller by the built-in credentials, which is enough to find a user's own routes.
func (x *exchange) identify() *refusal { return x.identifyBy(auth.AllMethods) }

func (x *exchange) identifyBy(methods auth.Methods) *refusal {
	identity, err := x.tables.users.Identify(x.Request, methods, x)
	x.Caller = identity.Caller
	x.User = identity.User
	c := &x.credentials
	c.method = identity.Method
	c.wrong = c.wrong | identity.Wrong
	c.headers = [2]string{identity.Header, c.headers[0]}
	c.wrongIn |= identity.WrongIn
	x.AuthFailed = c.wrong != 0
	x.Credential = cmp.Or(identity.Token, x.Credential)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, auth.ErrRefused):
		return x.authFailures.refused
	case errors.Is(err, auth.ErrBusy):
		return hashersBusy
	}
	return clientGone
}

// removeCredentials keeps from the backend the credentials that authd has used.
func (x *exchange) removeCredentials() {
	for _, name := range x.credentials.headers {
		if name != "" {
			delete(x.outgoing, name)
		}
	}
	x.removeProviderCredentials()
}
