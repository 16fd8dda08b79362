package proxy

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// listTracer is a spans.Tracer that keeps, for each path, a line for each child of the request's span.
type listTracer struct {
	off   bool
	mu    sync.Mutex
	ended map[string][]string
}

func (l *listTracer) IsOn() bool { return !l.off }

func (l *listTracer) Begin(context.Context, http.Header, bool) spans.Trace {
	return &listTrace{tracer: l}
}

func (l *listTracer) install(c *Config) {
	l.ended = map[string][]string{}
	c.Tracer = l
}

func (l *listTracer) await(t *testing.T, path string) (lines []string) {
	t.Helper()
	testutil.Eventually(t, "the trace of "+path+" to end", func() (ended bool) {
		l.mu.Lock()
		defer l.mu.Unlock()
		lines, ended = l.ended[path]
		return ended
	})
	return lines
}

type listTrace struct {
	tracer *listTracer
	lines  []string
}

func (*listTrace) ID() string                         { return "id" }
func (*listTrace) Sampled() bool                      { return true }
func (l *listTrace) Waited(w spans.Wait)              { l.lines = append(l.lines, fmt.Sprint(w.For, " ", w.Quotas)) }
func (l *listTrace) BeginAuth(name string) spans.Span { return listSpan{l, name} }
func (l *listTrace) BeginTry(try spans.Try) spans.Span {
	return listSpan{l, fmt.Sprint("try", try.Earlier)}
}

func (l *listTrace) End(r *traffic.Record, _, _ string) {
	l.tracer.mu.Lock()
	defer l.tracer.mu.Unlock()
	l.tracer.ended[r.Path] = l.lines
}

type listSpan struct {
	trace *listTrace
	name  string
}

func (s listSpan) Context() spans.Context { return spans.Context{Parent: s.name} }

func (s listSpan) End(r spans.Result) {
	s.trace.lines = append(s.trace.lines, fmt.Sprintf("%s %d %s%s", s.name, r.Status, r.Verdict, r.Failure))
}

func TestTracingThatIsOffAllocatesNothing(t *testing.T) {
	tracer := &listTracer{off: true}
	n := start(t, openRoute("ECHO"), tracer.install)
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	f := &forwarder{decision: &decision{proxy: n.proxy, listener: &settings.Listener{}}}
	f.Request = r
	out := &upstream.Request{}
	testutil.Equal(t, "the allocations", testing.AllocsPerRun(1000, func() {
		f.beginTrace()
		f.callLimiter(r.Context(), nil)
		f.traceAttemptWait(time.Second)
		f.traceBackendRequest(out)
		f.endLastTry()
		f.endTrace()
	}), 0)
	hasHeader(t, n.get("/", "Traceparent: anything").seen().Header, "Traceparent", "anything")
}

func TestWaitsInQueuesAreTraced(t *testing.T) {
	b, _ := newHoldingBackend(t)
	tracer := &listTracer{}
	n := start(t, fmt.Sprintf(`
backend "one" {
  urls            = [%q]
  max_connections = 1
  queue_timeout   = "10ms"
}
route "open" {
  backend = "one"
  auth { required = false }
}
quota "concurrency" "slots" {
  path           = "hold/*"
  max_concurrent = 1
  queue_timeout  = "10ms"
}`, b.URL), tracer.install)
	holder := n.dial().request("GET /hold/first")
	b.await(t, 1)
	n.get("/hold/second").is(http.StatusTooManyRequests)
	testutil.Equal(t, "the spans", strings.Join(tracer.await(t, "/hold/second"), ";"), "concurrency [slots]")
	n.get("/other").is(http.StatusServiceUnavailable)
	testutil.Equal(t, "the spans", strings.Join(tracer.await(t, "/other"), ";"), "backend []")
	testutil.Must(t, holder.Close())
	if lines := tracer.await(t, "/hold/first"); !slices.Contains(lines, "try0 0 client_gone") {
		t.Errorf("the spans are %q", lines)
	}
}

func TestARouteCanKeepTheTraceFromItsBackend(t *testing.T) {
	n := start(t, openRoute("ECHO"), (&listTracer{}).install)
	seen := n.get("/", "Traceparent: client", "Tracestate: client").seen().Header
	hasHeader(t, seen, "Traceparent", "try0")
	hasHeader(t, seen, "Tracestate", "")
	n.write(openRoute("ECHO", `request_headers = { "traceparent" = null, "tracestate" = "own=1" }`))
	seen = n.get("/", "Traceparent: client").seen().Header
	hasHeader(t, seen, "Traceparent", "")
	hasHeader(t, seen, "Tracestate", "own=1")
}

func TestTracingKeepsTheCacheOfAnExternalService(t *testing.T) {
	service := newBackend(t, func(_ http.ResponseWriter, r *http.Request) { hasHeader(t, r.Header, "Traceparent", "sso") })
	tracer := &listTracer{}
	n := start(t, fmt.Sprintf(`
auth "external" "sso" {
  url             = %q
  cache_ttl       = "1h"
  headers_to_send = ["Cookie"]
}
route "r" {
  url = "ECHO"
  auth {
    required = false
    external = "sso"
  }
}`, service.URL), tracer.install)
	n.get("/a", "Traceparent: first").is(http.StatusOK)
	n.get("/a", "Traceparent: second").is(http.StatusOK)
	testutil.Equal(t, "the service's calls", service.requests.Load(), 1)
	service.Close()
	n.get("/b").is(http.StatusBadGateway)
	testutil.Equal(t, "the spans", strings.Join(tracer.await(t, "/b"), ";"), "sso 0 provider_failed")
}
