package tracing

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// parentOf returns the trace context that came with a request. It is not valid if none did. The metadata of a gRPC
// call comes first, since header is then that of the request which the call asks about.
func parentOf(ctx context.Context, header http.Header) trace.SpanContext {
	if parents := metadata.ValueFromIncomingContext(ctx, "traceparent"); parents != nil {
		return parseContext(parents, metadata.ValueFromIncomingContext(ctx, "tracestate"))
	}
	return parseContext(header[spans.ParentHeader], header[spans.StateHeader])
}

var parentSyntax = regexp.MustCompile(`^([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(-|$)`)

// parseContext is not the SDK's propagator, which rejects unknown flags and reads only the first of several headers.
func parseContext(parents, states []string) trace.SpanContext {
	if len(parents) != 1 {
		return trace.SpanContext{}
	}
	parts := parentSyntax.FindStringSubmatch(parents[0])
	if parts == nil || parts[1] == "ff" || (parts[1] == "00" && parts[5] != "") {
		return trace.SpanContext{}
	}
	traceID, traceErr := trace.TraceIDFromHex(parts[2])
	spanID, spanErr := trace.SpanIDFromHex(parts[3])
	if traceErr != nil || spanErr != nil {
		return trace.SpanContext{}
	}
	flags, _ := strconv.ParseUint(parts[4], 16, 8) // it is two hex digits
	return trace.NewSpanContext(trace.SpanContextConfig{
		TraceID: traceID, SpanID: spanID, TraceFlags: trace.TraceFlags(flags) & (trace.FlagsSampled | trace.FlagsRandom), TraceState: parseState(states), Remote: true,
	})
}

// parseState keeps the first items that fit, since every queued span holds the state. An invalid one is dropped.
func parseState(lines []string) trace.TraceState {
	const maxLength = 1024
	var kept []byte
	for item := range strings.SplitSeq(strings.Join(lines, ","), ",") {
		item = strings.Trim(item, " \t")
		if len(kept)+len(item) > maxLength {
			break
		}
		if item != "" {
			kept = append(append(kept, item...), ',')
		}
	}
	state, _ := trace.ParseTraceState(strings.TrimSuffix(string(kept), ","))
	return state
}

func formatContext(c trace.SpanContext) spans.Context {
	return spans.Context{Parent: "00-" + c.TraceID().String() + "-" + c.SpanID().String() + "-" + c.TraceFlags().String(), State: c.TraceState().String()}
}

// unsampled is a request of which nothing is recorded.
type unsampled struct {
	id   string
	call unsampledCall
}

// newUnsampled passes on a parent that is not sampled either. The flag may change only together with the parent's id.
func newUnsampled(parent trace.SpanContext) *unsampled {
	passed := parent
	if !parent.IsValid() {
		var id trace.TraceID
		fillID(id[:8])
		fillID(id[8:])
		passed = passed.WithTraceID(id)
	}
	if !parent.IsValid() || parent.IsSampled() {
		var id trace.SpanID
		fillID(id[:])
		passed = passed.WithSpanID(id).WithTraceFlags(parent.TraceFlags().WithSampled(false))
	}
	return &unsampled{passed.TraceID().String(), unsampledCall{formatContext(passed)}}
}

// fillID writes 8 random bytes, which are never all zero.
func fillID(id []byte) { binary.BigEndian.PutUint64(id, max(rand.Uint64(), 1)) }

func (u *unsampled) ID() string                        { return u.id }
func (*unsampled) Sampled() bool                       { return false }
func (*unsampled) Waited(spans.Wait)                   {}
func (u *unsampled) BeginAuth(string) spans.Span       { return &u.call }
func (u *unsampled) BeginTry(spans.Try) spans.Span     { return &u.call }
func (*unsampled) End(*traffic.Record, string, string) {}

type unsampledCall struct{ context spans.Context }

func (c *unsampledCall) Context() spans.Context { return c.context }
func (*unsampledCall) End(spans.Result)         {}
