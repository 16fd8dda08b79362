package envoy

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/hashicorp/go-hclog"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/limiter/limitertest"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
	"github.com/authd-proxy/authd/proxy"
)

const testPolicy = `
user "alice" {
  roles  = ["gold"]
  tokens = ["alice-token"]
}
route "api" {
  forward         = false
  request_headers = { "X-Client" = "{{address}}" }
  match { path_prefix = "/api/" }
}
rule "binary" {
  when   = "path == '/api/binary'"
  action = "respond"
  status = 410
  body   = "{{headers['x-raw']}}"
}
quota "rate-limit" "api" {
  rate     = 2
  interval = "1d"
  group_by = "entity_then_ip"
  user     = "alice"
}
quota "rate-limit" "logins" {
  rate     = 50
  interval = "1d"
  message  = "slow down"
  descriptor {
    domain  = "edge"
    entries = ["ip"]
  }
}
quota_config { enable_rate_limit_response_headers = true }
`

const trusting = `trusted_proxies = ["127.0.0.1"]`

// node is a real proxy and limiter behind a decision listener.
type node struct {
	t                  *testing.T
	proxy              *proxy.Proxy
	address            string
	notReady, stopping atomic.Bool
}

func start(t *testing.T, fastLane bool, listenerFields string) *node {
	files, err := config.Parse("test.hcl", []byte(testPolicy))
	testutil.Must(t, err)
	objects, err := files.Objects(policy.NewSealer([]byte("salt")))
	testutil.Must(t, err)
	var changes []policy.Change
	for _, object := range objects {
		changes = append(changes, policy.Put(object))
	}
	state, result := policy.NewState().Apply(policy.Command{Changes: changes})
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	view := policy.Compile(state, nil)
	limiter := limitertest.Alone(hclog.NewNullLogger())
	limiter.SetQuotas(view.Quotas, state.Version())
	n := &node{t: t}
	ready := func() bool { return !n.notReady.Load() }
	n.proxy = proxy.New(proxy.Config{Limiter: limiter, FastLane: fastLane, Ready: ready, Envoy: New(Config{Ready: ready, Stopping: n.stopping.Load})})
	n.proxy.Update(view)
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = n.proxy.Shutdown(ended)
		limiter.Close()
	})
	n.listen(listenerFields)
	return n
}

func (n *node) listen(fields string) {
	files, err := config.Parse("test.hcl", []byte("listener \"l\" {\naddress = \"127.0.0.1:0\"\nmode = \"decision\"\n"+fields+"\n}"))
	testutil.Must(n.t, err)
	testutil.Must(n.t, n.proxy.Listen(files.Settings.Listeners))
	n.address = n.proxy.Addresses()["l"]
}

