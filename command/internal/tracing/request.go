package tracing

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// request is a spans.Trace that is sampled.
type request struct {
	tracer trace.Tracer
	span   trace.Span
	// ctx holds span, as the parent of the others. It is not the request's context, which a queued span must not keep.
	ctx context.Context
}

func beginRequest(tracer trace.Tracer, parent trace.SpanContext) *request {
	ctx, span := tracer.Start(trace.ContextWithSpanContext(context.Background(), parent), "", trace.WithSpanKind(trace.SpanKindServer))
	return &request{tracer, span, ctx}
}

func (q *request) ID() string  { return q.span.SpanContext().TraceID().String() }
func (*request) Sampled() bool { return true }

func (q *request) Waited(w spans.Wait) {
	now := time.Now()
	name := "ledger wait"
	var all attributes
	if w.For != spans.Ledger {
		name = "queue wait"
		all.addText("authd.queue", string(w.For))
	}
	all.addList("authd.quotas", w.Quotas)
	_, span := q.tracer.Start(q.ctx, name, trace.WithTimestamp(now.Add(-w.Duration)), trace.WithAttributes(all...))
	span.End(trace.WithTimestamp(now))
}

func (q *request) BeginAuth(provider string) spans.Span {
	_, span := q.tracer.Start(q.ctx, "auth "+provider, trace.WithAttributes(text("authd.auth.provider", provider)))
	return call{span}
}

func (q *request) BeginTry(try spans.Try) spans.Span {
	name, method := methodOf(try.Method)
	all := attributes{method}
	all.addText("authd.backend", try.Backend)
	all.addServer(try.Server)
	all.addNumber("http.request.resend_count", try.Earlier)
	_, span := q.tracer.Start(q.ctx, name, trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(all...))
	return call{span}
}

// serverFaults are the endings that make a request's span an error even if its status, which was sent before, is good.
var serverFaults = []traffic.Ending{traffic.Panicked, "server_failed", "response_timeout"}

// grpcServerFaults are UNKNOWN, DEADLINE_EXCEEDED, UNIMPLEMENTED, INTERNAL, UNAVAILABLE and DATA_LOSS.
var grpcServerFaults = []string{"2", "4", "12", "13", "14", "15"}

func (q *request) End(r *traffic.Record, pattern, grpcStatus string) {
	name, method := methodOf(r.Request.Method)
	all := append(make(attributes, 0, 24), method)
	all.addText("http.route", pattern)
	all.addRequest(r)
	all.addDecision(r)
	all.addStatus(r.Status, grpcStatus)
	q.span.SetName(strings.TrimSpace(name + " " + pattern))
	q.span.SetAttributes(all...)
	switch {
	case r.Status >= http.StatusInternalServerError && r.Ending == traffic.Completed:
		fail(q.span, strconv.Itoa(r.Status))
	case r.Status >= http.StatusInternalServerError || slices.Contains(serverFaults, r.Ending):
		fail(q.span, string(r.Ending))
	case r.Ending == traffic.Completed && slices.Contains(grpcServerFaults, grpcStatus):
		fail(q.span, "grpc_error")
	}
	q.span.End()
}

// call is a spans.Span that is sampled.
type call struct{ span trace.Span }

func (c call) Context() spans.Context { return formatContext(c.span.SpanContext()) }

func (c call) End(r spans.Result) {
	var all attributes
	all.addStatus(r.Status, r.GRPCStatus)
	all.addText("authd.auth.verdict", r.Verdict)
	c.span.SetAttributes(all...)
	switch {
	case r.Failure == traffic.ClientGone:
		// The called server is not at fault.
		c.span.SetAttributes(text("authd.ending", string(r.Failure)))
	case r.Failure != "":
		fail(c.span, string(r.Failure))
	case r.Status >= http.StatusBadRequest:
		fail(c.span, strconv.Itoa(r.Status))
	case r.GRPCStatus != "" && r.GRPCStatus != "0":
		fail(c.span, "grpc_error")
	}
	c.span.End()
}

func fail(span trace.Span, errorType string) {
	span.SetAttributes(attribute.String("error.type", errorType))
	span.SetStatus(codes.Error, "")
}
