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
func (x *exchange) askProviders() *refusal {
	c := &x.credentials
	var wrong auth.Methods
	var unanswered auth.HeaderSet
	var failed bool
	var guesses []string
	for _, name := range x.route.access.providers {
		m := x.tables.providers.Method(name)
		proof, err := m.Prove(x.Request, x.tables.users, x)
		if proof.Credential != "" {
			x.Credential = proof.Credential
		}
		switch {
		case proof.Caller != nil:
			x.Caller = proof.Caller
			x.User = proof.User
			c.provider = m
			c.headers = [2]string{proof.Header, c.headers[0]}
			x.clearAuthFailure(x.tables.users.HeaderSetOf(proof.Header))
			// A wrong key is a guess even beside a right token, but one token may be meant for any of several issuers.
			x.AuthFailed = x.AuthFailed || slices.ContainsFunc(guesses, func(guess string) bool { return guess != proof.Credential })
			return nil
		case errors.Is(err, auth.ErrRefused):
			return x.authFailures.refused
		case err != nil && x.Request.Context().Err() != nil:
			return clientGone
		case err != nil:
			x.logFailure("an authentication provider failed", "provider", name, "error", err)
			failed = true
			unanswered = unanswered | x.tables.users.HeaderSetOf(proof.Header)
		case proof.Credential != "":
			wrong = wrong | m.Scheme
			guesses = append(guesses, proof.Credential)
		}
	}
	if failed {
		// The credential may well be right.
		x.clearAuthFailure(unanswered)
		return providerFailed
	}
	c.wrongForProvider = wrong
	x.AuthFailed = x.AuthFailed || wrong != 0
	return nil
}

// clearAuthFailure takes back the failure of credentials that were never meant for the built-in methods.
func (x *exchange) clearAuthFailure(places auth.HeaderSet) {
	c := &x.credentials
	c.wrongIn &^= places
	x.AuthFailed = c.wrongIn != 0 || c.wrongForProvider != 0
}

// removeProviderCredentials clears every place that the route's providers read, as Envoy does.
func (x *exchange) removeProviderCredentials() {
	if x.hidesProviderCredentials() {
		for _, name := range x.route.access.providers {
			x.tables.providers.Method(name).RemoveFromHeader(x.outgoing)
		}
	}
}

func (x *exchange) queryWithoutCredentials(query string) string {
	if x.hidesProviderCredentials() {
		for _, name := range x.route.access.providers {
			query = x.tables.providers.Method(name).RemoveFromQuery(query)
		}
	}
	return query
}

// hidesProviderCredentials is false if every credential was wrong, since they may be the backend's own.
func (x *exchange) hidesProviderCredentials() bool {
	c := &x.credentials
	return len(x.route.access.providers) > 0 && !policy.Enabled(x.route.ForwardCredentials) && (c.provider != nil || c.wrongForProvider == 0)
}

// isIdentityHeader reports whether a backend may take the header for a provider's word on the caller.
func (x *exchange) isIdentityHeader(name string) bool {
	providers := x.tables.providers
	external := x.route.Auth.External
	return (providers.HasIdentityHeaders() && providers.IsIdentityHeader(name)) || (external != "" && providers.External(external).Owns(name))
}

// replaceIdentityHeaders drops the client's word on who it is, and adds the providers'.
func (x *exchange) replaceIdentityHeaders() {
	if !x.tables.providers.HasIdentityHeaders() && x.route.Auth.External == "" {
		return
	}
	for name := range x.outgoing {
		if x.isIdentityHeader(name) || x.isInjected(name) {
			delete(x.outgoing, name)
		}
	}
	for name, values := range x.credentials.injected {
		x.outgoing[name] = values
	}
	x.addClientHeader(x.outgoing)
}

func (x *exchange) isInjected(name string) bool {
	for injected := range x.credentials.injected {
		if len(injected) == len(name) && provider.Dashed(injected) == provider.Dashed(name) {
			return true
		}
	}
	return false
}

func (x *exchange) addClientHeader(header http.Header) {
	if m := x.credentials.provider; m != nil && m.ClientHeader != "" && x.Caller != nil {
		header[m.ClientHeader] = x.headerValue(x.Caller.Name)
	}
}
