package proxy

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/provider"
)

// callerEdits tell the backend of another proxy who the caller is.
var callerEdits = compileEdits(policy.Headers{"X-Authd-User": "{{user}}", "X-Authd-Namespace": "{{namespace}}", "X-Authd-Roles": "{{roles}}"})

var emptyValue = []string{""}

// allow tells Traefik, Caddy or nginx to forward the request.
func (f *forwarder) allow() {
	f.fillAddedHeader()
	header := f.client.Header()
	for _, edit := range callerEdits {
		// A proxy may keep the client's copy of a header that the answer lacks.
		header[edit.name] = emptyValue
	}
	f.writeAllow()
}

// allowForEnvoy is allow for Envoy, which can also remove headers.
func (f *forwarder) allowForEnvoy() {
	if removed := f.fillChangedHeader(); len(removed) > 0 {
		f.client.Header()["X-Envoy-Auth-Headers-To-Remove"] = []string{strings.Join(removed, ", ")}
	}
	f.writeAllow()
}

func (f *forwarder) writeAllow() {
	header := f.client.Header()
	for name, values := range f.outgoing {
		// The front may write the head after the decision, which backs these values, has been reused.
		header[name] = slices.Clone(values)
	}
	f.finishAllow(header)
	header["Content-Length"] = numberValue(0)
	f.client.WriteHeader(http.StatusOK)
}

// finishAllow records an allow, and adds to header what is meant for the client.
func (d *decision) finishAllow(header http.Header) {
	d.Status = http.StatusOK
	d.Ending = traffic.Completed
	d.addQuotaHeaders(header)
	d.addID(header)
	d.addCORSHeaders(header)
	d.addExternalHeaders(header)
}

// fillAddedHeader fills the empty outgoing header with what authd adds for the backend, in the order of fillOutgoingHeader.
func (d *decision) fillAddedHeader() {
	d.replaceIdentityHeaders()
	d.addID(d.outgoing)
	d.applyEdits(callerEdits, d.outgoing)
	d.rules.editRequest(d.outgoing)
	d.applyEdits(d.route.requestEdits, d.outgoing)
	maps.DeleteFunc(d.outgoing, func(name string, _ []string) bool { return belongsToMessage(name) })
}

// belongsToMessage reports whether a header would describe authd's answer, and not the client's request.
func belongsToMessage(name string) bool {
	return name == "Host" || name == "Content-Length" || httpheader.IsDroppedFromRequest(name)
}

// fillChangedHeader is fillAddedHeader with the client's headers that forwarding would alter. It returns, in
// lower case, the names of those that forwarding would remove.
func (d *decision) fillChangedHeader() (removed []string) {
	d.fillOutgoingHeader()
	altered := http.Header{}
	for name, values := range d.Request.Header {
		switch kept := d.outgoing[name]; {
		case belongsToMessage(name) || d.isForwardingHeader(name):
		case kept == nil || isCallerHeader(name):
			removed = append(removed, name)
		case !slices.Equal(kept, values):
			altered[name] = kept
		}
	}
	clear(d.outgoing)
	d.fillAddedHeader()
	maps.Copy(d.outgoing, altered)

	// Envoy need not show authd all the client's headers, so these are removed unseen.
	removed = slices.DeleteFunc(append(removed, d.replacedHeaders()...), func(name string) bool { return d.outgoing[name] != nil || belongsToMessage(name) })
	for i, name := range removed {
		removed[i] = strings.ToLower(name)
	}
	slices.Sort(removed)
	return slices.Compact(removed)
}

func isCallerHeader(name string) bool {
	dashed := provider.Dashed(name)
	return slices.ContainsFunc(callerEdits, func(e headerEdit) bool { return e.name == dashed })
}

// replacedHeaders names the headers that authd, a rule or the route sets or removes.
func (d *decision) replacedHeaders() (names []string) {
	for _, edits := range [...]headerEdits{callerEdits, d.route.requestEdits} {
		for _, edit := range edits {
			names = append(names, edit.name)
		}
	}
	if d.rules != nil {
		for _, edit := range d.rules.edits {
			if !edit.adds {
				names = append(names, edit.name)
			}
		}
	}
	return names
}

// removedArguments names the query arguments that forwarding would remove, because they hold credentials.
func (d *decision) removedArguments() (names []string) {
	query := d.Request.URL.RawQuery
	rest := d.queryWithoutCredentials(query)
	if rest == query {
		return nil
	}
	// An argument that cannot be parsed held no credential that authd could read.
	sent, _ := url.ParseQuery(query)
	kept, _ := url.ParseQuery(rest)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(sent)), kept.Has)
}
