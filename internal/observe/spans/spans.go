// Package spans is the contract between the proxy and the code that traces its requests.
// Its types are plain, so that package proxy does not link OpenTelemetry.
package spans

import (
	"context"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// The headers of W3C trace context, in canonical form.
const (
	ParentHeader = "Traceparent"
	StateHeader  = "Tracestate"
)

// Tracer traces requests. No method in this package may block, or keep an argument without copying it.
type Tracer interface {
	// IsOn reports whether tracing is on. It allocates nothing.
	IsOn() bool
	// Begin starts the span of a request, or of the gRPC call that ctx belongs to. trusted says that the peer may
	// decide whether it is sampled. Begin returns nil if tracing is off.
	Begin(ctx context.Context, header http.Header, trusted bool) Trace
}

// Trace is one request's part of a trace. It belongs to the request's goroutine.
type Trace interface {
	// ID is the trace id in hex.
	ID() string
	// Sampled reports whether the spans are recorded. If not, they only carry the context.
	Sampled() bool
	// Waited records a wait that has just ended.
	Waited(Wait)
	BeginAuth(provider string) Span
	BeginTry(Try) Span
	// End ends the request's span. pattern stands for the request's path, and may be empty. So may grpcStatus.
	End(r *traffic.Record, pattern, grpcStatus string)
}

// Span is a call that a request makes.
type Span interface {
	// Context returns what the called server is told.
	Context() Context
	End(Result)
}

// Context is the values of ParentHeader and StateHeader. State may be empty.
type Context struct{ Parent, State string }

// Queue is what a request waits for.
type Queue string

// The queues.
const (
	Ledger       Queue = "ledger"
	Concurrency  Queue = "concurrency"
	AuthFailures Queue = "auth_failures"
	Backend      Queue = "backend"
)

// Wait is time that a request has spent waiting.
type Wait struct {
	For      Queue
	Duration time.Duration
	// Quotas names those that were asked about.
	Quotas []string
}

// Try is one attempt at a backend's server.
type Try struct {
	Method, Backend, Server string
	// Earlier counts the request's tries before this one.
	Earlier int
}

// Result is how a call ended. Each field is zero where it does not apply, and none holds text from a client.
type Result struct {
	Status     int
	GRPCStatus string
	// Verdict is an auth provider's.
	Verdict string
	// Failure says why the call got no complete answer.
	Failure traffic.Ending
}

type contextKey struct{}

// NewContext returns a context whose outgoing calls belong to span.
func NewContext(ctx context.Context, span Span) context.Context {
	return context.WithValue(ctx, contextKey{}, span.Context())
}

// Inject replaces the trace context in header by that of NewContext, if ctx has one.
func Inject(ctx context.Context, header http.Header) {
	if c, found := ctx.Value(contextKey{}).(Context); found {
		SetHeader(header, ParentHeader, c.Parent)
		SetHeader(header, StateHeader, c.State)
	}
}

// SetHeader sets a header, or removes it if value is empty.
func SetHeader(header http.Header, name, value string) {
	if value == "" {
		delete(header, name)
		return
	}
	header[name] = []string{value}
}
