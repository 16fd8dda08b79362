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
}

// identify finds the caller by the built-in credentials, which is enough to find a user's own routes.
func (d *decision) identify() *refusal {
	if d.isDryRun() {
		d.Caller = d.assumed.caller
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
	c.wrong = c.wrong | identity.Wrong
	c.headers = [2]string{identity.Header, c.headers[0]}
	c.wrongIn |= identity.WrongIn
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

// removeCredentials keeps from the backend the credentials that authd has used.
func (d *decision) removeCredentials() {
	for _, name := range d.credentials.headers {
		if name != "" {
			delete(d.outgoing, name)
		}
	}
	d.removeProviderCredentials()
}
