package proxy

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

var (
	jsonType = []string{"application/json"}
	grpcType = []string{"application/grpc"}
	noStore  = []string{"no-store"}
	noSniff  = []string{"nosniff"}
)

// refuse is the one place where authd's own answers are written.
func (f *forwarder) refuse(r *refusal) {
	f.Ending = r.ending
	f.Error = r.message
	if r.status == upstream.StatusClientGone {
		// Returning quietly would send an empty 200 to a client that has only closed its sending half.
		f.Status = r.status
		f.aborted = true
		return
	}
	f.setStatus(r.status)
	f.recordCutOff()
	header := f.client.Header()
	f.addQuotaHeaders(header)
	if r.retryAfter > 0 {
		header["Retry-After"] = numberValue(wholeSeconds(r.retryAfter))
	}
	f.addRetryAdvice(header, r)
	if r.challenge != nil {
		header["Www-Authenticate"] = r.challenge
	}
	f.addID(header)
	f.addCORSHeadersToRefusal(header)
	f.addExternalHeaders(header)
	f.prepareForUnreadBody()
	// A proxy that asks for a decision would take the 200 of gRPC's form for an allow.
	if isGRPC(f.Request) && r.page == nil && !f.decidesOnly {
		maps.Copy(header, r.header)
		// gRPC clients read an error from a 200 that has headers and nothing else.
		header["Content-Type"] = grpcType
		header["Grpc-Status"] = numberValue(grpcCode(r))
		header["Grpc-Message"] = []string{url.PathEscape(r.message)}
		f.client.WriteHeader(grpcHTTPStatus(r))
		return
	}
	if r.external != nil {
		f.relayDenial(r.external)
		return
	}
	if p := f.pageFor(r, header); p != nil {
		f.writePage(r, p)
		return
	}
	header["Content-Type"] = jsonType
	header["Cache-Control"] = noStore
	maps.Copy(header, r.header)
	f.client.WriteHeader(r.status)
	if n, _ := f.client.Write(f.errorBody(r)); f.Request.Method != http.MethodHead {
		f.BytesOut = int64(n)
	}
}

// relayDenial sends the external service's own response to the client.
func (f *forwarder) relayDenial(verdict *provider.ExternalResult) {
	maps.Copy(f.client.Header(), verdict.Header)
	// The service's headers may have replaced these.
	f.addCORSHeadersToRefusal(f.client.Header())
	f.client.RelayHead(verdict.Status)
	if n, _ := f.client.Write(verdict.Body); f.Request.Method != http.MethodHead {
		f.BytesOut = int64(n)
	}
}

func (f *forwarder) writePage(r *refusal, p *page) {
	header := f.client.Header()
	if p.body != "" {
		header["Content-Type"] = []string{p.contentType}
		header["X-Content-Type-Options"] = noSniff
		header["Content-Length"] = numberValue(int64(len(p.body)))
	}
	if r.status >= http.StatusBadRequest {
		header["Cache-Control"] = noStore
	}
	maps.Copy(header, r.header)
	f.client.WriteHeader(r.status)
	// A call about a HEAD may itself be a GET.
	if p.body != "" && (f.Request.Method != http.MethodHead || f.decidesOnly) {
		f.BytesOut = int64(len(p.body))
		if err := f.client.Send([]byte(p.body), false); err != nil {
			f.Ending = clientEnding(err)
			f.aborted = true
		}
	}
}

// appendJSONString appends text as a JSON string. It calls encoding/json only for unusual text, so
// that a flood of refusals stays cheap.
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
