package proxy

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

var transferSize = flag.Int64("transfer", 32<<20, "the bytes to pass each way in constant memory")

func expectLine(t *testing.T, from *bufio.Reader, want string) {
	t.Helper()
	line, err := from.ReadString('\n')
	testutil.Must(t, err)
	testutil.Equal(t, "the line", line, want+"\n")
}

func TestEventsArriveAsTheyAreSent(t *testing.T) {
	t.Parallel()
	events := make(chan string)
	defer close(events)
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		w.(http.Flusher).Flush()
		for event := range events {
			_, _ = fmt.Fprintln(w, event)
			w.(http.Flusher).Flush()
		}
	})
	stream := bufio.NewReader(start(t, openRoute(b.URL)).dial().request("GET /").head().Body)
	for _, event := range []string{"data: one", "data: two"} {
		events <- event
		expectLine(t, stream, event)
	}
}

func TestBodiesFlowBothWaysAtOnce(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); w.(http.Flusher).Flush() {
			_, _ = fmt.Fprintln(w, strings.ToUpper(lines.Text()))
		}
	})
	w := start(t, openRoute(b.URL)).dial().request("POST /", "Transfer-Encoding: chunked").send("4\r\none\n\r\n")
	stream := bufio.NewReader(w.head().Body)
	expectLine(t, stream, "ONE")
	w.send("4\r\ntwo\n\r\n")
	expectLine(t, stream, "TWO")
	w.send("0\r\n\r\n")
	_, err := stream.ReadByte()
	testutil.Equal(t, "the end", err, io.EOF)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// It counts all that the process allocates, so it cannot run beside other tests.
func TestLargeBodiesPassInConstantMemory(t *testing.T) {
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		size, _ := io.Copy(io.Discard, r.Body)
		_, _ = io.CopyN(w, zeros{}, size)
	})
	n := start(t, openRoute(b.URL))
	n.client.Timeout = 0
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	response, err := n.client.Post("http://"+n.address, "", io.LimitReader(zeros{}, *transferSize))
	testutil.Must(t, err)
	size, err := io.Copy(io.Discard, response.Body)
	testutil.Must(t, err)
	runtime.ReadMemStats(&after)
	testutil.Equal(t, "the size", size, *transferSize)
	allocated := after.TotalAlloc - before.TotalAlloc
	t.Logf("%d MiB each way allocated %d KiB, client and backend included", size>>20, allocated>>10)
	if allocated > 8<<20 {
		t.Error("that is more than 8 MiB")
	}
}

func TestExpectContinue(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+namedRoute("private", match(`path_prefix = "/private"`)))
	w := n.dial().request("POST /", "Content-Length: 2", "Expect: 100-continue")
	w.reply().is(100)
	testutil.Equal(t, "the body", w.send("hi").reply().seen().Body, "hi")
	n.do("POST /private", "Content-Length: 2", "Expect: 100-continue").is(401)
}

func TestStalledUploadGets408(t *testing.T) {
	t.Parallel()
	n := start(t, listener(`body_timeout = "100ms"`)+openRoute("ECHO"))
	for _, w := range []*rawConn{
		n.dial().request("POST /", "Content-Length: 9").send("ab"),
		n.dial().request("POST /", "Transfer-Encoding: chunked").send("9\r\nab"),
	} {
		testutil.Equal(t, "closing the connection", w.reply().is(408).Close, true)
	}
	testutil.Equal(t, "the ending", n.recordOf("/").Ending, traffic.ClientTimeout)
}

func TestRefusalDoesNotWaitForAStalledBody(t *testing.T) {
	t.Parallel()
	w := start(t, namingRoute).dial()
	w.request("POST /", "Content-Length: 2").send("ab").reply().is(401)
	testutil.Equal(t, "closing the connection", w.request("POST /", "Content-Length: 9").send("ab").reply().is(401).Close, true)
}

func TestUnreadBodyIsNeverTakenForARequest(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		_ = http.NewResponseController(w).EnableFullDuplex()
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(http.StatusConflict)
		w.(http.Flusher).Flush()
	})
	const size = 1 << 20
	w := start(t, openRoute(b.URL)).dial().request("POST /", "Content-Length: "+strconv.Itoa(size)).send(strings.Repeat("x", size/8))
	testutil.Equal(t, "closing the connection", w.reply().is(409).Close, true)
}