func (n *node) dial(security credentials.TransportCredentials) *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///"+n.address, grpc.WithTransportCredentials(security), grpc.WithNoProxy())
	testutil.Must(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (n *node) post(client *http.Client, url, contentType string, body []byte) (*http.Response, []byte) {
	n.t.Helper()
	n.t.Cleanup(client.CloseIdleConnections)
	response, err := client.Post(url, contentType, bytes.NewReader(body))
	testutil.Must(n.t, err)
	defer func() { _ = response.Body.Close() }()
	answer, err := io.ReadAll(response.Body)
	testutil.Must(n.t, err)
	return response, answer
}

func parse[M proto.Message](t *testing.T, message M, text string) M {
	t.Helper()
	testutil.Must(t, protojson.Unmarshal([]byte(text), message))
	return message
}

func wantMessage(t *testing.T, got proto.Message, want string) {
	t.Helper()
	if !proto.Equal(got, parse(t, got.ProtoReflect().New().Interface(), want)) {
		t.Errorf("got %s, want %s", protojson.Format(got), want)
	}
}

func linesOf(options []*corev3.HeaderValueOption) string {
	var lines []string
	for _, option := range options {
		lines = append(lines, option.GetHeader().GetKey()+": "+option.GetHeader().GetValue())
	}
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func wantContains(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("%q is missing from %s", part, text)
	}
}

func TestExternalAuthorization(t *testing.T) {
	n := start(t, true, trusting)
	client := authv3.NewAuthorizationClient(n.dial(insecure.NewCredentials()))
	check := func(fields string) *authv3.CheckResponse {
		t.Helper()
		const format = `{"attributes": {"source": {"address": {"socketAddress": {"address": "203.0.113.7"}}}, "request": {"http": {%s}}}}`
		response, err := client.Check(t.Context(), parse(t, &authv3.CheckRequest{}, fmt.Sprintf(format, fields)))
		testutil.Must(t, err)
		return response
	}
	denied := func(fields string, code codes.Code, status int) *authv3.DeniedHttpResponse {
		t.Helper()
		response := check(fields)
		testutil.Equal(t, "the code", codes.Code(response.GetStatus().GetCode()), code)
		testutil.Equal(t, "the status", int(response.GetDeniedResponse().GetStatus().GetCode()), status)
		return response.GetDeniedResponse()
	}
	const get = `"method": "GET", "path": "/api/x?page=2", "host": "shop.test"`
	const joined = get + `, "headers": {":path": "/api/x", "authorization": "Bearer alice-token", "x-forwarded-for": "192.0.2.1"}`
	const raw = get + `, "headerMap": {"headers": [{"key": "authorization", "rawValue": "QmVhcmVyIGFsaWNlLXRva2Vu"}]}`
	for i, fields := range []string{joined, raw} {
		response := check(fields)
		testutil.Equal(t, "the code", response.GetStatus().GetCode(), 0)
		ok := response.GetOkResponse()
		testutil.Equal(t, "the backend's headers", linesOf(ok.GetHeaders()), "x-authd-roles: gold\nx-authd-user: alice\nx-client: 203.0.113.7")
		testutil.Equal(t, "the removed headers", fmt.Sprint(ok.GetHeadersToRemove()), "[authorization x-authd-namespace]")
		wantContains(t, linesOf(ok.GetResponseHeadersToAdd()), fmt.Sprint("x-ratelimit-remaining: ", 1-i))
	}
	wantContains(t, linesOf(denied(joined, codes.ResourceExhausted, 429).GetHeaders()), "retry-after: ")
	wantContains(t, linesOf(denied(get, codes.Unauthenticated, 401).GetHeaders()), "www-authenticate: ")
	wantContains(t, denied(`"method": "GET"`, codes.InvalidArgument, 400).GetBody(), "attributes.request.http.path is missing")
	wantContains(t, denied(`"path": "/api/x"`, codes.InvalidArgument, 400).GetBody(), "attributes.request.http.method is missing")
	denied(`"method": "GET", "path": "/api/binary", "headerMap": {"headers": [{"key": "x-raw", "rawValue": "/w=="}]}`, codes.PermissionDenied, 410)
	n.notReady.Store(true)
	denied(joined, codes.Unavailable, 503)
}

func rateLimitCall(ip, fields string) string {
	return fmt.Sprintf(`{"domain": "edge", "hitsAddend": 20, "descriptors": [{"entries": [{"key": "ip", "value": %q}]%s}, {"entries": [{"key": "other"}]}]}`, ip, fields)
}

func TestTheRateLimitService(t *testing.T) {
	n := start(t, true, trusting)
	client := ratelimitv3.NewRateLimitServiceClient(n.dial(insecure.NewCredentials()))
	ask := func(text string) (*ratelimitv3.RateLimitResponse, error) {
		return client.ShouldRateLimit(t.Context(), parse(t, &ratelimitv3.RateLimitRequest{}, text))
	}
	first, err := ask(rateLimitCall("a", ""))
	testutil.Must(t, err)
	wantMessage(t, first, `{"overallCode": "OK", "statuses": [
		{"code": "OK", "currentLimit": {"name": "logins", "requestsPerUnit": 50, "unit": "DAY"}, "limitRemaining": 30, "durationUntilReset": "34560s"}, {"code": "OK"}]}`)
	for _, step := range []struct{ fields, want string }{
		{`, "hitsAddend": 0`, "OK OK 30 "},
		{`, "hitsAddend": 31`, "OVER_LIMIT OVER_LIMIT 30 slow down"},
		{`, "hitsAddend": 5, "isNegativeHits": true`, "OK OK 35 "},
		{`, "limit": {"requestsPerUnit": 21, "unit": "YEAR"}`, "OK OK 1 "},
	} {
		r, err := ask(rateLimitCall("a", step.fields))
		testutil.Must(t, err)
		s := r.GetStatuses()[0]
		testutil.Equal(t, step.fields, fmt.Sprintf("%v %v %d %s", r.GetOverallCode(), s.GetCode(), s.GetLimitRemaining(), r.GetRawBody()), step.want)
	}
	for text, want := range map[string]string{`{}`: "domain", `{"domain": "edge"}`: "descriptors", rateLimitCall("a", `, "limit": {}`): "limit.unit"} {
		_, err := ask(text)
		testutil.Equal(t, text, status.Code(err), codes.InvalidArgument)
		wantContains(t, fmt.Sprint(err), want)
	}

	for _, step := range []struct {
		body   string
		status int
		want   string
	}{{rateLimitCall("a", ""), 200, `"OK"`}, {rateLimitCall("a", ""), 429, `"OVER_LIMIT"`}, {`{"domian": "edge"}`, 400, "domian"}, {`{}`, 400, "domain is missing"}} {
		response, body := n.post(&http.Client{Transport: &http.Transport{}}, "http://"+n.address+"/json", "application/json", []byte(step.body))
		testutil.Equal(t, step.body, response.StatusCode, step.status)
		wantContains(t, string(body), step.want)
	}
}

func TestOnePortServesGRPCAndHTTP(t *testing.T) {
	ca := testcert.NewAuthority(t, "ca")
	secure := &tls.Config{RootCAs: ca.Pool(), ServerName: "authd.test"}
	withTLS := fmt.Sprintf("\ntls {\ncert_file = %q\nkey_file = %[1]q\n}", ca.Issue("authd", "authd.test").File())
	for _, c := range []struct {
		name, fields, scheme string
		fastLane             bool
		security             credentials.TransportCredentials
	}{
		{"the fast lane", "", "http", true, insecure.NewCredentials()},
		{"net/http", "", "http", false, insecure.NewCredentials()},
		{"TLS", withTLS, "https", true, credentials.NewTLS(secure)},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := start(t, c.fastLane, trusting+c.fields)
			call := parse(t, &ratelimitv3.RateLimitRequest{}, `{"domain": "edge", "descriptors": [{"entries": [{"key": "ip"}]}]}`)
			client := ratelimitv3.NewRateLimitServiceClient(n.dial(c.security))
			var admitted atomic.Int64
			var callers sync.WaitGroup
			for range 60 {
				callers.Go(func() {
					if response, err := client.ShouldRateLimit(t.Context(), call); err != nil {
						t.Error(err)
					} else if response.GetOverallCode() == ratelimitv3.RateLimitResponse_OK {
						admitted.Add(1)
					}
				})
			}
			callers.Wait()
			testutil.Equal(t, "the admitted calls", admitted.Load(), 50)

			base := c.scheme + "://" + n.address
			var plain *http.Client
			for _, major := range []int{1, 2} {
				protocols := new(http.Protocols)
				protocols.SetHTTP1(major == 1)
				protocols.SetHTTP2(major == 2)
				protocols.SetUnencryptedHTTP2(major == 2)
				plain = &http.Client{Transport: &http.Transport{Protocols: protocols, TLSClientConfig: secure.Clone()}}
				for range 2 {
					// A client's Content-Type must not make the connection gRPC's.
					response, _ := n.post(plain, base+"/ext-authz/api/x", "application/grpc", nil)
					testutil.Equal(t, "the protocol and status", fmt.Sprint(response.ProtoMajor, response.StatusCode), fmt.Sprint(major, 401))
				}
			}

			// That HTTP/2 connection still takes gRPC.
			message, err := proto.Marshal(call)
			testutil.Must(t, err)
			framed := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
			response, body := n.post(plain, base+ratelimitv3.RateLimitService_ShouldRateLimit_FullMethodName, "application/grpc", framed)
			testutil.Equal(t, "grpc-status", response.Trailer.Get("Grpc-Status"), "0")
			answer := &ratelimitv3.RateLimitResponse{}
			testutil.Must(t, proto.Unmarshal(body[5:], answer))
			testutil.Equal(t, "the code", answer.GetOverallCode(), ratelimitv3.RateLimitResponse_OVER_LIMIT)
		})
	}
}

