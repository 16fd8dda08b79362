package proxy

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

const grpcLabel = "Content-Type: application/grpc"

// openBackend returns a backend called api, and a route that takes anyone's request to it.
func openBackend(urls []string, lines ...string) string {
	return fmt.Sprintf("backend \"api\" {\nurls = [\"%s\"]\n%s\n}\nroute \"api\" {\nbackend = \"api\"\nauth { required = false }\n}\n",
		strings.Join(urls, `", "`), strings.Join(lines, "\n"))
}

func (n *node) wantNoServerBlamed() {
	n.t.Helper()
	for _, server := range n.proxy.Backends()[0].Servers {
		testutil.Equal(n.t, "the state and failures of "+server.Name, fmt.Sprint(server.State, " ", server.Failures), "up 0")
	}
}

func newHTTP1Backend(t *testing.T, start func(http.Handler) *httptest.Server) string {
	server := start(http.HandlerFunc(echo))
	t.Cleanup(server.Close)
	return server.URL
}

// newHTTP2Client returns a client that speaks HTTP/2 without TLS, on one connection to each address.
func newHTTP2Client(t *testing.T) *http.Client {
	transport := &http.Transport{Protocols: new(http.Protocols), MaxConnsPerHost: 1, DisableCompression: true}
	transport.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

// openGRPCStream returns a labelled request, and the writer of its body.
func (n *node) openGRPCStream(length int64) (*http.Request, *io.PipeWriter) {
	ctx, cancel := context.WithTimeout(n.t.Context(), testutil.Timeout)
	n.t.Cleanup(cancel)
	reader, writer := io.Pipe()
	context.AfterFunc(ctx, func() { _ = writer.Close() })
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+n.address, reader)
	testutil.Must(n.t, err)
	r.ContentLength = length
	r.Header.Set("Content-Type", "application/grpc")
	return r, writer
}

func TestGRPCLabelReachesAnHTTP1Server(t *testing.T) {
	t.Parallel()
	for _, serve := range []func(http.Handler) *httptest.Server{httptest.NewServer, httptest.NewTLSServer} {
		n := start(t, openBackend([]string{newHTTP1Backend(t, serve), newHTTP1Backend(t, serve)}, "tls { insecure_skip_verify = true }"))
		for range 3 {
			testutil.Equal(t, "the body", n.dial().request("POST /", grpcLabel, "Content-Length: 2").send("hi").reply().seen().Body, "hi")
			response, err := newHTTP2Client(t).Post("http://"+n.address, "application/grpc+proto", io.MultiReader(strings.NewReader("hi")))
			testutil.Must(t, err)
			testutil.Equal(t, "the body from HTTP/2", readReply(t, response).seen().Body, "hi")
		}
		n.wantNoServerBlamed()
	}
}

func TestUpgradeEjectsNoGRPCServer(t *testing.T) {
	t.Parallel()
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	server := grpc.NewServer()
	go func() { _ = server.Serve(socket) }()
	t.Cleanup(server.Stop)
	for _, scheme := range []string{"h2c://", "http://"} {
		n := start(t, openBackend([]string{scheme + socket.Addr().String()}))
		n.get("/", "Connection: Upgrade", "Upgrade: websocket").is(502)
		n.wantNoServerBlamed()
		n.do("POST /a/b", grpcLabel).is(200).has("Grpc-Status", "12")
	}
}

func TestOnlyAnOrdinaryRequestEjectsAServerThatHangsUp(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	n := start(t, openBackend([]string{b.URL}))
	n.do("BREW /").is(502)
	n.get("/", "X-Large: "+strings.Repeat("x", 8<<10)).is(502)
	n.get("/", "X-Bytes: \xff").is(502)
	n.do("POST /", grpcLabel).is(502)
	n.do("POST /", "Content-Length: 2", "Expect: 100-continue")
	n.dial().request("GET /", "Content-Length: 2").send("hi").reply().is(502)
	n.logged()
	n.wantNoServerBlamed()
	n.get("/").is(502)
	testutil.Equal(t, "the state", n.proxy.Backends()[0].Servers[0].State, traffic.ServerEjected)

	n = start(t, openBackend([]string{b.URL}, `protocol = "http2"`))
	n.get("/").is(502)
	n.wantNoServerBlamed()
}

func TestGRPCLabelLiftsNoBodyTimeout(t *testing.T) {
	t.Parallel()
	http1 := newHTTP1Backend(t, httptest.NewServer)
	http2 := newBackend(t, echo).URL
	for _, c := range []struct {
		url, timeout string
		length       int64
	}{
		{http1, "body_timeout", 10}, {http1, "body_timeout", 1 << 20}, {http1, "body_timeout", -1},
		{http2, "body_timeout", 10}, {http2, "body_timeout", 1 << 20}, {http2, "tunnel_timeout", -1},
	} {
		n := start(t, listener(c.timeout+` = "50ms"`)+openBackend([]string{c.url}))
		r, body := n.openGRPCStream(c.length)
		response, err := newHTTP2Client(t).Do(r)
		testutil.Must(t, err)
		_ = body.Close()
		readReply(t, response).is(408).has("Grpc-Status", "4")
		n.wantNoServerBlamed()
	}
}

func TestOnlyAnAnswerInGRPCLetsAStreamBeSilent(t *testing.T) {
	t.Parallel()
	open := func(contentType, protocol string) (*node, *io.PipeWriter, *http.Response) {
		b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			w.Header().Set("Content-Type", contentType)
			w.(http.Flusher).Flush()
			_, _ = io.Copy(w, r.Body)
		})
		n := start(t, listener(`body_timeout = "50ms"`)+openBackend([]string{b.URL}, fmt.Sprintf("protocol = %q", protocol)))
		r, body := n.openGRPCStream(-1)
		response, err := newHTTP2Client(t).Do(r)
		testutil.Must(t, err)
		return n, body, response
	}
	_, body, response := open("application/grpc", "auto")
	// The timeouts of these streams show that the first has been silent for longer than body_timeout.
	for contentType, protocol := range map[string]string{"text/plain": "auto", "application/grpc": "http1"} {
		other, _, _ := open(contentType, protocol)
		testutil.Equal(t, "the ending with "+contentType, other.recordOf("/").Ending, traffic.ClientTimeout)
	}
	_, _ = io.WriteString(body, "late")
	testutil.Must(t, body.Close())
	testutil.Equal(t, "the answer", readReply(t, response).body, "late")
}
