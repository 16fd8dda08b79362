package proxy

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// poolRoute returns an open route to a backend that prefers its first server.
func poolRoute(first, second string, lines ...string) string {
	return fmt.Sprintf(`
backend "pool" {
  urls    = [%q, %q]
  balance = "first_available"
  %s
}
route "open" {
  backend = "pool"
  auth { required = false }
}
`, first, second, strings.Join(lines, "\n"))
}

// refusingURL returns an address that refuses connections, and that no other
// test can be given meanwhile: it is the near end of an open connection.
func refusingURL(t *testing.T) string {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}
	conn, err := dialer.Dial("tcp", newBackend(t, echo).Listener.Addr().String())
	testutil.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return "http://" + conn.LocalAddr().String()
}

func TestClientThatGivesUpEjectsNoServer(t *testing.T) {
	t.Parallel()
	slow, _ := newHoldingBackend(t)
	n := start(t, poolRoute(slow.URL, "ECHO"))
	w := n.dial().request("GET /hold")
	slow.await(t, 1)
	testutil.Must(t, w.Close())
	record := n.recordOf("/hold")
	testutil.Equal(t, "the outcome", fmt.Sprint(record.Status, " ", record.Ending), "499 client_gone")
	testutil.Equal(t, "the server", "http://"+n.get("/").seen().Host, slow.URL)
	testutil.Equal(t, "the requests at the spare", n.echo.requests.Load(), 0)
}

func TestSilentBackendGets504AndAPostIsNotRepeated(t *testing.T) {
	t.Parallel()
	slow, _ := newHoldingBackend(t)
	n := start(t, poolRoute(slow.URL, "ECHO", `response_timeout = "500ms"`, `fail_timeout = 0`))
	n.post("/hold", strings.NewReader("once")).is(504)
	testutil.Equal(t, "the requests at the spare", n.echo.requests.Load(), 0)
	n.write(`
route "open" {
  backend              = "pool"
  retry_non_idempotent = true
  auth { required = false }
}`)
	testutil.Equal(t, "the body at the spare", n.post("/hold", strings.NewReader("twice")).seen().Body, "twice")
}

func TestBackendThatDiesBreaksTheTransfer(t *testing.T) {
	t.Parallel()
	for head, sent := range map[string]string{
		"Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n": "part",
		"Content-Length: 9\r\n\r\npart":                   "part",
		"Content-Length: 9\r\n\r\n":                       "",
	} {
		b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n"+head)
				_ = conn.Close()
			}
		})
		n := start(t, openRoute(b.URL))
		body, err := io.ReadAll(n.dial().request("GET /").head().Body)
		if string(body) != sent || !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("after %q the client read %q and %v", head, body, err)
		}
		testutil.Equal(t, "the ending", n.recordOf("/").Ending, traffic.Ending("server_failed"))
	}
}

func TestUnsentPostGoesToTheNextServer(t *testing.T) {
	t.Parallel()
	n := start(t, poolRoute(refusingURL(t), "ECHO"))
	body := strings.Repeat("0123456789abcdef", 1<<16)
	testutil.Equal(t, "the whole body arriving", n.post("/", strings.NewReader(body)).seen().Body == body, true)
	testutil.Equal(t, "the requests at the second server", n.echo.requests.Load(), 1)
}

func TestPostIsNotRetriedWithoutABuffer(t *testing.T) {
	t.Parallel()
	failing := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusInternalServerError)
	})
	n := start(t, strings.Replace(poolRoute(failing.URL, "ECHO", `retry_status_codes = [500]`, `retry_buffer_size = 0`),
		`backend = "pool"`, "backend = \"pool\"\nretry_non_idempotent = true", 1))
	n.post("/", strings.NewReader("body")).is(500)
	testutil.Equal(t, "the requests at the second server", n.echo.requests.Load(), 0)
}

func TestDeadBackendIsNotNamed(t *testing.T) {
	t.Parallel()
	dead := refusingURL(t)
	n := start(t, openRoute(dead))
	testutil.Equal(t, "the body", n.get("/").is(502).body, `{"errors":["the backend cannot be reached"]}`+"\n")
	if log := n.logged(); !strings.Contains(log, strings.TrimPrefix(dead, "http://")) {
		t.Errorf("the log does not name the server: %s", log)
	}
}

// The server keeps its port while it is down, so that no other test can take it.
func TestOnlyBackendIsUsedAsSoonAsItIsBack(t *testing.T) {
	t.Parallel()
	var down atomic.Bool
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if down.Load() {
			panic(http.ErrAbortHandler)
		}
		echo(w, r)
	})
	n := start(t, openRoute(b.URL))
	n.expect("/", "", 200)
	down.Store(true)
	n.expect("/", "", 502, 502)
	down.Store(false)
	n.expect("/", "", 200)
}

func TestClosedIdleConnectionCostsNoClientAnError(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO"))
	for range 5 {
		n.get("/").is(200)
		n.echo.CloseClientConnections()
		n.post("/", strings.NewReader("body")).is(200)
		n.echo.CloseClientConnections()
	}
}

func TestEachServerGetsItsOwnCredentials(t *testing.T) {
	t.Parallel()
	x := newBackend(t, echo)
	y := newBackend(t, echo)
	want := map[string]string{x.Listener.Addr().String(): basic("a", "1"), y.Listener.Addr().String(): basic("b", "2")}
	n := start(t, fmt.Sprintf(`
user "ann" { tokens = ["t"] }
backend "pool" { urls = ["http://a:1@%s", "http://b:2@%s"] }
route "all" { backend = "pool" }`, x.Listener.Addr(), y.Listener.Addr()))
	for range 4 {
		seen := n.get("/", bearer("t")).seen()
		testutil.Equal(t, "the credentials", "Authorization: "+seen.Header.Get("Authorization"), want[seen.Host])
	}
	testutil.Equal(t, "both servers being used", x.requests.Load() > 0 && y.requests.Load() > 0, true)
}

func TestRoutesFollowTheirBackend(t *testing.T) {
	t.Parallel()
	n := start(t, `
backend "pool" { urls = ["ECHO/first"] }
user "ann" {
  tokens = ["a"]
  route "own" { backend = "pool" }
}
route "open" {
  backend = "pool"
  auth { required = false }
}`)
	n.write(`backend "pool" { urls = ["ECHO/second"] }`)
	testutil.Equal(t, "the shared route's target", n.get("/").seen().Target, "/second")
	testutil.Equal(t, "the own route's target", n.get("/", bearer("a")).seen().Target, "/second")
}
