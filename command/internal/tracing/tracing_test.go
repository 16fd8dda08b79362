package tracing

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/collector"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

const (
	traceID  = "0af7651916cd43dd8448eb211c80319c"
	parentID = "b7ad6b7169203331"
	ids      = "-" + traceID + "-" + parentID + "-"
)

type fixture struct {
	*Tracer
	t     testing.TB
	board *health.Board
	mu    sync.Mutex
	log   bytes.Buffer
}

// newFixture returns a tracer that is off, and that sees only these variables.
func newFixture(t testing.TB, variables ...string) *fixture {
	for _, inherited := range os.Environ() {
		if name, _, _ := strings.Cut(inherited, "="); strings.HasPrefix(name, "OTEL_") {
			t.Setenv(name, "")
		}
	}
	t.Setenv("OTEL_BSP_SCHEDULE_DELAY", "5")
	for _, pair := range variables {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv("OTEL_"+name, value)
	}
	f := &fixture{t: t, board: health.NewBoard(nil)}
	f.Tracer = New("n1", hclog.New(&hclog.LoggerOptions{Output: &f.log, Mutex: &f.mu}), f.board)
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		f.Close(ended)
	})
	return f
}

func (f *fixture) use(block *settings.Tracing) *fixture {
	f.t.Helper()
	commit, err := f.Prepare(block)
	testutil.Must(f.t, err)
	commit()
	return f
}

func (f *fixture) logged() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.String()
}

func (f *fixture) warns() bool { return len(f.board.Problems(health.Warning)) > 0 }

// serve traces one request, and returns its trace id.
func (f *fixture) serve() string { return end(f.Begin(context.Background(), nil, false)) }

func end(trace spans.Trace) string {
	trace.End(&traffic.Record{Request: httptest.NewRequest(http.MethodGet, "/", nil), Status: http.StatusOK}, "", "")
	return trace.ID()
}

func blockFor(url string) *settings.Tracing { return &settings.Tracing{Endpoint: policy.URL(url)} }

func TestTraceContextIsReadAsW3CSays(t *testing.T) {
	for given, want := range map[string]string{
		"00" + ids + "01":                  "00" + ids + "01",
		"00" + ids + "03":                  "00" + ids + "03",
		"00" + ids + "fd":                  "00" + ids + "01",
		"7f" + ids + "01":                  "00" + ids + "01",
		"7f" + ids + "01-future":           "00" + ids + "01",
		"7f" + ids + "01.future":           "",
		"00" + ids + "01-future":           "",
		"ff" + ids + "01":                  "",
		"00" + ids + "1":                   "",
		"00" + strings.ToUpper(ids) + "01": "",
		"00-" + strings.Repeat("0", 32) + "-" + parentID + "-01": "",
		"00-" + traceID + "-0000000000000000-01":                 "",
		"00" + ids + "01\n00" + ids + "01":                       "",
	} {
		parsed := parseContext(strings.Split(given, "\n"), []string{"a=1, ,b=2", "c=3"})
		if want == "" {
			testutil.Equal(t, given+" is kept in part", parsed.IsValid() || parsed.TraceState().Len() > 0, false)
		} else {
			testutil.Equal(t, given, formatContext(parsed), spans.Context{Parent: want, State: "a=1,b=2,c=3"})
		}
	}
	var items []string
	for i := range 10 {
		items = append(items, fmt.Sprintf("k%d=%s", i, strings.Repeat("v", 200)))
	}
	testutil.Equal(t, "a long state", parseState(items).String(), strings.Join(items[:5], ","))
}

func TestOnlyATrustedPeerDecidesAboutSampling(t *testing.T) {
	f := newFixture(t)
	block := blockFor(collector.Start(t).Server.URL)
	for _, c := range []struct {
		ratio                float64
		parentBased, trusted bool
		flags, wantFlags     string
		keepsParent          bool
	}{
		{0, true, true, "01", "01", false},
		{1, true, true, "00", "00", true},
		{0, true, false, "01", "00", false},
		{0, true, false, "03", "02", false},
		{0, true, false, "00", "00", true},
		{1, true, false, "02", "03", false},
		{0, false, true, "01", "00", false},
	} {
		block.SampleRatio = &c.ratio
		block.ParentBased = &c.parentBased
		trace := f.use(block).Begin(t.Context(), http.Header{"Traceparent": {"00" + ids + c.flags}}, c.trusted)
		passed := strings.Split(trace.BeginTry(spans.Try{}).Context().Parent, "-")
		if passed[1] != traceID || (passed[2] == parentID) != c.keepsParent || passed[3] != c.wantFlags {
			t.Errorf("%+v passed on %v", c, passed)
		}
	}

	// The SDK's own sampler would always take this id.
	block.SampleRatio = new(0.5)
	f.use(block)
	outcomes := map[bool]bool{}
	for range 100 {
		outcomes[f.Begin(t.Context(), http.Header{"Traceparent": {"00-10000000000000000000000000000000-" + parentID + "-01"}}, false).Sampled()] = true
	}
	testutil.Equal(t, "the outcomes for a chosen id", len(outcomes), 2)
}

