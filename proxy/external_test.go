package proxy

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpctls "google.golang.org/grpc/credentials"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/status"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// external returns a provider, and a route of the same name on which it decides alone.
func external(name, url string, lines ...string) string {
	if !strings.Contains(fmt.Sprint(lines), "timeout") {
		lines = append(lines, `timeout = "30s"`)
	}
	return fmt.Sprintf("\nauth \"external\" %q {\nurl = %q\n%s\n}", name, url, strings.Join(lines, "\n")) +
		guarded(name, "required = false", fmt.Sprintf("external = %q", name))
}

// scriptedAuthService answers with the status in Want-Status, and with a header X for each Want-X.
type scriptedAuthService struct {
	*backend
	last atomic.Pointer[echoed]
}

func newScriptedAuthService(t *testing.T) *scriptedAuthService {
	o := &scriptedAuthService{}
	o.backend = newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		o.last.Store(&echoed{Method: r.Method, Target: r.RequestURI, Body: string(body), Header: r.Header})
		status := http.StatusOK
		for name, values := range r.Header {
			if name == "Want-Status" {
				_, _ = fmt.Sscan(values[0], &status)
			} else if name, wanted := strings.CutPrefix(name, "Want-"); wanted {
				w.Header()[name] = values
			}
		}
		if r.Header.Get("Stall") != "" {
			<-r.Context().Done()
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "the service's words"+strings.Repeat(" ", len(r.Header.Get("Huge"))<<20))
	})
	return o
}

func TestExternalByPOST(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	login := newBackend(t, echo)
	n := start(t, external("some", service.URL+"/check", `headers_to_send = ["Authorization", "want-x-who", "Want-X-Other"]`, `headers_to_inject = ["x-who"]`)+
		external("all", service.URL))
	seen := n.do("DELETE /x/../some/%61?q=1", bearer("theirs"), "Cookie: a=1", "Want-X-Who: ann", "Want-X-Who: bob", "Want-X-Other: 1").seen()
	hasHeader(t, seen.Header, "X-Who", "ann | bob")
	hasHeader(t, seen.Header, "X-Other", "")
	asked := service.last.Load()
	testutil.Equal(t, "the call", asked.Method+" "+asked.Target+" "+asked.Body,
		`POST /check {"method":"DELETE","path":"/some/a","headers":{"Authorization":"Bearer theirs","Want-X-Other":"1","Want-X-Who":"ann"}}`)
	hasHeader(t, asked.Header, "Authorization", "Bearer theirs")
	hasHeader(t, asked.Header, "Cookie", "")

	seen = n.get("/all", append(forgeries("X-Tier"), "Want-X-Tier: 1", "Want-Set-Cookie: a=1", "X_Auth_User: forged", "Content-Type: a/b")...).seen()
	isUnforged(t, seen)
	for name, want := range map[string]string{"X-Tier": "1", "Set-Cookie": "", "Date": "", "Content-Length": "", "Content-Type": "a/b"} {
		hasHeader(t, seen.Header, name, want)
	}
	testutil.Equal(t, "the body that the backend got", n.post("/all", strings.NewReader("whole")).seen().Body, "whole")

	served := n.echo.requests.Load()
	for _, status := range []int{202, 302, 401, 403, 500} {
		denial := n.get("/all", fmt.Sprint("Want-Status: ", status), "Want-Location: "+login.URL, "Want-Set-Cookie: a=1", "Want-Set-Cookie: b=2")
		testutil.Equal(t, "the body", denial.is(status).has("Location", login.URL).has("Set-Cookie", "a=1 | b=2").body, "the service's words")
	}
	testutil.Equal(t, "the requests that got past a denial", n.echo.requests.Load()-served+login.requests.Load(), 0)
}

