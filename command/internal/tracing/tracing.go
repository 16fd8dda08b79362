// Package tracing records the spans of requests with the OpenTelemetry SDK, and sends them to an OTLP collector.
// The SDK is slow to link, so only the wiring in package command imports this package.
//
//	Begin -> request (a spans.Trace) -> SDK -> queue -> sender -> destination
//
// A reload replaces the recorder and the destination. The queue and the sender last as long as the node, so the
// spans of a request that outlasts a reload are still sent.
//
// Begin decides about sampling itself, and a request that is not sampled never reaches the SDK.
package tracing

import (
	"context"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/go-logr/logr"
	"github.com/hashicorp/go-hclog"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/version"
)

// Tracer implements spans.Tracer. Calls of Prepare, of what it returns, and of Close must not overlap.
type Tracer struct {
	nodeID string
	sender *sender
	// queue is nil until tracing is first turned on.
	queue *queue
	// recorder is nil while tracing is off.
	recorder atomic.Pointer[recorder]
	closed   bool
}

// recorder is the settings under which requests begin.
type recorder struct {
	tracer      trace.Tracer
	ratio       float64
	parentBased bool
}

// New returns a Tracer that is off.
func New(nodeID string, logger hclog.Logger, board *health.Board) *Tracer {
	// The SDK would print a variable that it cannot parse, which may hold a secret.
	otel.SetLogger(logr.Discard())
	return &Tracer{nodeID: nodeID, sender: &sender{logger: logger, check: board.Register("tracing", health.Warning)}}
}

// Prepare checks block, which may be nil, together with the environment. Nothing changes until commit is called.
func (t *Tracer) Prepare(block *settings.Tracing) (commit func(), err error) {
	c, fault := resolve(block)
	if fault != nil && block != nil {
		return nil, fault
	}
	if c == nil {
		// Without a block the variables may be meant for other programs, so a fault in them must not stop the node.
		return func() { t.turnOff(fault) }, nil
	}
	return func() { t.turnOn(c) }, nil
}

func (t *Tracer) turnOff(cause error) {
	t.recorder.Store(nil)
	t.sender.turnOff(cause)
}

func (t *Tracer) turnOn(c *config) {
	if t.closed {
		return
	}
	to, err := newDestination(c)
	if err != nil {
		t.turnOff(err)
		return
	}
	t.sender.sendTo(to)
	if t.queue == nil {
		t.queue = newQueue(t.sender, c)
	}
	// A provider has no goroutine. It is never shut down, since that would stop the queue.
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithSpanProcessor(t.queue), sdktrace.WithSampler(sdktrace.AlwaysSample()), sdktrace.WithResource(t.describeNode(c)),
	)
	t.recorder.Store(&recorder{tracer: provider.Tracer("authd"), ratio: *c.SampleRatio, parentBased: *c.ParentBased})
	t.sender.logger.Info("tracing is on", "endpoint", c.Endpoint, "protocol", c.Protocol, "sample_ratio", *c.SampleRatio)
}

// describeNode returns the resource of the spans. Of two attributes with one name, the later counts.
func (t *Tracer) describeNode(c *config) *resource.Resource {
	all := []attribute.KeyValue{text("service.name", "authd"), text("service.version", version.Number()), text("service.instance.id", t.nodeID)}
	for _, a := range resource.Environment().Attributes() {
		all = append(all, text(strings.ToValidUTF8(string(a.Key), "?"), a.Value.AsString()))
	}
	for name, value := range c.ResourceAttributes {
		all = append(all, text(name, value))
	}
	if c.ServiceName != "" {
		all = append(all, text("service.name", c.ServiceName))
	}
	return resource.NewSchemaless(all...)
}

// IsOn implements spans.Tracer.
func (t *Tracer) IsOn() bool { return t.recorder.Load() != nil }

// Begin implements spans.Tracer.
func (t *Tracer) Begin(ctx context.Context, header http.Header, trusted bool) spans.Trace {
	r := t.recorder.Load()
	if r == nil {
		return nil
	}
	parent := parentOf(ctx, header)
	// The choice does not go by the trace id, or a client could pick an id that is always sampled.
	sampled := rand.Float64() < r.ratio
	if parent.IsValid() && trusted && r.parentBased {
		sampled = parent.IsSampled()
	}
	if !sampled {
		return newUnsampled(parent)
	}
	return beginRequest(r.tracer, parent)
}

// Counts returns how many spans the collector has been given, and how many were lost.
func (t *Tracer) Counts() (sent, dropped uint64) {
	return t.sender.sent.Load(), t.sender.dropped.Load()
}

// Close sends the spans that wait, until ctx ends. Tracing stays off afterwards.
func (t *Tracer) Close(ctx context.Context) {
	t.closed = true
	t.recorder.Store(nil)
	if t.queue != nil && t.queue.Shutdown(ctx) != nil {
		t.sender.logger.Warn("shutdown did not wait for the collector to take all spans")
	}
	t.sender.turnOff(nil)
}
