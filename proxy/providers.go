package proxy

import (
	"errors"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

var providerFailed = &refusal{status: http.StatusBadGateway, ending: traffic.ProviderFailed, message: "the authentication service did not answer"}

// askProviders tries the route's providers in order, until one knows the caller.
func (d *decision) askProviders() *refusal {
	c := &d.credentials
	var wrong auth.Methods
	var unanswered auth.HeaderSet
	var failed bool
	var rejected, genuine []string
	var reason traffic.AuthError
	wrongChecks := d.authFailures.wrongChecks
	for _, name := range d.route.access.providers {
		m := d.tables.providers.Method(name)
		proof, err := d.prove(name, m)
		if proof.Credential != "" {
			d.Credential = proof.Credential
		}
		if proof.Genuine {
			d.guesses.genuineIn |= d.tables.users.HeaderSetOf(proof.Header)
		}
		switch {
		case proof.Caller != nil:
			d.Caller = proof.Caller
			d.User = proof.User
			c.provider = m
			c.usedToken = proof.Credential
			c.addHeader(proof.Header)
			d.clearAuthFailure(d.tables.users.HeaderSetOf(proof.Header))
			// Another credential that an earlier provider rejected still counts as a failure. This
			// credential does not, since a token is tried with each provider until one knows it.
			rejected = slices.DeleteFunc(rejected, func(other string) bool { return other == proof.Credential })
			d.AuthFailed = d.AuthFailed || len(rejected) > 0
			d.noteRejections(rejected, genuine, wrongChecks)
			return nil
		case errors.Is(err, auth.ErrRefused):
			return d.authFailures.refused
		case err != nil && d.Request.Context().Err() != nil:
			return clientGone
		case err != nil:
			d.logFailure("an authentication provider failed", "provider", name, "error", err)
			failed = true
			unanswered |= d.tables.users.HeaderSetOf(proof.Header)
		case proof.Credential != "":
			wrong |= m.Scheme
			reason = moreTelling(reason, proof.Rejected)
			rejected = append(rejected, proof.Credential)
			if proof.Genuine {
				genuine = append(genuine, proof.Credential)
			}
		}
	}
	d.noteRejections(rejected, genuine, wrongChecks)
	if failed {
		// The provider did not answer, so its credential must not count as wrong.
		d.clearAuthFailure(unanswered)
		return providerFailed
	}
	c.wrongForProvider = wrong
	d.AuthError = reason
	d.AuthFailed = d.AuthFailed || wrong != 0
	return nil
}

// foreignReasons are those that a provider gives for a token that is meant for another provider.
var foreignReasons = []traffic.AuthError{"", traffic.MalformedToken, traffic.WrongAlgorithm, traffic.WrongIssuer, traffic.UnknownKey, traffic.TokenInactive}

// moreTelling picks, of two providers' reasons, that of the one which the token was meant for.
func moreTelling(earlier, later traffic.AuthError) traffic.AuthError {
	if earlier == "" || (slices.Contains(foreignReasons, earlier) && !slices.Contains(foreignReasons, later)) {
		return later
	}
	return earlier
}

// clearAuthFailure stops counting the credentials in these headers as wrong, because they were meant
// for a provider and not for the built-in methods.
func (d *decision) clearAuthFailure(places auth.HeaderSet) {
	c := &d.credentials
	c.wrongIn &^= places
	d.AuthFailed = c.wrongIn != 0 || c.wrongForProvider != 0
}

// removeProviderCredentials clears every place that the route's providers read, as Envoy does.
func (d *decision) removeProviderCredentials() {
	if d.hidesProviderCredentials() {
		for _, name := range d.route.access.providers {
			d.tables.providers.Method(name).RemoveFromHeader(d.outgoing)
		}
	}
}

func (d *decision) queryWithoutCredentials(query string) string {
	if d.hidesProviderCredentials() {
		for _, name := range d.route.access.providers {
			query = d.tables.providers.Method(name).RemoveFromQuery(query)
		}
	}
	return query
}

// hidesProviderCredentials reports whether to remove the providers' credentials from the backend's
// request. If every one was wrong they stay, since they may be meant for the backend itself.
func (d *decision) hidesProviderCredentials() bool {
	c := &d.credentials
	return len(d.route.access.providers) > 0 && !policy.Enabled(d.route.ForwardCredentials) && (c.provider != nil || c.wrongForProvider == 0)
}

// isIdentityHeader reports whether a provider uses the header to tell the backend who the caller is.
func (d *decision) isIdentityHeader(name string) bool {
	providers := d.tables.providers
	external := d.route.Auth.External
	return (providers.HasIdentityHeaders() && providers.IsIdentityHeader(name)) || (external != "" && providers.External(external).Owns(name))
}

// replaceIdentityHeaders removes the identity headers that the client sent, which may be forged, and
// adds those of the providers.
func (d *decision) replaceIdentityHeaders() {
	if !d.tables.providers.HasIdentityHeaders() && d.route.Auth.External == "" {
		return
	}
	for name := range d.outgoing {
		if d.isIdentityHeader(name) || d.isInjected(name) {
			delete(d.outgoing, name)
		}
	}
	for name, values := range d.credentials.injected {
		d.outgoing[name] = values
	}
	d.addClientHeader(d.outgoing)
}

func (d *decision) isInjected(name string) bool {
	for injected := range d.credentials.injected {
		if len(injected) == len(name) && provider.Dashed(injected) == provider.Dashed(name) {
			return true
		}
	}
	return false
}

func (d *decision) addClientHeader(header http.Header) {
	if m := d.credentials.provider; m != nil && m.ClientHeader != "" && d.Caller != nil {
		header[m.ClientHeader] = d.headerValue(d.Caller.Name)
	}
}
