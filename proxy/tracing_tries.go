package proxy

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// tryTracer is a forwarder whose request is traced, as an upstream.Observer.
type tryTracer forwarder

func (f *forwarder) traceBackendRequest(out *upstream.Request) {
	if f.trace != nil {
		out.Observer = (*tryTracer)(f)
	}
}

// Queued implements upstream.Observer.
func (t *tryTracer) Queued(wait time.Duration) {
	t.trace.Waited(spans.Wait{For: spans.Backend, Duration: wait})
}

// Trying implements upstream.Observer. Each try has a span of its own, which the server gets as its parent.
func (t *tryTracer) Trying(server string, earlier int) {
	t.try = t.trace.BeginTry(spans.Try{Method: t.Request.Method, Backend: t.route.Backend, Server: server, Earlier: earlier})
	passed := t.try.Context()
	t.passOn(spans.ParentHeader, passed.Parent)
	t.passOn(spans.StateHeader, passed.State)
}

// passOn sets a header for the backend, unless the route or a rule has set or removed it.
func (t *tryTracer) passOn(name, value string) {
	if !t.rules.replacesInRequest(name) && !slices.ContainsFunc(t.route.requestEdits, func(e headerEdit) bool { return e.name == name }) {
		spans.SetHeader(t.outgoing, name, value)
	}
}

// GaveUp implements upstream.Observer.
func (t *tryTracer) GaveUp(status int, failure *upstream.Failure) {
	result := spans.Result{Status: status}
	if failure != nil {
		result = spans.Result{Failure: traffic.Ending(failure.Reason)}
	}
	t.try.End(result)
	t.try = nil
}

// endLastTry ends the span of the try that was answered, which includes the body or the tunnel.
// It must come before the backend's exchange is closed.
func (f *forwarder) endLastTry() {
	if f.trace == nil {
		return
	}
	const statusHeader = "Grpc-Status"
	response := &f.backend.Response
	f.grpcStatus = f.client.Header().Get(statusHeader)
	if f.try == nil {
		return
	}
	result := spans.Result{Status: response.Status}
	if f.Ending == traffic.Completed {
		if status := response.Trailer.Get(statusHeader); status != "" {
			f.grpcStatus = status
		}
		result.GRPCStatus = f.grpcStatus
	} else if f.aborted {
		result.Failure = f.Ending
	}
	f.try.End(result)
}
