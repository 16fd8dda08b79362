package proxy

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// refusal is an answer of authd's own, in place of a backend's.
type refusal struct {
	status int
	ending traffic.Ending
	// message is for the client, so it names no backend.
	message    string
	retryAfter time.Duration
	challenge  []string
	// chargesAddress marks a 401, 403 or missing route, which is charged to buckets keyed by the client's address.
	chargesAddress bool
	// verdict is an external service's denial, which is sent in place of message.
	verdict *provider.ExternalResult
	// header and page are a rule's, and may be nil.
	header http.Header
	page   *page
}

var (
	notReady      = unavailable(traffic.NotReady, "this node is not ready to serve")
	auditFull     = unavailable(traffic.AuditFull, "this node cannot write its audit log")
	overloaded    = unavailable(traffic.Overloaded, "this node has too many requests in flight")
	hashersBusy   = unavailable(traffic.Overloaded, auth.ErrBusy.Error())
	noConnect     = &refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: "CONNECT is not supported"}
	addressDenied = &refusal{status: http.StatusForbidden, ending: traffic.AddressDenied, message: "this address is not allowed", chargesAddress: true}
	forbidden     = &refusal{status: http.StatusForbidden, ending: traffic.Forbidden, message: "permission denied", chargesAddress: true}
	clientGone    = &refusal{status: upstream.StatusClientGone, ending: traffic.ClientGone}
)

func unavailable(ending traffic.Ending, message string) *refusal {
	return &refusal{status: http.StatusServiceUnavailable, ending: ending, message: message, retryAfter: time.Second}
}

// newRefusal returns r without an allocation. It replaces the last refusal that it returned.
func (x *exchange) newRefusal(r refusal) *refusal {
	x.refusalBuf = r
	return &x.refusalBuf
}

var (
	jsonType = []string{"application/json"}
	grpcType = []string{"application/grpc"}
	noStore  = []string{"no-store"}
)

// refuse is the one place where authd's own answers are written.
func (x *exchange) refuse(r *refusal) {
	x.Ending = r.ending
	x.Error = r.message
	if r.status == upstream.StatusClientGone {
		// Returning quietly would send an empty 200 to a client that has only closed its sending half.
		x.Status = r.status
		x.aborted = true
		return
	}
	x.setStatus(r.status)
	header := x.w.Header()
	x.addQuotaHeaders(header)
	if r.retryAfter > 0 {
		header["Retry-After"] = numberValue(wholeSeconds(r.retryAfter))
	}
	if r.challenge != nil {
		header["Www-Authenticate"] = r.challenge
	}
	x.addID(header)
	x.prepareForUnreadBody(header)
	if isGRPC(x.Request) && r.page == nil {
		maps.Copy(header, r.header)
		// gRPC clients read an error from a 200 that has headers and nothing else.
		header["Content-Type"] = grpcType
		header["Grpc-Status"] = numberValue(grpcCode(r))
		header["Grpc-Message"] = []string{url.PathEscape(r.message)}
		x.w.WriteHeader(http.StatusOK)
		return
	}
	if r.verdict != nil {
		x.relayDenial(r.verdict)
		return
	}
	if p := x.pageFor(r); p != nil {
		x.writePage(r, p)
		return
	}
	header["Content-Type"] = jsonType
	header["Cache-Control"] = noStore
	maps.Copy(header, r.header)
	x.w.WriteHeader(r.status)
	x.scratch = append(appendJSONString(append(x.scratch[:0], `{"errors":[`...), r.message), "]}\n"...)
	if n, _ := x.w.Write(x.scratch); x.Request.Method != http.MethodHead {
		x.BytesOut = int64(n)
	}
}

// appendJSONString spares a flood of refusals the cost of encoding/json, for all but unusual text.
func appendJSONString(b []byte, text string) []byte {
	start := len(b)
	copied := 0
	b = append(b, '"')
	for i := range len(text) {
		switch c := text[i]; {
		case c < ' ' || c > '~' || c == '<':
			quoted, _ := json.Marshal(text) // a string always encodes
			return append(b[:start], quoted...)
		case c == '"' || c == '\\':
			b = append(append(b, text[copied:i]...), '\\')
			copied = i
		}
	}
	return append(append(b, text[copied:]...), '"')
}

func isGRPC(r *http.Request) bool { return r.ProtoMajor >= 2 && httpheader.IsGRPC(r.Header) }

func grpcCode(r *refusal) int64 {
	const deadlineExceeded, permissionDenied, resourceExhausted, unimplemented, internal, unavailable, unauthenticated = 4, 7, 8, 12, 13, 14, 16
	switch r.ending {
	case traffic.NoRoute:
		return unimplemented
	case traffic.TooCostly:
		return resourceExhausted
	}
	switch r.status {
	case http.StatusTooManyRequests, http.StatusRequestEntityTooLarge:
		return resourceExhausted
	case http.StatusUnauthorized:
		return unauthenticated
	case http.StatusForbidden:
		return permissionDenied
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return unavailable
	case http.StatusGatewayTimeout, http.StatusRequestTimeout:
		return deadlineExceeded
	}
	return internal
}