func TestExternalByGET(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, external("sso", service.URL, `method = "GET"`, `cache_ttl = "1h"`, `headers_to_send = ["Cookie", "Want-Status", "X-Forwarded-Uri", "X_Original_Url"]`))
	n.do("PUT /sso//a%2Fb?q=1", "Want-Status: 202", "Cookie: s=1", "X-Forwarded-Uri: /forged", "X-Forwarded-Host: forged", "X_Original_Url: forged").is(200)
	asked := service.last.Load()
	isUnforged(t, *asked)
	testutil.Equal(t, "the call", asked.Method+asked.Body, http.MethodGet)
	for name, want := range map[string]string{
		"Cookie": "s=1", "X-Forwarded-Method": "PUT", "X-Forwarded-Proto": "http", "X-Forwarded-Host": "gateway.test", "X-Forwarded-For": "127.0.0.1",
		"X-Forwarded-Uri": "/sso/a%2Fb?q=1", "X-Original-Url": "http://gateway.test/sso/a%2Fb?q=1", "X-Original-Method": "PUT",
	} {
		hasHeader(t, asked.Header, name, want)
	}

	service.requests.Store(0)
	for range 2 {
		n.get("/sso", "Cookie: s=1").is(200)
		n.get("/sso", "Cookie: s=2").is(200)
		n.get("/sso", "Cookie: s=1", "Host: other.test").is(200)
		n.get("/sso?q", "Cookie: s=1").is(200)
		n.do("PUT /sso", "Cookie: s=1").is(200)
	}
	testutil.Equal(t, "the calls for allows", service.requests.Swap(0), 5)
	n.expect("/sso", "Want-Status: 403", 403, 403)
	testutil.Equal(t, "the calls for denials", service.requests.Load(), 2)
}

func TestExternalFailures(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	dead := newBackend(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	const open, quick, injects = "fail_open = true", `timeout = "20ms"`, `headers_to_inject = ["X-Who", "Authorization"]`
	n := start(t, external("closed", dead.URL)+external("open", dead.URL, open, injects)+external("slow", service.URL, quick)+
		external("slow-open", service.URL, quick, open)+external("alive", service.URL, open, injects))
	n.get("/closed").is(502)
	n.get("/slow", "Stall: 1").is(502)
	n.get("/slow-open", "Stall: 1").is(200)
	for _, target := range []string{"/open", "/alive"} {
		isUnforged(t, n.get(target, append(forgeries("X-Who"), bearer("forged"))...).seen())
	}
	n.get("/alive", "Want-Status: 500").is(500)
	testutil.Equal(t, "the body", n.get("/alive", "Want-Status: 403", "Huge: 1").is(403).body, "")
}

func TestExternalRunsAfterTheMethods(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, partners+external("gate", service.URL, `headers_to_inject = ["X-Who"]`)+`
route "both" {
  url             = "ECHO"
  request_headers = { "X-Caller" = "{{user}}", "Authorization" = "Bearer backend", "Cookie" = null }
  auth {
    methods         = ["partners"]
    roles           = ["gold"]
    external        = "gate"
    allow_preflight = true
  }
}`)
	n.get("/").is(401)
	n.get("/?k=wrong").is(401)
	n.get("/?k=k+2/=").is(403)
	isUnforged(t, n.do("OPTIONS /", "Origin: x", "Access-Control-Request-Method: PUT", "X-Who: forged").seen())
	testutil.Equal(t, "the calls", service.requests.Load(), 0)
	n.get("/?k=k1", "Want-Status: 402").is(402)
	n.get("/?k=k1", "Cookie: s=1", "X-Caller: forged", "X_Client_Id: forged", "X-Who: forged").from("partners:ann")
	asked := service.last.Load()
	isUnforged(t, *asked)
	for name, want := range map[string]string{"X-Caller": "partners:ann", "X-Client-Id": "ann", "Cookie": "s=1", "Authorization": ""} {
		hasHeader(t, asked.Header, name, want)
	}
}

func TestExternalNamesTheCaller(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, partners+`namespace "acme/eng" {}`+guarded("gold", `external = "sso"`, `roles = ["gold"]`)+guarded("any", `external = "sso"`)+
		slowQuota("q", 2, `count = "auth_failures"`)+external("sso", service.URL, `name_header = "Who"`, `roles_header = "Groups"`,
		`namespace_header = "Tenant"`, `namespace = "acme"`, `allowed_roles = ["gold"]`))
	for range 3 {
		n.get("/gold", bearer("theirs"), "Want-Who: ann", "Want-Groups: admin, gold", "Want-Tenant: acme/eng").from("sso:ann/acme/eng/gold")
	}
	n.get("/any", bearer("a"), "Want-Who: bob").from("ann//")
	n.get("/gold", "Want-Who: ann").is(403)
	n.get("/any", "Want-Who: ann", "Want-Tenant: other").is(403)
	n.get("/any", "Want-Who: ann", "Want-Who: bob").is(403)
	n.get("/any", "Who: ann").is(401)
	n.expect("/any", "Want-Status: 401", 401, 401, 401)

	service.requests.Store(0)
	for _, status := range []int{401, 401, 429, 429} {
		n.get("/any", "Cookie: guess", "Want-Status: 401").is(status)
	}
	testutil.Equal(t, "the guesses that the service saw", service.requests.Load(), 2)
}

