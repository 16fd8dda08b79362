package proxy

import (
	"errors"

	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// credentials is what is known of the credentials that a request carries.
type credentials struct {
	// method is the one that proved who the caller is.
	method auth.Methods
	// wrong holds the method of each wrong credential.
	wrong auth.Methods
	// headers name where right credentials were found. There are two if the route did not take the first.
	headers [2]string
}

// identify finds the caller by the built-in credentials, which is enough to find a user's own routes.
func (x *exchange) identify() *refusal { return x.identifyBy(auth.AllMethods) }

func (x *exchange) identifyBy(methods auth.Methods) *refusal {
	identity, err := x.tables.users.Identify(x.Request, methods, x)
	x.Caller, x.User = identity.Caller, identity.User
	c := &x.credentials
	c.method, c.wrong, c.headers = identity.Method, c.wrong|identity.Wrong, [2]string{identity.Header, c.headers[0]}
	x.AuthFailed = c.wrong != 0
	switch {
	case err == nil:
		return nil
	case errors.Is(err, auth.ErrRefused):
		return x.attempts.refused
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
}
