package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/collector"
)

const tracedConfig = `
listener "strangers" { address = %q }
listener "decisions" {
  address         = %q
  mode            = "decision"
  trusted_proxies = ["127.0.0.1"]
}
access_log { path = "../access.log" }
audit "file" "local" {
  path             = "../audit.log"
  proxied_requests = true
}
user "alice" { tokens = ["alice-hunter2"] }
auth "api_key" "keys" { sources = ["query:k"] }
auth "external" "sso" { url = "GOOD/sso" }
backend "pair" {
  urls               = ["BUSY", "GOOD"]
  balance            = "first_available"
  retry_status_codes = [503]
}
route "api" {
  match { path_prefix = "/api/" }
  url = "GOOD"
}
route "retried" {
  match { path_prefix = "/retried/" }
  backend = "pair"
}
route "providers" {
  match { path_prefix = "/providers/" }
  url = "GOOD"
  auth {
    methods  = ["keys"]
    external = "sso"
  }
}
quota "rate-limit" "once" {
  path        = "api/once"
  rate        = 1
  interval    = "1d"
  consistency = "strict"
}
quota "rate-limit" "trial" {
  path        = "api/trial"
  rate        = 1
  interval    = "1d"
  consistency = "strict"
  shadow      = true
}
quota "rate-limit" "exports" {
  direct      = true
  rate        = 100
  consistency = "strict"
}`

const callerSpanID = "b7ad6b7169203331"

// tracedNode is a node that samples only the requests for which a trusted proxy asks.
type tracedNode struct {
	*node
	spans                *collector.Collector
	strangers, decisions string
	// serviceSaw is the traceparent that the external service got last.
	serviceSaw atomic.Pointer[string]
	traces     int
}

func TestTracing(t *testing.T) {
	t.Parallel()
	for _, fastLane := range []bool{true, false} {
		t.Run(fmt.Sprint("fast_lane=", fastLane), func(t *testing.T) {
			t.Parallel()
			n := startTracedNode(t, fastLane)
			n.checkRequest()
			n.checkQuotas()
			n.checkRetry()
			n.checkProviders()
			n.checkHTTP2AndGRPC()
			n.checkUpgrade()
			n.checkDecisionsOverHTTP()
			n.checkDecisionsOverGRPC()
			n.checkStranger()
			testutil.Equal(t, "a span holds a credential", n.spans.Saw("hunter2"), false)
			n.checkReloads()
		})
	}
}

func startTracedNode(t *testing.T, fastLane bool) *tracedNode {
	n := &tracedNode{node: newNode(t, "solo"), spans: collector.Start(t), strangers: freeAddress(t), decisions: freeAddress(t)}
	good := httptest.NewUnstartedServer(http.HandlerFunc(n.serveAsBackend))
	good.Config.Protocols = n.spans.Server.Config.Protocols
	good.Start()
	t.Cleanup(good.Close)
	busy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	t.Cleanup(busy.Close)
	config := fmt.Sprintf(tracedConfig+"\nfast_lane = %t", n.strangers, n.decisions, fastLane)
	n.writeConfig("policy.hcl", strings.NewReplacer("GOOD", good.URL, "BUSY", busy.URL).Replace(config))
	n.writeTracing(n.spans, "sample_ratio = 0")
	command := n.command("server", "-config="+filepath.Join(n.dir, "config"))
	command.Env = append(command.Env, "OTEL_BSP_SCHEDULE_DELAY=5")
	n.startCommand(command)
	n.awaitReady()
	return n
}

func (n *tracedNode) writeTracing(to *collector.Collector, lines string) {
	n.writeConfig("tracing.hcl", fmt.Sprintf("tracing {\nendpoint = %q\n%s\n}", to.Server.URL, lines))
}

// serveAsBackend answers with the trace context that it got.
func (n *tracedNode) serveAsBackend(w http.ResponseWriter, r *http.Request) {
	parent := r.Header.Get("Traceparent")
	switch r.URL.Path {
	case "/sso":
		n.serviceSaw.Store(&parent)
	case "/api/socket":
		if conn, buffered, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nX-Parent: %s\r\n\r\n", parent)
			_, _ = io.Copy(conn, buffered)
			_ = conn.Close()
		}
	case "/api/Call":
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set("Trailer", "Grpc-Status")
		_, _ = io.WriteString(w, parent)
		w.Header().Set("Grpc-Status", "13")
	default:
		w.Header().Set("X-State", r.Header.Get("Tracestate"))
		_, _ = io.WriteString(w, parent)
	}
}

