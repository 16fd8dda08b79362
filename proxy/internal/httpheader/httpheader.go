// Package httpheader classifies HTTP headers for the parts of the proxy that
// pass them on. Every name given to it must be in canonical form.
package httpheader

import (
	"net/http"
	"strings"
)

// IsHopByHop reports whether a header concerns one connection only, so that a
// proxy must not pass it on. A backend's response loses exactly these; the two
// functions below state the exceptions for other messages.
//
// Callers must also drop each header that the Connection header names.
func IsHopByHop(name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization",
		"Te", "Trailer", "Transfer-Encoding", "Upgrade":
		return true
	}
	return false
}

// IsDroppedFromRequest reports whether a client's header is kept from the
// backend. Besides the hop-by-hop headers that is HTTP2-Settings, which only a
// request has: it belongs to an upgrade of the client's own connection to h2c.
func IsDroppedFromRequest(name string) bool { return IsHopByHop(name) || name == "Http2-Settings" }

// IsDroppedFromAuthResponse reports whether a header in the response of an
// external auth service is kept from both the client and the backend.
func IsDroppedFromAuthResponse(name string) bool {
	switch name {
	case "Content-Length":
		// This is the length of the service's own body, not of the message that the headers join.
		return true
	case "Proxy-Authenticate", "Proxy-Authorization":
		// The service speaks for the proxy, so it may challenge the client or give the backend credentials.
		return false
	}
	return IsHopByHop(name)
}

// IsGRPC reports whether the Content-Type is gRPC's. gRPC-Web does not count.
func IsGRPC(header http.Header) bool {
	types := header["Content-Type"]
	if len(types) == 0 {
		return false
	}
	rest, found := strings.CutPrefix(types[0], "application/grpc")
	return found && (rest == "" || rest[0] == '+' || rest[0] == ';')
}