// mutualTLS returns a server's config, and the tls blocks of a client with and without a certificate.
func mutualTLS(t *testing.T) (server *tls.Config, with, without string) {
	ca := testcert.NewAuthority(t, "ca")
	server = &tls.Config{Certificates: []tls.Certificate{ca.Issue("sso", "sso.test").Certificate}, ClientCAs: ca.Pool(), ClientAuth: tls.RequireAndVerifyClientCert}
	trust := fmt.Sprintf("ca_file = %q\nserver_name = \"sso.test\"", ca.File())
	return server, tlsBlock(trust, keyPair(ca.Issue("gateway").File())), tlsBlock(trust)
}

func TestExternalOverMutualTLS(t *testing.T) {
	t.Parallel()
	service := httptest.NewUnstartedServer(http.HandlerFunc(echo))
	var with, without string
	service.TLS, with, without = mutualTLS(t)
	service.StartTLS()
	t.Cleanup(service.Close)
	n := start(t, external("with", service.URL, with)+external("without", service.URL, without)+external("untrusted", service.URL))
	n.get("/with").is(200)
	n.get("/without").is(502)
	n.get("/untrusted").is(502)
}

type jsonCodec struct{}

func (jsonCodec) Name() string                       { return "json" }
func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }

// gRPC's registry of codecs may only be written before any use.
func init() { encoding.RegisterCodec(jsonCodec{}) }

// startCheckService answers with the JSON or the error code in the request's header Want.
func startCheckService(t *testing.T, options ...grpc.ServerOption) (url string) {
	server := grpc.NewServer(options...)
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "extauth.AuthService", Methods: []grpc.MethodDesc{{
		MethodName: "Check",
		Handler: func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
			var request struct {
				Method, Path string
				Headers      map[string]string
			}
			if err := decode(&request); err != nil {
				return nil, err
			}
			want := strings.ReplaceAll(request.Headers["Want"], "ASKED", request.Method+" "+request.Path)
			if code := new(codes.Code); code.UnmarshalJSON([]byte(want)) == nil {
				return nil, status.Error(*code, "as wanted")
			}
			return json.RawMessage(want), nil
		},
	}}}, nil)
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	go func() { _ = server.Serve(socket) }()
	t.Cleanup(server.Stop)
	return "grpc://" + socket.Addr().String()
}

func TestExternalByGRPC(t *testing.T) {
	t.Parallel()
	config, with, without := mutualTLS(t)
	plain := startCheckService(t)
	secure := startCheckService(t, grpc.Creds(grpctls.NewTLS(config)))
	n := start(t, external("plain", plain)+external("open", plain, "fail_open = true")+external("with", secure, with)+external("without", secure, without))
	const allow = `Want: {"allowed":true,"headers":{"x-asked":"ASKED","x-bad":"a\r\nb"}}`
	for _, target := range []string{"/plain", "/with"} {
		seen := n.get(target+"?q", allow).seen()
		hasHeader(t, seen.Header, "X-Asked", "GET "+target)
		hasHeader(t, seen.Header, "X-Bad", "")
	}
	n.get("/without", allow).is(502)
	denial := n.get("/open", `Want: {"denied_status":302,"denied_body":"log in","denied_headers":{"location":"/login"}}`)
	testutil.Equal(t, "the body", denial.is(302).has("Location", "/login").body, "log in")
	for want, status := range map[string]int{`{}`: 403, `{"allowed":"true"}`: 403, `{"denied_status":1}`: 403, `"UNAUTHENTICATED"`: 401, `"PERMISSION_DENIED"`: 403, `"INTERNAL"`: 200} {
		n.get("/open", "Want: "+want).is(status)
	}
	n.get("/plain", `Want: "INTERNAL"`).is(502)
}
