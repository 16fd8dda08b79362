package fastlane

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

const get = "GET / HTTP/1.1\r\nHost: a\r\n"

var parseResults = map[string]parseResult{
	get + "\r\n": plain,
	"POST /a/b?c=d&e HTTP/1.1\r\nhost: a:80\r\ncontent-LENGTH:\t005 \r\nX_Y:\r\nA: 1\r\nB: \xff\r\na: 2\r\n\r\nhelloGET": plain,
	"PURGE //a/%2F/../(b)!\"? HTTP/1.1\r\nHost: [::1]\r\nPragma: no-cache\r\nConnection: x, Close\r\n\r\n":               plain,
	"get /??a%zz HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\nConnection: keep-alive\r\n\r\n":                             plain,

	"": partial, "GET / HTTP/1.1\r": partial, get: partial, get + "A: b": partial, get + "\r": partial,

	"\r\n" + get + "\r\n":                                odd,
	"hello\r\n":                                          odd,
	"GET / HTTP/1.0\r\n":                                 odd,
	"GET / HTTP/1.1\n":                                   odd,
	"GET  / HTTP/1.1\r\n":                                odd,
	"GET http://a/ HTTP/1.1\r\n":                         odd,
	"OPTIONS * HTTP/1.1\r\n":                             odd,
	"CONNECT / HTTP/1.1\r\n":                             odd,
	"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                   odd,
	"GET /%zz HTTP/1.1\r\n":                              odd,
	"GET /#a HTTP/1.1\r\n":                               odd,
	"GET /\xff HTTP/1.1\r\n":                             odd,
	"GET / HTTP/1.1\r\n\r\n":                             odd,
	"GET / HTTP/1.1\r\nHost:\r\nHost: a\r\n\r\n":         odd,
	"GET / HTTP/1.1\r\nHost: a/b\r\n":                    odd,
	get + "Host: a\r\n":                                  odd,
	get + "\n":                                           odd,
	get + "A: b\nC: d\r\n":                               odd,
	get + "A: b\rC: d\r\n":                               odd,
	get + "A: b\r\n c\r\n":                               odd,
	get + "A : b\r\n":                                    odd,
	get + ": b\r\n":                                      odd,
	get + "A\r\n":                                        odd,
	get + "A: \x00\r\n":                                  odd,
	get + "Content-Length: 1\r\ncontent-length: 1\r\n":   odd,
	get + "Content-Length: +1\r\n":                       odd,
	get + "Content-Length: 1, 1\r\n":                     odd,
	get + "Content-Length:\r\n":                          odd,
	get + "Content-Length: 9223372036854775808\r\n":      odd,
	get + "transfer-encoding: chunked\r\n":               odd,
	get + "Expect: 100-continue\r\n":                     odd,
	get + "Upgrade: websocket\r\n":                       odd,
	get + "Trailer: A\r\n":                               odd,
	get + strings.Repeat("A: b\r\n", maxFields) + "\r\n": odd,
}

func TestParseResults(t *testing.T) {
	t.Parallel()
	for text, want := range parseResults {
		h := head{header: http.Header{}}
		if _, got := h.parse(t.Context(), []byte(text)); got != want {
			t.Errorf("%q parsed as %d, want %d", text, got, want)
		}
	}
}

// describe prints all that a handler can know of a request's head.
func describe(r *http.Request) string {
	return fmt.Sprintf("%q %q %#v %q %d.%d %q %#v length=%d close=%v %q %q nobody=%v",
		r.Method, r.RequestURI, *r.URL, r.Proto, r.ProtoMajor, r.ProtoMinor, r.Host, r.Header, r.ContentLength, r.Close, r.TransferEncoding, r.Trailer, r.Body == http.NoBody || r.ContentLength > 0)
}

// referenceServer is net/http's server, which checks more than its parser does. It is also its own listener.
type referenceServer struct {
	net.Listener
	conns chan net.Conn
	seen  chan string
}

func (j *referenceServer) Accept() (net.Conn, error) { return <-j.conns, nil }

var sharedReference = sync.OnceValue(func() *referenceServer {
	j := &referenceServer{conns: make(chan net.Conn), seen: make(chan string, 1)}
	go func() {
		_ = http.Serve(j, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			httpheader.RemoveImpliedCacheControl(r.Header)
			j.seen <- describe(r)
			conn, _, _ := http.NewResponseController(w).Hijack()
			_ = conn.Close()
		}))
	}()
	return j
})

// read returns what the server's handler was given, or else the server's answer.
func (j *referenceServer) read(head []byte) string {
	client, server := net.Pipe()
	j.conns <- server
	_ = client.SetDeadline(time.Now().Add(30 * time.Second))
	go func() { _, _ = client.Write(head) }()
	answer, _ := io.ReadAll(client)
	select {
	case seen := <-j.seen:
		return seen
	default:
		return string(answer)
	}
}

// FuzzHead checks that net/http reads whatever the lane accepts in the same way, to the same byte.
func FuzzHead(f *testing.F) {
	for text := range parseResults {
		f.Add([]byte(text))
	}
	h := head{header: http.Header{}}
	f.Fuzz(func(t *testing.T, data []byte) {
		defer h.reset()
		size, v := h.parse(context.Background(), data)
		theirs := bufio.NewReader(bytes.NewReader(data))
		r, err := http.ReadRequest(theirs)
		if v == partial && err == nil {
			t.Fatal("the lane would wait for more of a head that is whole")
		}
		if v != plain {
			return
		}
		if err != nil {
			t.Fatalf("net/http refuses it: %v", err)
		}
		body, _ := io.ReadAll(r.Body)
		rest, _ := io.ReadAll(theirs)
		if end := size + int(min(h.request.ContentLength, int64(len(data)-size))); !bytes.Equal(body, data[size:end]) || !bytes.Equal(rest, data[end:]) {
			t.Fatalf("the body is %q, but net/http reads %q and leaves %q", data[size:end], body, rest)
		}
		if got, want := describe(&h.request), sharedReference().read(data[:size]); got != want {
			t.Fatalf("the lane reads\n%s\nand net/http\n%s", got, want)
		}
		h.reset()
		if _, v := h.parse(context.Background(), data[:len(data)%size]); v != partial {
			t.Fatalf("the first %d bytes parsed as %d", len(data)%size, v)
		}
	})
}

const typicalHead = "GET /api/v1/things?limit=10 HTTP/1.1\r\nHost: api.example.com\r\nUser-Agent: bench/1.0\r\nAccept: */*\r\nAuthorization: Bearer 0123456789abcdef0123456789abcdef\r\n\r\n"

func BenchmarkParse(b *testing.B) {
	h := head{header: http.Header{}}
	data := []byte(typicalHead)
	b.ReportAllocs()
	for b.Loop() {
		if _, v := h.parse(b.Context(), data); v != plain {
			b.Fatal("the head is not plain")
		}
		h.reset()
	}
}