func TestBodySizeLimit(t *testing.T) {
	t.Parallel()
	n := start(t, listener(`max_body_size = 10`)+openRoute("ECHO")+
		namedRoute("big", match(`path_prefix = "/big"`), `max_body_size = 0`, `auth { required = false }`))
	n.post("/", strings.NewReader("0123456789x")).is(413)
	testutil.Equal(t, "the requests at the backend", n.echo.requests.Load(), 0)
	n.dial().request("POST /", "Transfer-Encoding: chunked").send("b\r\n0123456789x\r\n0\r\n\r\n").reply().is(413)
	n.post("/", strings.NewReader("0123456789")).is(200)
	n.post("/big", strings.NewReader("0123456789x")).is(200)
}

func TestClientThatStopsReadingIsCutOff(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.CopyN(w, zeros{}, 1<<30) })
	n := start(t, listener(`send_timeout = "100ms"`)+openRoute(b.URL))
	n.dial().request("GET /")
	testutil.Equal(t, "the ending", n.recordOf("/").Ending, traffic.ClientTimeout)
}

func echoMessages(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	for err == nil {
		var message []byte
		if _, message, err = conn.Read(context.Background()); err == nil {
			err = conn.Write(context.Background(), websocket.MessageText, message)
		}
	}
}

// openWebSocket returns a function that checks that the socket still echoes.
func openWebSocket(t *testing.T, n *node) (*websocket.Conn, func()) {
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Timeout)
	t.Cleanup(cancel)
	conn, _, err := websocket.Dial(ctx, "ws://"+n.address+"/socket", nil)
	testutil.Must(t, err)
	t.Cleanup(func() { _ = conn.CloseNow() })
	return conn, func() {
		t.Helper()
		testutil.Must(t, conn.Write(ctx, websocket.MessageText, []byte("hello")))
		_, message, err := conn.Read(ctx)
		testutil.Must(t, err)
		testutil.Equal(t, "the message", string(message), "hello")
	}
}

func TestWebSocketOutlastsAChangeOfPolicy(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute(newBackend(t, echoMessages).URL))
	conn, echoes := openWebSocket(t, n)
	echoes()
	n.write(namedRoute("unrelated", match(`path_prefix = "/other"`)))
	echoes()
	testutil.Must(t, conn.Close(websocket.StatusNormalClosure, ""))
	if r := n.recordOf("/socket"); r.Status != 101 || r.Ending != traffic.Completed || r.BytesIn < 10 || r.BytesOut < 10 {
		t.Errorf("the record is %+v", r)
	}
}

func TestSilentTunnelIsClosed(t *testing.T) {
	t.Parallel()
	n := start(t, listener(`tunnel_timeout = "500ms"`)+openRoute(newBackend(t, echoMessages).URL))
	openWebSocket(t, n)
	testutil.Equal(t, "the ending", n.recordOf("/socket").Ending, traffic.ClientTimeout)
}

// switchTo agrees to a protocol, reads to the end and then sends back what it read.
func switchTo(protocol string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		_, _ = fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\n", protocol)
		all, _ := io.ReadAll(buffered)
		_, _ = conn.Write(all)
	}
}

func TestTunnelKeepsEarlyBytesAndHalfCloses(t *testing.T) {
	t.Parallel()
	w := start(t, openRoute(newBackend(t, switchTo("raw")).URL)).dial()
	w.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: raw\r\n\r\nearly ").reply().is(101).has("Upgrade", "raw")
	testutil.Must(t, w.send("late").CloseWrite())
	all, err := io.ReadAll(w.reader)
	testutil.Must(t, err)
	testutil.Equal(t, "the answer", string(all), "early late")
}

func TestNoTunnelCarriesHTTP(t *testing.T) {
	t.Parallel()
	hasHeader(t, start(t, openRoute("ECHO")).get("/", "Connection: Upgrade", "Upgrade: websocket, H2C").seen().Header, "Upgrade", "")
	n := start(t, openRoute(newBackend(t, switchTo("h2c")).URL))
	n.get("/", "Connection: Upgrade", "Upgrade: h2c").is(502)
	n.get("/", "Connection: Upgrade", "Upgrade: websocket").is(502).has("Upgrade", "")
}
