package tracing

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

// queue is the SDK's batching, behind a bound of its own, because the SDK does not say how many spans it drops.
type queue struct {
	sdktrace.SpanProcessor
	sender    *sender
	maxQueued int64
}

func newQueue(s *sender, c *config) *queue {
	batches := sdktrace.NewBatchSpanProcessor(s, sdktrace.WithMaxQueueSize(c.maxQueued), sdktrace.WithBatchTimeout(c.delay), sdktrace.WithExportTimeout(0))
	return &queue{batches, s, int64(c.maxQueued)}
}

// OnEnd implements sdktrace.SpanProcessor. It never blocks.
func (q *queue) OnEnd(span sdktrace.ReadOnlySpan) {
	if q.sender.queued.Add(1) > q.maxQueued {
		q.sender.queued.Add(-1)
		q.sender.dropped.Add(1)
		return
	}
	q.SpanProcessor.OnEnd(span)
}

// sender gives each batch to the present destination, and keeps count.
type sender struct {
	logger hclog.Logger
	check  *health.Check
	// queued counts the spans that wait or are being sent.
	queued        atomic.Int64
	sent, dropped atomic.Uint64
	errorLog      logdedup.SubjectThrottle

	// sending is held while a batch is sent, so that its destination is not closed under it.
	sending sync.Mutex
	// mu guards to and the setting of check, so that an old destination's failure cannot outlast a change.
	mu sync.Mutex
	// to is nil while tracing is off.
	to *destination
}

func (s *sender) sendTo(to *destination) { s.change(to, "") }

// turnOff drops all further spans. cause is nil if the settings ask for that.
func (s *sender) turnOff(cause error) {
	if cause == nil {
		s.change(nil, "")
		return
	}
	s.logger.Error("tracing is off, because its settings are not valid", "error", cause)
	s.change(nil, "tracing is off, because its settings are not valid; the node's log has the reason")
}

func (s *sender) change(to *destination, problem string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.to; old != nil {
		go func() {
			s.sending.Lock()
			defer s.sending.Unlock()
			old.close()
		}()
	}
	s.to = to
	s.check.Set(problem)
}

// ExportSpans implements sdktrace.SpanExporter. It returns no error, which the SDK would only print.
func (s *sender) ExportSpans(ctx context.Context, batch []sdktrace.ReadOnlySpan) error {
	s.sending.Lock()
	defer s.sending.Unlock()
	s.mu.Lock()
	to := s.to
	s.mu.Unlock()
	taken := to != nil && s.send(ctx, to, batch)
	s.queued.Add(-int64(len(batch)))
	if taken {
		s.sent.Add(uint64(len(batch)))
	} else {
		s.dropped.Add(uint64(len(batch)))
	}
	return nil
}

func (s *sender) send(ctx context.Context, to *destination, batch []sdktrace.ReadOnlySpan) (taken bool) {
	ctx, cancel := context.WithTimeout(ctx, to.timeout)
	defer cancel()
	err := to.exporter.ExportSpans(ctx, batch)
	if err != nil {
		if skipped, ok := s.errorLog.Allow("", time.Now()); ok {
			s.logger.Warn("the collector did not take all spans", "error", hclog.Quote(to.describe(err)), "skipped", skipped)
		}
	}
	// The SDK does not export the type of this error.
	taken = err == nil || strings.Contains(err.Error(), "OTLP partial success")
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.to != to:
	case taken:
		s.check.Set("")
	default:
		s.check.Set("spans cannot be sent to the collector; the node's log has the reason")
	}
	return taken
}

// Shutdown implements sdktrace.SpanExporter. Tracer.Close closes the destination.
func (*sender) Shutdown(context.Context) error { return nil }