func TestAReloadStopsTrustingAnOpenConnection(t *testing.T) {
	n := start(t, true, trusting)
	ask := func(conn *grpc.ClientConn) codes.Code {
		_, err := ratelimitv3.NewRateLimitServiceClient(conn).ShouldRateLimit(t.Context(), parse(t, &ratelimitv3.RateLimitRequest{}, rateLimitCall("a", "")))
		return status.Code(err)
	}
	open := n.dial(insecure.NewCredentials())
	testutil.Equal(t, "a trusted call", ask(open), codes.OK)
	n.listen(`trusted_proxies = ["10.0.0.0/8"]`)
	testutil.Equal(t, "a call on the open connection", ask(open), codes.PermissionDenied)
	testutil.Equal(t, "a call on a new connection", ask(n.dial(insecure.NewCredentials())), codes.PermissionDenied)
}

func TestHealthFollowsTheNodeAndHoldsUpNoShutdown(t *testing.T) {
	n := start(t, true, trusting)
	client := healthv1.NewHealthClient(n.dial(insecure.NewCredentials()))
	response, err := client.Check(t.Context(), &healthv1.HealthCheckRequest{Service: "envoy.service.auth.v3.Authorization"})
	testutil.Must(t, err)
	testutil.Equal(t, "the status", response.GetStatus(), healthv1.HealthCheckResponse_SERVING)
	_, err = client.Check(t.Context(), &healthv1.HealthCheckRequest{Service: "other"})
	testutil.Equal(t, "another service", status.Code(err), codes.NotFound)

	watch := func() func() string {
		stream, err := client.Watch(t.Context(), &healthv1.HealthCheckRequest{})
		testutil.Must(t, err)
		return func() string {
			response, err := stream.Recv()
			return fmt.Sprint(response.GetStatus(), status.Code(err))
		}
	}
	next := watch()
	testutil.Equal(t, "at first", next(), "SERVING OK")
	n.stopping.Store(true)
	testutil.Equal(t, "while the node stops", next()+", "+next(), "NOT_SERVING OK, UNKNOWN Unavailable")

	n.stopping.Store(false)
	n.notReady.Store(true)
	next = watch()
	testutil.Equal(t, "while the node is not ready", next(), "NOT_SERVING OK")
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Timeout)
	defer cancel()
	testutil.Must(t, n.proxy.Shutdown(ctx))
	testutil.Equal(t, "after shutdown", next(), "UNKNOWN Unavailable")
}
