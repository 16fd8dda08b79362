package proxy

import (
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// askExternal asks the route's external service whether to allow the request. The service may also
// identify the caller, and add headers for the backend.
func (d *decision) askExternal(service *provider.External) *refusal {
	request := d.describeForExternal(service)
	// Ask may remove these headers.
	origin := request.Header.Get("X-Forwarded-Proto") + "://" + request.Header.Get("X-Forwarded-Host")
	verdict, err := d.callExternal(service, request)
	switch {
	case errors.Is(err, auth.ErrRefused):
		return d.authFailures.refused
	case err != nil && d.Request.Context().Err() != nil:
		return clientGone
	case err != nil:
		failsOpen := service.FailOpen && provider.IsOutage(err)
		d.logFailure("an authentication provider failed", "provider", service.Name, "fail_open", failsOpen, "error", err)
		d.clearAuthFailureForExternal()
		if failsOpen {
			return nil
		}
		return providerFailed
	case !verdict.Allowed:
		return d.externalDenial(service.SignIn(verdict, d.Request, origin, request.Target))
	}
	d.credentials.forClient = verdict.ForClient
	d.clearAuthFailureForExternal()
	if verdict.Named && d.Caller == nil {
		if verdict.Caller == nil || !d.tables.users.HasNamespace(verdict.Caller.Namespace) {
			d.logFailure("an authentication provider returned an invalid caller or an unknown namespace", "provider", service.Name)
			return forbidden
		}
		d.Caller = verdict.Caller
	}
	d.credentials.injected = verdict.Header
	return nil
}

// mayCallExternal prevents a call to the service for an address whose auth_failures bucket is empty.
// It reserves no token, because every good request needs the call too and would wait for one.
// countAuthFailure asks the limiter again after the call.
func (d *decision) mayCallExternal() error {
	if d.checkAuthFailures() != nil {
		return auth.ErrRefused
	}
	return nil
}

func (d *decision) clearAuthFailureForExternal() {
	if d.externalChecksCredentials() {
		d.clearAuthFailure(d.credentials.wrongIn)
	}
}

// externalChecksCredentials reports whether a credential that authd does not know is left for the
// external service to check, instead of counting as wrong.
func (d *decision) externalChecksCredentials() bool {
	a := &d.route.Auth
	if a.External == "" {
		return false
	}
	return len(a.Methods) == 0 || (d.credentials.wrong&d.route.access.methods == 0 && d.credentials.wrongForProvider == 0)
}

func (d *decision) externalDenial(verdict *provider.ExternalResult) *refusal {
	rejected := verdict.Status == http.StatusUnauthorized || verdict.Status == http.StatusForbidden
	switch {
	case verdict.Status >= http.StatusInternalServerError:
		d.clearAuthFailureForExternal()
	case rejected && d.Caller == nil && slices.ContainsFunc(slices.Collect(maps.Keys(d.Request.Header)), d.isSecretHeader):
		d.AuthFailed = true
		d.guesses.atProvider = true
	}
	return d.newRefusal(refusal{
		status: verdict.Status, ending: traffic.ExternalDenied, message: "the authentication service denied the request", chargesAddress: true, external: verdict,
	})
}

// addExternalHeaders gives the client what the external service set for it. A refusal needs them
// too, since the service has refreshed the client's session whatever becomes of the request.
func (d *decision) addExternalHeaders(header http.Header) {
	for name, values := range d.credentials.forClient {
		header[name] = append(slices.Clip(header[name]), values...)
	}
}

// describeForExternal describes the request much as the backend would get it, but with the client's credentials.
func (d *decision) describeForExternal(service *provider.External) provider.ExternalRequest {
	d.copyClientHeader()
	maps.DeleteFunc(d.outgoing, func(name string, _ []string) bool {
		return d.tables.providers.IsIdentityHeader(name) && !service.Replaces(name)
	})
	d.addForwarded()
	d.addClientHeader(d.outgoing)
	d.applyEdits(d.route.access.identityEdits, d.outgoing)
	q := provider.ExternalRequest{Method: d.Request.Method, Path: d.Path, Target: d.forwardedPath().Escaped, Header: d.outgoing.Clone(), Entity: d.Caller.Entity()}
	clear(d.outgoing)
	delete(q.Header, "Host")
	if query := d.Request.URL.RawQuery; query != "" {
		q.Target += "?" + query
	}
	return q
}

// identityEdits returns the request_headers that an external service gets too. It leaves out those
// that remove a client's credential or add the backend's.
func identityEdits(headers policy.Headers) headerEdits {
	return slices.DeleteFunc(compileEdits(headers), func(e headerEdit) bool {
		return policy.NamesSecret(e.name) && !slices.ContainsFunc(e.template, func(p policy.TemplatePart) bool { return p.Placeholder != "" })
	})
}