// newTrace returns an id, and the headers of a request of alice's that asks to be sampled.
func (n *tracedNode) newTrace(more ...string) (id string, headers []string) {
	n.traces++
	id = fmt.Sprintf("a%031x", n.traces)
	return id, append([]string{"Traceparent", sampledParent(id, callerSpanID), "Authorization", "Bearer alice-hunter2"}, more...)
}

func sampledParent(traceID, spanID string) string { return "00-" + traceID + "-" + spanID + "-01" }

// await returns the spans of a trace, whose children must have these names.
func (n *tracedNode) await(id string, names ...string) (server collector.Span, children []collector.Span) {
	n.t.Helper()
	server, children = n.spans.Await(n.t, id)
	testutil.Equal(n.t, "the parent of the request's span", server.ParentID, callerSpanID)
	if !slices.EqualFunc(children, names, func(s collector.Span, name string) bool { return s.Name == name }) {
		n.t.Fatalf("the children of %s are %+v, want %q", server.Name, children, names)
	}
	return server, children
}

func (n *tracedNode) awaitInLogs(id string) {
	n.t.Helper()
	for _, log := range []string{"access.log", "audit.log"} {
		testutil.Eventually(n.t, log+" has the trace id", func() bool { return strings.Contains(fileText(filepath.Join(n.dir, log)), `"trace_id":"`+id+`"`) })
	}
}

func (n *tracedNode) checkRequest() {
	id, headers := n.newTrace("Tracestate", "a=1,b=2", "Cookie", "session=hunter2", "X-Forwarded-For", "203.0.113.7")
	got := n.get("/api/items?q=hunter2", headers...)
	server, children := n.await(id, "GET")
	testutil.Equal(n.t, "the name", server.Name, "GET /api/")
	server.Has(n.t, "authd.route", "api", "authd.caller", "alice", "authd.quota", "", "http.response.status_code", "200", "url.path", "/api/items", "url.query", "q=***",
		"url.scheme", "http", "client.address", "203.0.113.7", "network.protocol.version", "1.1", "service.name", "authd", "service.instance.id", "solo")
	testutil.Equal(n.t, "the backend's parent", got.body, sampledParent(id, children[0].ID))
	testutil.Equal(n.t, "the backend's state", got.header.Get("X-State"), "a=1,b=2")
	n.awaitInLogs(id)

	id, headers = n.newTrace("Authorization", "Bearer wrong-hunter2")
	n.get("/api/items", headers...)
	server, _ = n.await(id)
	server.Has(n.t, "http.response.status_code", "401", "authd.ending", "unauthenticated", "authd.caller", "")
}

func (n *tracedNode) checkQuotas() {
	id, headers := n.newTrace()
	n.get("/api/once", headers...)
	_, children := n.await(id, "ledger wait", "GET")
	children[0].Has(n.t, "authd.quotas", "once")

	id, headers = n.newTrace()
	n.get("/api/once", headers...)
	server, _ := n.spans.Await(n.t, id)
	server.Has(n.t, "authd.quota", "once", "authd.caller", "alice", "http.response.status_code", "429")
	testutil.Equal(n.t, "a 429 is an error", server.Failed, false)

	testutil.Eventually(n.t, "a span names the shadow quota", func() bool {
		id, headers = n.newTrace()
		n.get("/api/trial", headers...)
		server, _ = n.spans.Await(n.t, id)
		return server.Attributes["authd.shadow_refused"] == "trial"
	})
	server.Has(n.t, "authd.quota", "", "http.response.status_code", "200")
}

func (n *tracedNode) checkRetry() {
	id, headers := n.newTrace()
	got := n.get("/retried/x", headers...)
	server, tries := n.await(id, "GET", "GET")
	tries[0].Has(n.t, "authd.backend", "pair", "http.response.status_code", "503", "error.type", "503", "http.request.resend_count", "")
	tries[1].Has(n.t, "http.response.status_code", "200", "http.request.resend_count", "1", "server.address", "127.0.0.1")
	testutil.Equal(n.t, "the errors", [...]bool{tries[0].Failed, tries[1].Failed, server.Failed}, [...]bool{true, false, false})
	testutil.Equal(n.t, "the second server's parent", got.body, sampledParent(id, tries[1].ID))
}