func TestVariablesTurnTracingOnAndTheBlockWins(t *testing.T) {
	c := collector.Start(t)
	base := "EXPORTER_OTLP_ENDPOINT=" + c.Server.URL + "/base/"
	f := newFixture(t, base, "EXPORTER_OTLP_HEADERS=X-Key=a%20b, X-Team=c", "EXPORTER_OTLP_COMPRESSION=gzip", "SERVICE_NAME=edge", "RESOURCE_ATTRIBUTES=zone=a,rack=1")
	span, _ := c.Await(t, f.use(nil).serve())
	span.Has(t, "service.name", "edge", "service.instance.id", "n1", "zone", "a")
	testutil.Equal(t, "the call", span.Path+span.Header.Get("X-Key")+span.Header.Get("Content-Encoding"), "/base/v1/tracesa bgzip")

	block := blockFor(c.Server.URL)
	block.Headers = map[string]schema.Secret{"X-Other": "d"}
	block.Gzip = new(false)
	block.ServiceName = "gate"
	block.ResourceAttributes = map[string]string{"zone": "b"}
	span, _ = c.Await(t, f.use(block).serve())
	span.Has(t, "service.name", "gate", "zone", "b", "rack", "1")
	testutil.Equal(t, "the call", span.Path+span.Header.Get("X-Key")+span.Header.Get("Content-Encoding")+span.Header.Get("X-Other"), "/v1/tracesd")

	span, _ = c.Await(t, newFixture(t, base, "EXPORTER_OTLP_TRACES_ENDPOINT="+c.Server.URL+"/own").use(nil).serve())
	testutil.Equal(t, "the path", span.Path, "/own")

	f = newFixture(t, "EXPORTER_OTLP_ENDPOINT="+c.Server.Listener.Addr().String(), "EXPORTER_OTLP_PROTOCOL=grpc", "EXPORTER_OTLP_INSECURE=true", "EXPORTER_OTLP_HEADERS=X-Key=e")
	span, _ = c.Await(t, f.use(nil).serve())
	testutil.Equal(t, "the call", span.Path+span.Header.Get("X-Key"), "/opentelemetry.proto.collector.trace.v1.TraceService/Exporte")

	f = newFixture(t, base, "TRACES_SAMPLER=traceidratio", "TRACES_SAMPLER_ARG=0").use(nil)
	testutil.Equal(t, "sampled", f.Begin(t.Context(), http.Header{"Traceparent": {"00" + ids + "01"}}, true).Sampled(), false)

	testutil.Equal(t, "on without an endpoint", newFixture(t, "SERVICE_NAME=edge").use(nil).IsOn(), false)
	testutil.Equal(t, "on when disabled", newFixture(t, "SDK_DISABLED=true").use(block).IsOn(), false)
	testutil.Equal(t, "on without an exporter", newFixture(t, "TRACES_EXPORTER=none").use(block).IsOn(), false)
}

