package proxy

import (
	"net/http"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// A gRPC stream may be silent for as long as its two ends like. But any client can call its request gRPC,
// so the body's timeout follows what the server shows:
//
//   - while the request goes to the server in HTTP/1.1, the body timeout holds;
//   - while it goes in HTTP/2 and has no answer, the tunnel timeout holds;
//   - an answer in gRPC lifts the timeout, and any other brings back the body timeout.

// mayBeGRPCStream is false for a body of known length, whose client has no reason to pause.
func (f *forwarder) mayBeGRPCStream() bool { return f.Request.ContentLength < 0 && isGRPC(f.Request) }

// BeginAttempt implements upstream.Client.
func (c *upstreamClient) BeginAttempt(http2 bool) {
	f := (*forwarder)(c)
	f.body.sentInHTTP2 = http2
	switch {
	case !f.mayBeGRPCStream():
	case http2:
		f.body.setTimeout(f.listener.TunnelTimeout.Or(defaultTunnelTimeout))
	default:
		f.body.setTimeout(f.bodyTimeout())
	}
}

// confirmGRPCStream sets the body's timeout by the header of the server's answer.
func (f *forwarder) confirmGRPCStream(header http.Header) {
	switch {
	case !f.mayBeGRPCStream():
	case f.body.sentInHTTP2 && httpheader.IsGRPC(header):
		f.body.setTimeout(0)
	default:
		f.body.setTimeout(f.bodyTimeout())
	}
}

// grpcHTTPStatus is the status of a refusal in gRPC's form. A stalled body keeps its 408, since only
// its label says that the request is gRPC.
func grpcHTTPStatus(r *refusal) int {
	if r.status == http.StatusRequestTimeout {
		return r.status
	}
	return http.StatusOK
}
