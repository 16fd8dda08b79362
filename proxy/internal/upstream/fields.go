package upstream

import (
	"cmp"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// addEndToEnd adds to header the fields of a response that a client should see.
func addEndToEnd(header, response http.Header) {
	for name, values := range response {
		if httpguts.ValidHeaderFieldName(name) && !httpheader.IsHopByHop(name) && !httpguts.HeaderValuesContainsToken(response["Connection"], name) {
			addValues(header, name, values)
		}
	}
}

// addValues appends values to a header. It copies the slice that header already
// holds, which the caller may share between responses.
func addValues(header http.Header, name string, values []string) {
	if held := header[name]; len(held) > 0 {
		values = append(held[:len(held):len(held)], values...)
	}
	header[name] = values
}

// replaces reports whether a request's field is one that the transport writes itself.
func (t *target) replaces(name string) bool {
	switch name {
	case "Host", "Content-Length", "Transfer-Encoding", "Trailer":
		return true
	case "Authorization":
		return t.authorization != ""
	}
	return false
}

func (x *Exchange) host() string { return cmp.Or(x.Request.Host, x.attempt.destination.host) }

// safeStart reports whether the method, target and Host can be written out as they are, with
// no byte that would end or split the request line or a header.
func (r *Request) safeStart() bool {
	return httpguts.ValidHeaderFieldName(r.Method) && visible(r.Path) && strings.IndexByte(r.Path, '?') < 0 &&
		visible(r.Query) && httpguts.ValidHostHeader(r.Host)
}

// visible reports whether text has no space and no control character.
func visible(text string) bool {
	for i := range len(text) {
		if text[i] <= ' ' || text[i] == 0x7f {
			return false
		}
	}
	return true
}

func safeField(name string, values []string) bool {
	for _, value := range values {
		if !httpguts.ValidHeaderFieldValue(value) {
			return false
		}
	}
	return httpguts.ValidHeaderFieldName(name)
}

// expectsBody reports whether a request with this method gets a Content-Length even if it has no body.
func expectsBody(method string) bool {
	return method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch
}

// declaresEmptyBody reports whether the client sent "Content-Length: 0". Some servers answer 411 without it.
func (r *Request) declaresEmptyBody() bool {
	length := r.Header["Content-Length"]
	return r.ContentLength == 0 && len(length) > 0 && length[0] == "0"
}
