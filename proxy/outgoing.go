package proxy

import (
	"maps"
	"net/http"
	"net/netip"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// forward sends the request to its route's backend, and the answer to the client.
func (x *exchange) forward() *refusal {
	r := x.Request
	out := &x.backend.Request
	*out = upstream.Request{
		Context:            r.Context(),
		Method:             r.Method,
		Header:             x.outgoing,
		Trailer:            r.Trailer,
		Client:             (*upstreamClient)(x),
		ClientAddr:         x.Address,
		Secure:             r.TLS != nil,
		RetryNonIdempotent: policy.Enabled(x.route.RetryNonIdempotent),
	}
	out.Path, out.Query = x.outgoingTarget()
	x.fillOutgoingHeader()
	out.Host = x.outgoingHost()
	if r.ContentLength != 0 {
		out.ContentLength = r.ContentLength
		out.Body = x.openBody()
	}
	if failure := x.route.pool.Do(&x.backend, x.w.Header()); failure != nil {
		return x.backendFailed(failure)
	}
	if refused := x.runResponseRules(); refused != nil {
		return refused
	}
	if x.backend.Response.Tunnel != nil {
		return x.tunnel()
	}
	x.respond()
	return nil
}

// backendFailed returns the refusal for a failure on the way to or from the backend.
func (x *exchange) backendFailed(failure *upstream.Failure) *refusal {
	if x.body.timedOut.Load() {
		// net/http cancels the request when a read times out, which looks like a client that left.
		failure = &upstream.Failure{Reason: upstream.ClientTimeout}
	}
	if failure.Status() >= http.StatusInternalServerError {
		x.logFailure("a backend failed", "server", x.backend.Trace.Server, "reason", failure.Reason, "error", failure.Cause)
	}
	return x.newRefusal(refusal{status: failure.Status(), ending: traffic.Ending(failure.Reason), message: failure.Error()})
}

// outgoingTarget returns what is added to the backend's URL.
func (x *exchange) outgoingTarget() (path, query string) {
	// A backend that takes "#" for the start of a fragment would see another query than routes did.
	path = x.backendPath().Escaped
	query = strings.ReplaceAll(x.queryWithoutCredentials(x.Request.URL.RawQuery), "#", "%23")
	if argument := x.route.RequestPathArg; argument != "" {
		if query != "" {
			path += "?" + query
		}
		return "", url.QueryEscape(argument) + "=" + url.QueryEscape(path)
	}
	if path == "/" {
		return "", query
	}
	if parts := x.route.StripPrefixParts; parts != nil {
		path = x.backendPath().Strip(int(*parts))
	}
	return path, query
}

func (x *exchange) outgoingHost() string {
	if policy.Enabled(x.route.KeepOriginalHost) {
		return x.Request.Host
	}
	if len(x.route.requestEdits) > 0 || x.rules.replacesInRequest("Host") {
		return x.outgoing.Get("Host")
	}
	return ""
}

// fillOutgoingHeader applies the route's own headers last, so that a client can neither forge nor cancel them.
func (x *exchange) fillOutgoingHeader() {
	in := x.Request.Header
	out := x.outgoing
	x.copyClientHeader()
	// TE is hop-by-hop, but gRPC servers insist on it.
	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") && (x.Request.ProtoMajor == 2 || isGRPC(x.Request)) {
		out["Te"] = x.headerValue("trailers")
	}
	if protocol := upgradeOf(x.Request); protocol != "" {
		out["Connection"] = x.headerValue("Upgrade")
		out["Upgrade"] = x.headerValue(protocol)
	}
	if !policy.Enabled(x.route.ForwardCredentials) {
		x.removeCredentials()
	}
	x.addForwarded()
	x.replaceIdentityHeaders()
	x.addID(x.outgoing)
	x.rules.editRequest(x.outgoing)
	x.applyEdits(x.route.requestEdits, out)
}

// copyClientHeader starts the outgoing header with what the client may pass on.
func (x *exchange) copyClientHeader() {
	in := x.Request.Header
	out := x.outgoing
	trusted := x.trustsForwardingHeaders()
	for name, values := range in {
		if httpheader.IsDroppedFromRequest(name) || (!trusted && x.isForwardingHeader(name)) || (strings.IndexByte(name, '_') >= 0 && x.isSetByProxy(name)) {
			continue
		}
		out[name] = values
	}
	for _, line := range in["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			name = textproto.TrimString(name)
			if !strings.EqualFold(name, "keep-alive") {
				out.Del(name)
			}
		}
	}
}

// filterTrailers keeps a client from sending after its body a header that it may not send before it.
func (x *exchange) filterTrailers() {
	maps.DeleteFunc(x.Request.Trailer, func(name string, _ []string) bool {
		return x.isSetByProxy(name) || x.isIdentityHeader(name) || x.isInjected(name)
	})
}

// trustsForwardingHeaders reports whether the peer's word on where the request came from is passed on.
func (x *exchange) trustsForwardingHeaders() bool {
	mode := x.tables.config.ForwardedFor
	return mode == policy.ForwardAppend || (x.peerTrusted && mode != policy.ForwardReplace)
}

func (x *exchange) isForwardingHeader(name string) bool {
	switch name {
	case forwardedFor, "X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port", "Forwarded", "X-Real-Ip", string(x.listener.RealIPHeader):
		return true
	}
	return false
}

// isSetByProxy reports whether authd sets the header. It takes "X_User" for "X-User", as CGI and its heirs do.
func (x *exchange) isSetByProxy(name string) bool {
	name = provider.Dashed(name)
	if x.rules.replacesInRequest(name) || (x.RequestID != "" && name == x.idHeader()) {
		return true
	}
	return x.isForwardingHeader(name) || slices.ContainsFunc(x.route.requestEdits, func(e headerEdit) bool { return e.dashed == name })
}

func (x *exchange) addForwarded() {
	r := x.Request
	out := x.outgoing
	if earlier := out[forwardedFor]; len(earlier) > 0 {
		out[forwardedFor] = x.headerValue(strings.Join(earlier, ", ") + ", " + x.addressText(x.peer))
	} else {
		out[forwardedFor] = x.headerValue(x.addressText(x.Address))
	}
	if out["X-Forwarded-Proto"] == nil {
		scheme := "http"
		if r.TLS != nil {
			scheme = "https"
		}
		out["X-Forwarded-Proto"] = x.headerValue(scheme)
	}
	if out["X-Forwarded-Host"] == nil && r.Host != "" {
		out["X-Forwarded-Host"] = x.headerValue(r.Host)
	}
}

// addressText borrows the text of an IPv4 peer from the request, to spare an allocation.
func (x *exchange) addressText(address netip.Addr) string {
	x.scratch = address.AppendTo(x.scratch[:0])
	if remote := x.Request.RemoteAddr; len(remote) > len(x.scratch) && remote[:len(x.scratch)] == string(x.scratch) {
		return remote[:len(x.scratch)]
	}
	return string(x.scratch)
}

// headerValue returns text as the value of an outgoing header. It lasts as long as the exchange.
func (x *exchange) headerValue(text string) []string {
	x.values = append(x.values, text)
	return slices.Clip(x.values[len(x.values)-1:])
}
