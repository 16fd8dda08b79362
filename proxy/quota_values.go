package proxy

import (
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/route"
	"github.com/authd-proxy/authd/quota"
)

// quotaValues is a decision as a quota.Values.
type quotaValues decision

// Header returns one text for all the spellings that authd itself reads as one value, so that they share a bucket.
func (v *quotaValues) Header(name string) string {
	name = http.CanonicalHeaderKey(name)
	if name == "Host" {
		return route.HostName(v.Request.Host)
	}
	value := v.Request.Header.Get(name)
	// A provider reads a token with or without a scheme.
	takesBareToken := name == auth.APIKeyHeader || slices.Contains(v.tables.providers.Headers, name)
	switch {
	case name == "Authorization" || slices.Contains(v.tables.users.Headers(), name):
		if token, found := v.tables.users.TokenAsPassword(value); found {
			value = "Bearer " + token
		}
		return auth.CanonicalCredential(value, takesBareToken)
	case takesBareToken:
		return auth.CanonicalToken(value)
	}
	return value
}

func (v *quotaValues) Claim(name string) string {
	if v.Caller == nil {
		return ""
	}
	return strings.Join(v.Caller.Claims[name], ",")
}

// checkGroupHeaders refuses a request with two values for a header by which an enforced quota groups it.
// Otherwise a client could show a new value to the quota each time, and its real one to the backend.
func (d *decision) checkGroupHeaders(charges []quota.Charge) *refusal {
	for i := range charges {
		q := charges[i].Quota
		if q.Shadow {
			continue
		}
		if q.GroupBy == quota.ByHeader && d.hasTwoValues(http.CanonicalHeaderKey(q.GroupName)) {
			return badRequest("the request has more than one value for the header " + q.GroupName)
		}
		if refused := d.checkKeyParts(q.KeyParts); refused != nil {
			return refused
		}
	}
	return nil
}

// hasTwoValues treats "X_Tenant" as "X-Tenant", because CGI-style backends cannot tell them apart.
func (d *decision) hasTwoValues(name string) bool {
	if d.isForwardingHeader(name) {
		// Each proxy on the way may add a line.
		return false
	}
	first := d.Request.Header.Get(name)
	differs := func(value string) bool { return value != first }
	for other, values := range d.Request.Header {
		if len(other) == len(name) && slices.ContainsFunc(values, differs) && provider.Dashed(other) == provider.Dashed(name) {
			return true
		}
	}
	return false
}
