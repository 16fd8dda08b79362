package proxy

import (
	"maps"
	"net/netip"
	"net/textproto"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// outgoingTarget returns what is added to the backend's URL.
func (d *decision) outgoingTarget() (path, query string) {
	// A backend that takes "#" for the start of a fragment would see another query than routes did.
	path = d.backendPath().Escaped
	query = strings.ReplaceAll(d.rules.editQuery(d.queryWithoutCredentials(d.Request.URL.RawQuery)), "#", "%23")
	if argument := d.route.RequestPathArg; argument != "" {
		if query != "" {
			path += "?" + query
		}
		return "", url.QueryEscape(argument) + "=" + url.QueryEscape(path)
	}
	if path == "/" {
		return "", query
	}
	if parts := d.route.StripPrefixParts; parts != nil {
		path = d.backendPath().Strip(int(*parts))
	}
	return path, query
}

func (d *decision) outgoingHost() string {
	if policy.Enabled(d.route.KeepOriginalHost) {
		return d.Request.Host
	}
	if len(d.route.requestEdits) > 0 || d.rules.replacesInRequest("Host") {
		return d.outgoing.Get("Host")
	}
	return ""
}

// fillOutgoingHeader applies the route's own headers last, so that a client can neither forge nor cancel them.
func (d *decision) fillOutgoingHeader() {
	in := d.Request.Header
	out := d.outgoing
	d.copyClientHeader()
	// TE is hop-by-hop, but gRPC servers require it.
	if httpguts.HeaderValuesContainsToken(in["Te"], "trailers") && (d.Request.ProtoMajor == 2 || isGRPC(d.Request)) {
		out["Te"] = d.headerValue("trailers")
	}
	if protocol := upgradeOf(d.Request); protocol != "" {
		out["Connection"] = d.headerValue("Upgrade")
		out["Upgrade"] = d.headerValue(protocol)
	}
	if !policy.Enabled(d.route.ForwardCredentials) {
		d.removeCredentials()
	}
	d.addForwarded()
	d.replaceIdentityHeaders()
	d.addID(d.outgoing)
	d.rules.editRequest(d.outgoing)
	d.applyEdits(d.route.requestEdits, out)
}

// copyClientHeader starts the outgoing header with what the client may pass on.
func (d *decision) copyClientHeader() {
	in := d.Request.Header
	out := d.outgoing
	trusted := d.trustsForwardingHeaders()
	for name, values := range in {
		if httpheader.IsDroppedFromRequest(name) || (!trusted && d.isForwardingHeader(name)) || (!provider.IsDashed(name) && d.isSetByProxy(name)) {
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

// filterTrailers removes the request's trailers that would have been removed as headers, so that a
// client cannot forge those headers after its body.
func (d *decision) filterTrailers() {
	maps.DeleteFunc(d.Request.Trailer, func(name string, _ []string) bool {
		return d.isSetByProxy(name) || d.isIdentityHeader(name) || d.isInjected(name)
	})
}

// trustsForwardingHeaders reports whether the peer's X-Forwarded-For and similar headers are passed on
// to the backend.
func (d *decision) trustsForwardingHeaders() bool {
	mode := d.tables.config.ForwardedFor
	return mode == policy.ForwardAppend || (d.peerTrusted && mode != policy.ForwardReplace)
}

// isForwardingHeader reports whether a backend takes the header for a proxy's account of the original request.
func (d *decision) isForwardingHeader(name string) bool {
	switch name {
	case "Forwarded", "X-Forwarded", "X-Real-Ip", "X-Client-Ip", "Client-Ip", string(d.listener.RealIPHeader):
		return true
	case "X-Scheme", "X-Url-Scheme", "Front-End-Https":
		return true
	case "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url":
		// Some frameworks serve the path in one of these, in place of the one that authd checked.
		return true
	}
	return strings.HasPrefix(name, "X-Forwarded-")
}

// isSetByProxy reports whether authd sets the header. It treats "X_User" and "X.User" as "X-User", because
// CGI-style backends cannot tell them apart.
func (d *decision) isSetByProxy(name string) bool {
	name = provider.Dashed(name)
	if d.rules.replacesInRequest(name) || (d.RequestID != "" && name == d.idHeader()) {
		return true
	}
	return d.isForwardingHeader(name) || slices.ContainsFunc(d.route.requestEdits, func(e headerEdit) bool { return e.dashed == name })
}

func (d *decision) addForwarded() {
	r := d.Request
	out := d.outgoing
	if earlier := out[forwardedFor]; len(earlier) > 0 {
		out[forwardedFor] = d.headerValue(strings.Join(earlier, ", ") + ", " + d.addressText(d.peer))
	} else {
		out[forwardedFor] = d.headerValue(d.addressText(d.Address))
	}
	if out["X-Forwarded-Proto"] == nil {
		scheme := "http"
		if r.TLS != nil {
			scheme = "https"
		}
		out["X-Forwarded-Proto"] = d.headerValue(scheme)
	}
	if out["X-Forwarded-Host"] == nil && r.Host != "" {
		out["X-Forwarded-Host"] = d.headerValue(r.Host)
	}
}

// addressText formats address. If the request's RemoteAddr starts with the same text it returns that
// substring, to save an allocation.
func (d *decision) addressText(address netip.Addr) string {
	d.scratch = address.AppendTo(d.scratch[:0])
	if remote := d.Request.RemoteAddr; len(remote) > len(d.scratch) && remote[:len(d.scratch)] == string(d.scratch) {
		return remote[:len(d.scratch)]
	}
	return string(d.scratch)
}

// headerValue returns text as the value of an outgoing header, without an allocation. It is valid
// until the request ends.
func (d *decision) headerValue(text string) []string {
	d.values = append(d.values, text)
	return slices.Clip(d.values[len(d.values)-1:])
}
