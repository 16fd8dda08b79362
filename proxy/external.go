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

// askExternal puts the request to the route's external service.
func (x *exchange) askExternal(service *provider.External) *refusal {
	verdict, err := service.Ask(x.Request.Context(), x.describeForExternal(service), x.mayCallExternal)
	switch {
	case errors.Is(err, auth.ErrRefused):
		return x.authFailures.refused
	case err != nil && x.Request.Context().Err() != nil:
		return clientGone
	case err != nil:
		x.logFailure("an authentication provider failed", "provider", service.Name, "fail_open", service.FailOpen, "error", err)
		x.clearAuthFailureForExternal()
		if service.FailOpen {
			return nil
		}
		return providerFailed
	case !verdict.Allowed:
		return x.externalDenial(verdict)
	}
	x.clearAuthFailureForExternal()
	if verdict.Named && x.Caller == nil {
		if verdict.Caller == nil || !x.tables.users.HasNamespace(verdict.Caller.Namespace) {
			x.logFailure("an authentication provider named a caller that it may not", "provider", service.Name)
			return forbidden
		}
		x.Caller = verdict.Caller
	}
	x.credentials.injected = verdict.Header
	return nil
}

// mayCallExternal spares the service an address that has failed too often. Every
// request may need a call, so none is paid for ahead: countAuthFailure asks again afterwards.
func (x *exchange) mayCallExternal() error {
	if x.admitAuthCheck(0) != nil {
		return auth.ErrRefused
	}
	x.authFailures.admitted = false
	return nil
}

func (x *exchange) clearAuthFailureForExternal() {
	if x.externalChecksCredentials() {
		x.clearAuthFailure(x.credentials.wrongIn)
	}
}

// externalChecksCredentials reports whether a credential that authd does not know is the external service's to judge.
func (x *exchange) externalChecksCredentials() bool {
	a := &x.route.Auth
	if a.External == "" {
		return false
	}
	return len(a.Methods) == 0 || (x.credentials.wrong&x.route.access.methods == 0 && x.credentials.wrongForProvider == 0)
}

func (x *exchange) externalDenial(verdict *provider.ExternalResult) *refusal {
	rejected := verdict.Status == http.StatusUnauthorized || verdict.Status == http.StatusForbidden
	switch {
	case verdict.Status >= http.StatusInternalServerError:
		x.clearAuthFailureForExternal()
	case rejected && x.Caller == nil && slices.ContainsFunc(slices.Collect(maps.Keys(x.Request.Header)), x.isSecretHeader):
		x.AuthFailed = true
	}
	return x.newRefusal(refusal{
		status: verdict.Status, ending: traffic.ExternalDenied, message: "the authentication service denied the request", chargesAddress: true, verdict: verdict,
	})
}

// describeForExternal describes the request much as the backend would get it, but with the client's credentials.
func (x *exchange) describeForExternal(service *provider.External) provider.ExternalRequest {
	x.copyClientHeader()
	maps.DeleteFunc(x.outgoing, func(name string, _ []string) bool {
		return x.tables.providers.IsIdentityHeader(name) && !service.Replaces(name)
	})
	x.addForwarded()
	x.addClientHeader(x.outgoing)
	x.applyEdits(x.route.access.identityEdits, x.outgoing)
	q := provider.ExternalRequest{Method: x.Request.Method, Path: x.Path, Target: x.path.Escaped, Header: x.outgoing.Clone(), Entity: x.Caller.Entity()}
	clear(x.outgoing)
	delete(q.Header, "Host")
	if query := x.Request.URL.RawQuery; query != "" {
		q.Target += "?" + query
	}
	return q
}

// identityEdits leaves out the edits that remove a client's credential or add the backend's.
func identityEdits(headers policy.Headers) headerEdits {
	return slices.DeleteFunc(compileEdits(headers), func(e headerEdit) bool {
		return policy.NamesSecret(e.name) && !slices.ContainsFunc(e.template, func(p policy.TemplatePart) bool { return p.Placeholder != "" })
	})
}

// relayDenial writes a denial as the service did.
func (x *exchange) relayDenial(verdict *provider.ExternalResult) {
	header := x.w.Header()
	// This keeps net/http from guessing a type.
	header["Content-Type"] = nil
	maps.Copy(header, verdict.Header)
	x.w.WriteHeader(verdict.Status)
	if n, _ := x.w.Write(verdict.Body); x.Request.Method != http.MethodHead {
		x.BytesOut = int64(n)
	}
}