func TestBadSettingsAreNamed(t *testing.T) {
	url := collector.Start(t).Server.URL
	for _, bad := range []string{
		"EXPORTER_OTLP_PROTOCOL=http/json", "EXPORTER_OTLP_HEADERS=Bearer hunter2", "EXPORTER_OTLP_HEADERS=Bearer hunter2==", "EXPORTER_OTLP_COMPRESSION=zstd",
		"TRACES_SAMPLER=xray", "TRACES_SAMPLER_ARG=NaN", "BSP_MAX_QUEUE_SIZE=0", "BSP_MAX_EXPORT_BATCH_SIZE=-1", "EXPORTER_OTLP_TRACES_TIMEOUT=5s",
	} {
		name, _, _ := strings.Cut(bad, "=")
		f := newFixture(t, "EXPORTER_OTLP_ENDPOINT="+url, "TRACES_SAMPLER=traceidratio", bad)
		if _, err := f.Prepare(&settings.Tracing{}); err == nil || !strings.Contains(err.Error(), name+" ") {
			t.Errorf("%s gave %v", bad, err)
		}
		// Without a block, the node goes on.
		if f.use(nil).IsOn() || !f.warns() || !strings.Contains(f.logged(), name) || strings.Contains(f.logged(), "hunter2") {
			t.Errorf("%s without a block logged %s", bad, f.logged())
		}
	}
	endpoint := policy.URL(url)
	for want, block := range map[string]settings.Tracing{
		"endpoint is not set": {},
		"starts with":         {Endpoint: endpoint[len("http://"):]},
		"user or a query":     {Endpoint: endpoint + "?key=1"},
		"cannot have a path":  {Endpoint: endpoint + "/v1/traces", Protocol: settings.TracingOverGRPC},
		"needs an endpoint":   {Endpoint: endpoint, TLS: &settings.ClientTLS{}},
		"between 0 and 1":     {Endpoint: endpoint, SampleRatio: new(math.NaN())},
		"not a valid header":  {Endpoint: endpoint, Headers: map[string]schema.Secret{"X-Key": "a\nb"}},
	} {
		if _, err := newFixture(t).Prepare(&block); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBothProtocolsUseTLS(t *testing.T) {
	authority := testcert.NewAuthority(t, "root")
	own := schema.Path(authority.Issue("both", "collector.test").File())
	pair, err := settings.LoadKeyPair(own, own)
	testutil.Must(t, err)
	c := collector.New(t)
	c.Server.EnableHTTP2 = true
	c.Server.TLS = &tls.Config{Certificates: []tls.Certificate{pair}, ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: authority.Pool()}
	c.Server.StartTLS()
	for _, protocol := range []settings.TracingProtocol{settings.TracingOverHTTP, settings.TracingOverGRPC} {
		block := blockFor(c.Server.URL)
		block.Protocol = protocol
		block.Gzip = new(true)
		block.TLS = &settings.ClientTLS{CAFile: schema.Path(authority.File()), CertFile: own, KeyFile: own, ServerName: "collector.test"}
		c.Await(t, newFixture(t).use(block).serve())
	}
}

func TestAStuckCollectorHoldsABoundedQueueAndNoRequest(t *testing.T) {
	const maxQueued, requests = 64, 1000
	released := make(chan struct{})
	release := sync.OnceFunc(func() { close(released) })
	stuck := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		<-released
		http.Error(w, "bad key "+r.Header.Get("X-Key"), http.StatusUnauthorized)
	}))
	defer stuck.Close()
	defer release()
	block := blockFor(stuck.URL)
	block.Headers = map[string]schema.Secret{"X-Key": "hunter2"}
	f := newFixture(t, fmt.Sprint("BSP_MAX_QUEUE_SIZE=", maxQueued), "EXPORTER_OTLP_TIMEOUT=1000000").use(block)
	for range requests {
		f.serve()
	}
	_, dropped := f.Counts()
	testutil.Equal(t, "the spans dropped", dropped, requests-maxQueued)

	release()
	testutil.Eventually(t, "all spans are dropped", func() bool { return f.sender.dropped.Load() == requests })
	if !f.warns() || !strings.Contains(f.logged(), "bad key ***") {
		t.Errorf("the log is %s", f.logged())
	}

	// A request that outlasts a reload is sent to the new collector.
	long := f.Begin(t.Context(), nil, false)
	c := collector.Start(t)
	f.use(blockFor(c.Server.URL))
	c.Await(t, end(long))
	testutil.Eventually(t, "the span is counted", func() bool { return f.sender.sent.Load() == 1 })
	testutil.Equal(t, "the warning", f.warns(), false)
}

func TestOddTextFromAClientIsBoundedAndSpoilsNoBatch(t *testing.T) {
	c := collector.Start(t)
	f := newFixture(t, "BSP_SCHEDULE_DELAY=1000000").use(blockFor(c.Server.URL))
	r := httptest.NewRequest("BREW", "/keys/a-long-token;jsessionid=1?a=2&bare&YmFyZQ==", nil)
	r.Header.Set("User-Agent", "\xff"+strings.Repeat("é", 1<<16))
	r.Host = "user:password@shop.test:8080"
	trace := f.Begin(t.Context(), nil, false)
	trace.End(&traffic.Record{Request: r, Credential: "a-long-token"}, "", "")
	// Only closing sends it.
	f.Close(t.Context())
	span, _ := c.Await(t, trace.ID())
	testutil.Equal(t, "the name", span.Name, "HTTP")
	span.Has(t, "http.request.method", "_OTHER", "url.path", "/keys/***;***", "url.query", "a=***&***&***", "server.address", "shop.test",
		"user_agent.original", "\uFFFD"+strings.Repeat("é", 255)+"\uFFFD")
}

func BenchmarkRequest(b *testing.B) {
	sink := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer sink.Close()
	record := &traffic.Record{Request: httptest.NewRequest(http.MethodGet, "/api/x", nil), Status: http.StatusOK}
	for _, ratio := range []float64{0, 1} {
		b.Run(fmt.Sprint("sample_ratio=", ratio), func(b *testing.B) {
			f := newFixture(b).use(&settings.Tracing{Endpoint: policy.URL(sink.URL), SampleRatio: &ratio})
			b.ReportAllocs()
			for b.Loop() {
				trace := f.Begin(b.Context(), nil, false)
				try := trace.BeginTry(spans.Try{Method: http.MethodGet, Server: "127.0.0.1:9000"})
				try.Context()
				try.End(spans.Result{Status: http.StatusOK})
				trace.End(record, "/api/", "")
			}
		})
	}
}
