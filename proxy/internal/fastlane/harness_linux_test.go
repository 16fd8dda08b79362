package fastlane

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// front is a server on a real port.
type front struct {
	t       testing.TB
	address string
	secure  bool
	closing atomic.Bool
	// last is the connection that was accepted last.
	last atomic.Pointer[Conn]
}

// testSocket answers a hand-over by saying what it was given.
type testSocket struct{ *net.TCPConn }

func (testSocket) HandOver(stream net.Conn, early []byte, _ time.Time) {
	_, _ = fmt.Fprintf(stream, "handed over: %s", early)
	_ = stream.Close()
}

func (s testSocket) Linger(net.Conn) {
	_ = s.CloseWrite()
	_ = s.SetReadDeadline(time.Now().Add(testutil.Timeout))
	_, _ = io.Copy(io.Discard, s)
}

func listen(t testing.TB) net.Listener {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func startLane(t testing.TB, secure bool, handler http.HandlerFunc, options ...func(*Config)) *front {
	socket := listen(t)
	f := &front{t: t, address: socket.Addr().String(), secure: secure}
	config := Config{Handler: handler, Logger: hclog.NewNullLogger(), Closing: &f.closing, HeaderTimeout: time.Hour, IdleTimeout: time.Hour, SendTimeout: time.Hour}
	for _, option := range options {
		option(&config)
	}
	server, err := New(config)
	testutil.Must(t, err)
	certificate := &tls.Config{Certificates: []tls.Certificate{testcert.NewAuthority(t, "own").Certificate}}
	go func() {
		for accepted, err := socket.Accept(); err == nil; accepted, err = socket.Accept() {
			c := server.Wrap(testSocket{accepted.(*net.TCPConn)})
			f.last.Store(c)
			if !secure {
				go c.Serve(c, nil)
			} else if stream := tls.Server(c, certificate); stream.Handshake() == nil {
				go c.Serve(stream, new(stream.ConnectionState()))
			}
		}
	}()
	return f
}

func startStandard(t testing.TB, handler http.HandlerFunc) *front {
	socket := listen(t)
	go func() {
		_ = (&http.Server{Handler: handler, ErrorLog: hclog.NewNullLogger().StandardLogger(nil)}).Serve(socket)
	}()
	return &front{t: t, address: socket.Addr().String()}
}

// plainAndSecure runs a test without TLS and with it.
func plainAndSecure(t *testing.T, test func(t *testing.T, secure bool)) {
	t.Parallel()
	for name, secure := range map[string]bool{"plain": false, "TLS": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, secure)
		})
	}
}

// wire is a connection on which a test writes exact bytes.
type wire struct {
	net.Conn
	t      testing.TB
	reader *bufio.Reader
}

func (f *front) dial() *wire {
	conn, err := net.Dial("tcp", f.address)
	testutil.Must(f.t, err)
	f.t.Cleanup(func() { _ = conn.Close() })
	testutil.Must(f.t, conn.SetDeadline(time.Now().Add(testutil.Timeout)))
	stream := conn
	if f.secure {
		stream = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	return &wire{stream, f.t, bufio.NewReader(stream)}
}

func (w *wire) send(text string) *wire {
	w.t.Helper()
	_, err := io.WriteString(w, text)
	testutil.Must(w.t, err)
	return w
}

func request(line string, fields ...string) string {
	text := line + " HTTP/1.1\r\nHost: a\r\n"
	for _, field := range fields {
		text += field + "\r\n"
	}
	return text + "\r\n"
}

func (w *wire) head() *http.Response {
	w.t.Helper()
	response, err := http.ReadResponse(w.reader, nil)
	testutil.Must(w.t, err)
	return response
}

func (w *wire) expect(body string) *wire {
	w.t.Helper()
	got, err := io.ReadAll(w.head().Body)
	if err != nil || string(got) != body {
		w.t.Fatalf("got %.200q and %v, want %.200q", got, err, body)
	}
	return w
}

// expectEnd reads to the end of the connection.
func (w *wire) expectEnd(rest string) {
	w.t.Helper()
	if got, err := io.ReadAll(w.reader); err != nil || string(got) != rest {
		w.t.Fatalf("the connection ended with %.200q and %v, want %.200q", got, err, rest)
	}
}

// echo answers with the path and the body.
func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = io.WriteString(w, r.URL.Path+string(body))
}
