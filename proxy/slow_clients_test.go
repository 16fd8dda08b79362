package proxy

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// getWithClosedWindow sends an HTTP/2 request whose response may have no body yet, and waits for its stream to be reset.
func (n *node) getWithClosedWindow(path string) {
	n.t.Helper()
	w := n.dial().send(http2.ClientPreface)
	framer := http2.NewFramer(w, w.reader)
	testutil.Must(n.t, framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize}))
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range [][2]string{{":method", "GET"}, {":scheme", "http"}, {":authority", "a"}, {":path", path}} {
		testutil.Must(n.t, encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}))
	}
	testutil.Must(n.t, framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true}))
	for {
		frame, err := framer.ReadFrame()
		testutil.Must(n.t, err)
		if frame.Header().Type == http2.FrameRSTStream {
			return
		}
	}
}

func TestSendTimeoutCoversEveryHTTP2Response(t *testing.T) {
	t.Parallel()
	denier := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, strings.Repeat("no", 4<<10), http.StatusForbidden)
	})
	n := start(t, listener(`send_timeout = "50ms"`)+openRoute("ECHO")+
		fmt.Sprintf("auth \"external\" \"sso\" { url = %q }\n", denier.URL)+
		namedRoute("denied", match(`path_prefix = "/denied"`), `auth { external = "sso" }`)+
		namedRoute("private", match(`path_prefix = "/private"`)))
	for _, path := range []string{"/small", "/private", "/denied"} {
		n.getWithClosedWindow(path)
		n.recordOf(path)
	}
}

func TestSendTimeoutCoversSmallPipelinedResponses(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Filler", strings.Repeat("x", 256<<10)) })
	w := start(t, listener(`send_timeout = "50ms"`)+openRoute(b.URL)).dial()
	var err error
	for err == nil {
		_, err = io.WriteString(w, strings.Repeat("GET / HTTP/1.1\r\nHost: a\r\n\r\n", 100))
	}
	testutil.Equal(t, "whether the client gave up first", errors.Is(err, os.ErrDeadlineExceeded), false)
}

func TestSendTimeoutCoversTunnels(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer func() { _ = conn.Close() }()
		_, _ = io.WriteString(conn, "HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: raw\r\n\r\n")
		_, _ = io.Copy(conn, zeros{})
	})
	n := start(t, listener(`send_timeout = "50ms"`)+openRoute(b.URL))
	n.dial().request("GET /", "Connection: Upgrade", "Upgrade: raw")
	testutil.Equal(t, "the ending", n.recordOf("/").Ending, traffic.ClientTimeout)

	n = start(t, listener(tcpMode, `send_timeout = "50ms"`)+tcpBackend(t, func(conn *net.TCPConn) { _, _ = io.Copy(conn, zeros{}) }))
	n.dial()
	testutil.Equal(t, "the ending in TCP mode", n.recordOf("/main").Ending, traffic.ClientTimeout)
}

// countedZeros is an endless body that counts what is taken from it.
type countedZeros struct{ taken atomic.Int64 }

func (z *countedZeros) Read(p []byte) (int, error) {
	z.taken.Add(int64(len(p)))
	return zeros{}.Read(p)
}

func TestStalledHTTP2UploadsStopNoOther(t *testing.T) {
	t.Parallel()
	for _, scheme := range []string{"http", "h2c"} {
		ctx, cancel := context.WithTimeout(t.Context(), testutil.Timeout)
		b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/stall" {
				<-ctx.Done()
				return
			}
			_, _ = io.Copy(io.Discard, r.Body)
		})
		n := start(t, openRoute(strings.Replace(b.URL, "http", scheme, 1)))
		client := newHTTP2Client(t)
		post := func(path string, body io.Reader) (*http.Response, error) {
			r, _ := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+n.address+path, body)
			return client.Do(r)
		}
		stalled := new(countedZeros)
		for range 5 {
			go func() {
				if response, err := post("/stall", stalled); err == nil {
					_ = response.Body.Close()
				}
			}()
		}
		b.await(t, 5)
		// The last of these passes while the stalled uploads take no more.
		for before := int64(-1); before != stalled.taken.Load(); {
			before = stalled.taken.Load()
			response, err := post("/", io.LimitReader(zeros{}, 2<<20))
			testutil.Must(t, err)
			readReply(t, response).is(200)
		}
		cancel()
	}
}

func TestHTTP2ServerMaySendOnlyALittleAhead(t *testing.T) {
	t.Parallel()
	windows := make(chan uint32, 1)
	server := tcpBackend(t, func(conn *net.TCPConn) {
		_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
		if frame, err := http2.NewFramer(conn, conn).ReadFrame(); err == nil {
			window, _ := frame.(*http2.SettingsFrame).Value(http2.SettingInitialWindowSize)
			select {
			case windows <- window:
			default:
			}
		}
	})
	start(t, strings.Replace(server, "tcp://", "h2c://", 1)+"route \"all\" {\nbackend = \"db\"\nauth { required = false }\n}").get("/")
	testutil.Equal(t, "the window of a stream", testutil.Receive(t, "the settings", windows), 256<<10)
}

func TestClientReadsTheRefusalOfALargeUpload(t *testing.T) {
	t.Parallel()
	const size = 20 << 20
	length := fmt.Sprint("Content-Length: ", size)
	refuser := newBackend(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusRequestEntityTooLarge) })
	// This server leaves the connection open, so net/http would go on to send it the body.
	keeper := tcpBackend(t, func(conn *net.TCPConn) {
		reader := bufio.NewReader(conn)
		for r, err := http.ReadRequest(reader); err == nil; r, err = http.ReadRequest(reader) {
			_, _ = io.WriteString(conn, "HTTP/1.1 413 \r\nContent-Length: 3\r\n\r\nno\n")
			_, _ = io.Copy(io.Discard, r.Body)
		}
	})
	spent := start(t, openRoute("ECHO")+"quota \"rate-limit\" \"all\" {\nrate = 1\ninterval = \"1d\"\n}")
	spent.get("/").is(200)
	for n, status := range map[*node]int{
		spent:                            429,
		start(t, openRoute(refuser.URL)): 413,
		start(t, openRoute(refuser.URL, "max_body_size = 10")):                                                                      413,
		start(t, strings.Replace(keeper, "tcp://", "http://", 1)+"route \"all\" {\nbackend = \"db\"\nauth { required = false }\n}"): 413,
	} {
		n.do("POST /", length, "Expect: 100-continue").is(status)
		for _, headers := range [][]string{{length}, {length, "Expect: 100-continue"}, {length, "Connection: close"}} {
			// Like many clients, this one reads nothing until it has sent everything.
			w := n.dial().request("POST /", headers...)
			_, err := io.CopyN(w, zeros{}, size)
			testutil.Must(t, err)
			w.reply().is(status)
		}
	}
}
