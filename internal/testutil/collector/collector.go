// Package collector is an OTLP collector for tests, made from the protocol's generated types.
package collector

import (
	"compress/gzip"
	"context"
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	servicev1 "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	commonv1 "go.opentelemetry.io/proto/otlp/common/v1"
	tracev1 "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	_ "google.golang.org/grpc/encoding/gzip" // lets the server read compressed calls
	"google.golang.org/protobuf/proto"

	"github.com/authd-proxy/authd/internal/testutil"
)

// Collector takes spans over HTTP and gRPC, on one port.
type Collector struct {
	// Server has not been started when New returns.
	Server *httptest.Server
	grpc   *grpc.Server

	mu    sync.Mutex
	spans []Span
	wire  []byte
}

// Span is a span as it arrived. Attributes has those of the resource too, and every value as text.
type Span struct {
	TraceID, ID, ParentID, Name string
	Kind                        tracev1.Span_SpanKind
	Failed                      bool
	Attributes                  map[string]string
	// Path and Header are those of the call that brought it.
	Path   string
	Header http.Header
}

// Start returns a collector without TLS.
func Start(t testing.TB) *Collector {
	c := New(t)
	c.Server.Config.Protocols = new(http.Protocols)
	c.Server.Config.Protocols.SetHTTP1(true)
	c.Server.Config.Protocols.SetUnencryptedHTTP2(true)
	c.Server.Start()
	return c
}

// New returns a collector whose Server the caller starts.
func New(t testing.TB) *Collector {
	c := &Collector{grpc: grpc.NewServer()}
	servicev1.RegisterTraceServiceServer(c.grpc, service{collector: c})
	c.Server = httptest.NewUnstartedServer(c)
	t.Cleanup(func() {
		c.Server.CloseClientConnections()
		c.Server.Close()
	})
	return c
}

type callKey struct{}

type service struct {
	servicev1.UnimplementedTraceServiceServer
	collector *Collector
}

func (s service) Export(ctx context.Context, batch *servicev1.ExportTraceServiceRequest) (*servicev1.ExportTraceServiceResponse, error) {
	s.collector.add(ctx.Value(callKey{}).(*http.Request), batch)
	return &servicev1.ExportTraceServiceResponse{}, nil
}

func (c *Collector) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc") {
		c.grpc.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callKey{}, r)))
		return
	}
	batch, err := readBatch(r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	c.add(r, batch)
}

func readBatch(r *http.Request) (_ *servicev1.ExportTraceServiceRequest, err error) {
	body := r.Body
	if r.Header.Get("Content-Encoding") == "gzip" {
		if body, err = gzip.NewReader(body); err != nil {
			return nil, err
		}
	}
	data, err := io.ReadAll(body)
	if err != nil {
		return nil, err
	}
	batch := &servicev1.ExportTraceServiceRequest{}
	return batch, proto.Unmarshal(data, batch)
}

func (c *Collector) add(call *http.Request, batch *servicev1.ExportTraceServiceRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wire, _ = proto.MarshalOptions{}.MarshalAppend(c.wire, batch) // it has just been decoded
	for _, resource := range batch.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, in := range scope.GetSpans() {
				span := Span{
					TraceID: hex.EncodeToString(in.GetTraceId()), ID: hex.EncodeToString(in.GetSpanId()), ParentID: hex.EncodeToString(in.GetParentSpanId()),
					Name: in.GetName(), Kind: in.GetKind(), Failed: in.GetStatus().GetCode() == tracev1.Status_STATUS_CODE_ERROR,
					Attributes: map[string]string{}, Path: call.URL.Path, Header: call.Header.Clone(),
				}
				for _, a := range slices.Concat(resource.GetResource().GetAttributes(), in.GetAttributes()) {
					span.Attributes[a.GetKey()] = textOf(a.GetValue())
				}
				c.spans = append(c.spans, span)
			}
		}
	}
}

func textOf(value *commonv1.AnyValue) string {
	switch v := value.GetValue().(type) {
	case *commonv1.AnyValue_IntValue:
		return strconv.FormatInt(v.IntValue, 10)
	case *commonv1.AnyValue_ArrayValue:
		var items []string
		for _, item := range v.ArrayValue.GetValues() {
			items = append(items, textOf(item))
		}
		return strings.Join(items, ",")
	}
	return value.GetStringValue()
}

// Spans returns what has arrived of a trace, in order.
func (c *Collector) Spans(traceID string) []Span {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.spans), func(s Span) bool { return s.TraceID != traceID })
}

// Await waits for the server span of a trace, which ends after its children, and returns them all.
func (c *Collector) Await(t testing.TB, traceID string) (server Span, children []Span) {
	t.Helper()
	testutil.Eventually(t, "the collector has trace "+traceID, func() bool {
		children = c.Spans(traceID)
		return len(children) > 0 && children[len(children)-1].Kind == tracev1.Span_SPAN_KIND_SERVER
	})
	server = children[len(children)-1]
	children = children[:len(children)-1]
	for _, child := range children {
		testutil.Equal(t, "the parent of "+child.Name, child.ParentID, server.ID)
	}
	return server, children
}

// Saw reports whether text is anywhere in what has arrived.
func (c *Collector) Saw(text string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Contains(string(c.wire), text)
}

// Has checks attributes, given as names and values in turn. An empty value means that it is absent.
func (s Span) Has(t testing.TB, pairs ...string) {
	t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		testutil.Equal(t, pair[0]+" of "+s.Name, s.Attributes[pair[0]], pair[1])
	}
}