func (n *tracedNode) checkProviders() {
	id, headers := n.newTrace()
	n.get("/providers/x?k=alice-hunter2", headers[:2]...)
	_, children := n.await(id, "auth keys", "auth sso", "GET")
	children[0].Has(n.t, "authd.auth.provider", "keys", "authd.auth.verdict", "allowed")
	testutil.Equal(n.t, "the service's parent", *n.serviceSaw.Load(), sampledParent(id, children[1].ID))
}

func (n *tracedNode) checkHTTP2AndGRPC() {
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	client := &http.Client{Transport: transport, Timeout: testutil.Timeout}
	id, headers := n.newTrace()
	got := sendWith(client, http.MethodGet, "http://"+n.proxyAddress+"/api/x", "", headers...)
	server, children := n.await(id, "GET")
	server.Has(n.t, "network.protocol.version", "2")
	testutil.Equal(n.t, "the backend's parent", got.body, sampledParent(id, children[0].ID))

	id, headers = n.newTrace("Content-Type", "application/grpc", "Te", "trailers")
	got = sendWith(client, http.MethodPost, "http://"+n.proxyAddress+"/api/Call", "\x00\x00\x00\x00\x00", headers...)
	server, children = n.await(id, "POST")
	server.Has(n.t, "rpc.grpc.status_code", "13")
	testutil.Equal(n.t, "INTERNAL is an error", server.Failed && children[0].Failed, true)
	testutil.Equal(n.t, "the backend's parent", got.body, sampledParent(id, children[0].ID))
}

func (n *tracedNode) checkUpgrade() {
	id, headers := n.newTrace()
	conn, err := net.Dial("tcp", n.proxyAddress)
	testutil.Must(n.t, err)
	defer func() { _ = conn.Close() }()
	testutil.Must(n.t, conn.SetDeadline(time.Now().Add(testutil.Timeout)))
	_, err = fmt.Fprintf(conn, "GET /api/socket HTTP/1.1\r\nHost: a.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nTraceparent: %s\r\nAuthorization: %s\r\n\r\n", headers[1], headers[3])
	testutil.Must(n.t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testutil.Must(n.t, err)
	testutil.Equal(n.t, "the spans of an open tunnel", len(n.spans.Spans(id)), 0)
	testutil.Must(n.t, conn.Close())
	server, children := n.await(id, "GET")
	server.Has(n.t, "http.response.status_code", "101")
	testutil.Equal(n.t, "the backend's parent", response.Header.Get("X-Parent"), sampledParent(id, children[0].ID))
}

func (n *tracedNode) checkDecisionsOverHTTP() {
	base := "http://" + n.decisions
	id, headers := n.newTrace("X-Forwarded-Method", "PUT", "X-Forwarded-Uri", "/api/x?token=hunter2", "X-Forwarded-Host", "shop.test", "X-Forwarded-For", "203.0.113.7")
	send(http.MethodGet, base+"/forward-auth", "", headers...)
	server, _ := n.await(id)
	testutil.Equal(n.t, "the name", server.Name, "PUT /api/")
	server.Has(n.t, "authd.listener", "decisions", "authd.caller", "alice", "server.address", "shop.test")
	n.awaitInLogs(id)

	id, headers = n.newTrace()
	send(http.MethodPost, base+"/v1/check", `{"quota": "exports", "key": "hunter2"}`, headers...)
	server, _ = n.await(id, "ledger wait")
	testutil.Equal(n.t, "the name", server.Name, "POST /v1/check")

	id, headers = n.newTrace()
	send(http.MethodPost, base+"/json", tracedDescriptors, headers...)
	server, _ = n.await(id)
	testutil.Equal(n.t, "the name", server.Name, "POST /json")
	server.Has(n.t, "network.protocol.version", "1.1")
}

const tracedDescriptors = `{"domain": "edge", "descriptors": [{"entries": [{"key": "token", "value": "hunter2"}]}]}`

// protoField encodes a field that holds text or a message. It spares this package from linking Envoy's messages.
func protoField(number protowire.Number, parts ...string) string {
	return string(protowire.AppendString(protowire.AppendTag(nil, number, protowire.BytesType), strings.Join(parts, "")))
}

func (n *tracedNode) checkDecisionsOverGRPC() {
	const (
		shouldRateLimit = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
		check           = "/envoy.service.auth.v3.Authorization/Check"
	)
	conn, err := grpc.NewClient("passthrough:///"+n.decisions, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	testutil.Must(n.t, err)
	defer func() { _ = conn.Close() }()
	call := func(method, encoded string, headers ...string) {
		message := &emptypb.Empty{}
		message.ProtoReflect().SetUnknown([]byte(encoded))
		testutil.Must(n.t, conn.Invoke(metadata.AppendToOutgoingContext(n.t.Context(), headers...), method, message, &emptypb.Empty{}))
	}
	pair := func(key, value string) string { return protoField(1, key) + protoField(2, value) }

	id, headers := n.newTrace()
	call(shouldRateLimit, protoField(1, "edge")+protoField(2, protoField(1, pair("token", "hunter2"))), headers[:2]...)
	server, _ := n.await(id)
	testutil.Equal(n.t, "the name", server.Name, "POST "+shouldRateLimit)

	id, headers = n.newTrace()
	// This is attributes.request.http, with its method, headers, path and host.
	request := protoField(1, protoField(4, protoField(2,
		protoField(2, http.MethodGet), protoField(3, pair("traceparent", headers[1])), protoField(3, pair("authorization", headers[3])),
		protoField(4, "/api/x"), protoField(5, "shop.test"),
	)))
	call(check, request)
	server, _ = n.await(id)
	server.Has(n.t, "authd.route", "api", "authd.caller", "alice")

	// Envoy's own span, in the call's metadata, comes before the client's.
	id, headers = n.newTrace()
	call(check, request, headers[:2]...)
	n.await(id)
}

func (n *tracedNode) checkStranger() {
	id, headers := n.newTrace()
	passed := send(http.MethodGet, "http://"+n.strangers+"/api/x", "", headers...).body
	if !strings.HasPrefix(passed, "00-"+id) || !strings.HasSuffix(passed, "-00") || strings.Contains(passed, callerSpanID) {
		n.t.Errorf("the backend got %s", passed)
	}
	n.awaitInLogs(id)
	// Spans are sent in order, so the stranger's would come before these.
	later, headers := n.newTrace()
	n.get("/api/x", headers...)
	n.await(later, "GET")
	testutil.Equal(n.t, "the stranger's spans", len(n.spans.Spans(id)), 0)
}

func (n *tracedNode) checkReloads() {
	// rootTrace sends a request with no trace context, and returns the id that the backend got.
	rootTrace := func() string {
		_, rest, _ := strings.Cut(n.get("/api/x", "Authorization", "Bearer alice-hunter2").body, "-")
		id, _, _ := strings.Cut(rest, "-")
		return id
	}
	second := collector.Start(n.t)
	n.writeTracing(second, `protocol = "grpc"`)
	n.write(http.MethodPost, "reload", "")
	server, _ := second.Await(n.t, rootTrace())
	testutil.Equal(n.t, "the parent of a new trace", server.ParentID, "")

	n.writeTracing(n.spans, "sample_ratio = 2")
	wantContains(n.t, n.api(http.MethodPost, "sys/reload", "").body, "sample_ratio", "between 0 and 1")
	second.Await(n.t, rootTrace())

	n.writeConfig("tracing.hcl", "# no tracing")
	n.write(http.MethodPost, "reload", "")
	testutil.Equal(n.t, "the trace id with tracing off", rootTrace(), "")

	n.writeTracing(n.spans, "")
	n.write(http.MethodPost, "reload", "")
	wantContains(n.t, n.api(http.MethodGet, "sys/metrics?format=prometheus", "").body, "authd_tracing_spans_sent_total", "authd_tracing_spans_dropped_total")
	last := rootTrace()
	n.stop()
	if !strings.Contains(n.log.String(), "did not wait for the collector") {
		testutil.Equal(n.t, "the spans sent before the node stopped", len(n.spans.Spans(last)), 2)
	}
}
