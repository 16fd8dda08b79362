package upstream

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

const chunkedHead = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n"

// framings are whole responses. Those that are not kept end with the connection.
var framings = []struct {
	name, method, response string
	status                 int
	length                 int64
	body, header, trailer  string
	kept                   bool
}{
	{"length", "GET", ok("hello"), 200, 5, "hello", "map[Content-Length:[5]]", "map[]", true},
	{"empty", "GET", ok(""), 200, 0, "", "map[Content-Length:[0]]", "map[]", true},
	{"HEAD", "HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", 200, 0, "", "map[Content-Length:[5]]", "map[]", true},
	{"chunked HEAD", "HEAD", chunkedHead + "\r\n", 200, 0, "", "map[]", "map[]", true},
	{"204", "GET", "HTTP/1.1 204 No Content\r\n\r\n", 204, 0, "", "map[]", "map[]", true},
	{"304", "GET", "HTTP/1.1 304\r\nContent-Length: 5\r\nETag: x\r\n\r\n", 304, 0, "", "map[Content-Length:[5] Etag:[x]]", "map[]", true},
	{"1xx", "GET", "HTTP/1.1 102 \r\n\r\nHTTP/1.1 103 \r\nLink: a\r\n\r\n" + ok("x"), 200, 1, "x", "map[Content-Length:[1]]", "map[]", true},
	{"chunks", "GET", chunkedHead + "\r\n2;x=y\r\nhe\r\n3\r\nllo\r\n0\r\n\r\n", 200, -1, "hello", "map[]", "map[]", true},
	{"trailers", "GET", chunkedHead + "Trailer: x-a\r\n\r\n1\r\nx\r\n0\r\nX-A: 1\r\nX-B: 2\r\n\r\n", 200, -1, "x", "map[]", "map[X-A:[1] X-B:[2]]", true},
	{"unannounced trailer", "GET", chunkedHead + "\r\n0\r\nX-B: 2\r\n\r\n", 200, -1, "", "map[]", "map[X-B:[2]]", true},
	{"repeats", "GET", "HTTP/1.1 204 \r\nset-cookie: a\r\nKeep-Alive: 5\r\nSet-Cookie:\tb \r\n\r\n", 204, 0, "", "map[Set-Cookie:[a b]]", "map[]", true},
	{"ended by close", "GET", "HTTP/1.1 200 OK\r\n\r\nhello", 200, -1, "hello", "map[]", "map[]", false},
	{"Connection: close", "GET", "HTTP/1.1 204 \r\nConnection: close\r\n\r\n", 204, 0, "", "map[]", "map[]", false},
	{"named in Connection", "GET", "HTTP/1.1 204 \r\nConnection: x-hop\r\nX-Hop: 1\r\n\r\n", 204, 0, "", "map[]", "map[]", true},
	{"named beside close", "GET", "HTTP/1.1 204 \r\nConnection: close, X-Hop\r\nX-Hop: 1\r\nX: 1\r\n\r\n", 204, 0, "", "map[X:[1]]", "map[]", false},
	{"named after close and 1xx", "GET", "HTTP/1.1 103 \nConnection: X\n\nHTTP/1.1 200 \nConnection: close\nX: " + longValue + "\nconnection: a,\n x-hop\nX-Hop: 1\n\nConnection: X\n\n", 200, -1, "Connection: X\n\n", "map[X:[" + longValue + "]]", "map[]", false},
	{"HTTP/1.0", "GET", "HTTP/1.0 200 OK\nX: a\n b\n\nhello", 200, -1, "hello", "map[X:[a b]]", "map[]", false},
	{"chunks and length", "GET", chunkedHead + "Content-Length: 9\r\n\r\n1\r\nx\r\n0\r\n\r\n", 200, -1, "x", "map[]", "map[]", false},
	{"large head", "GET", "HTTP/1.1 204 \r\nX: " + longValue + "\r\n\r\n", 204, 0, "", "map[X:[" + longValue + "]]", "map[]", true},
	{"large head and chunks", "GET", chunkedHead + "X: " + longValue + "\r\n\r\n1\r\nx\r\n0\r\nX-B: 2\r\n\r\n", 200, -1, "x", "map[X:[" + longValue + "]]", "map[X-B:[2]]", true},
	{"HTTP/1.0 keep-alive", "GET", "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\nx", 200, 1, "x", "map[Content-Length:[1]]", "map[]", true},
	{"offer of an upgrade", "GET", "HTTP/1.1 200 OK\r\nConnection: Upgrade, Keep-Alive\r\nUpgrade: h2\r\nContent-Length: 1\r\n\r\nx", 200, 1, "x", "map[Content-Length:[1]]", "map[]", true},
	{"one length twice", "GET", "HTTP/1.1 200 OK\nContent-Length: 1\nContent-Length: 1\n\nx", 200, 1, "x", "map[Content-Length:[1]]", "map[]", true},
	{"Pragma", "GET", "HTTP/1.1 204 \r\nPragma: no-cache\r\n\r\n", 204, 0, "", "map[Pragma:[no-cache]]", "map[]", true},
	{"Pragma in an odd head", "GET", "HTTP/1.1 204 \nPragma: no-cache\n\n", 204, 0, "", "map[Pragma:[no-cache]]", "map[]", true},
	{"Pragma and Cache-Control", "GET", "HTTP/1.1 204 \nPragma: no-cache\nCache-Control: no-cache\n\n", 204, 0, "", "map[Cache-Control:[no-cache] Pragma:[no-cache]]", "map[]", true},
}

var longValue = strings.Repeat("v", 3*responseBufferSize)

func TestFraming(t *testing.T) {
	bothModes(t, func(n *node) {
		for _, c := range framings {
			numbers := make(chan int, 2)
			pool := n.url("http://" + n.raw(func(w wire) {
				for w.next() != nil {
					numbers <- w.number
					w.send(c.response)
					if !c.kept {
						return
					}
				}
			}))
			for range 2 {
				got := do(pool, Request{Method: c.method})
				testutil.Equal(n, c.name, fmt.Sprint(got.Status, got.ContentLength, got.outcome(), got.header, got.Trailer),
					fmt.Sprintf("%d %d%s%s %s", c.status, c.length, c.body, c.header, c.trailer))
			}
			if c.kept && n.pools.options.FastLane {
				testutil.Equal(n, c.name+": connections used", testutil.Receive(n, "numbers", numbers)*testutil.Receive(n, "numbers", numbers), 1)
			}
		}
	})
}

func TestConnectionIsClosedAfterAnAmbiguousResponse(t *testing.T) {
	bothModes(t, func(n *node) {
		for name, response := range map[string]string{
			"chunks and length":  chunkedHead + "Content-Length: 9\r\n\r\n1\r\nx\r\n0\r\n\r\n",
			"chunks in HTTP/1.0": "HTTP/1.0 200 OK\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\nx",
		} {
			pool := n.url("http://" + n.raw(func(w wire) {
				w.next()
				w.send(response)
				if w.next() != nil {
					w.send(ok("reused"))
				}
			}))
			testutil.Equal(n, name, gets(pool, 3), "xxx")
		}
	})
}

var brokenResponses = map[string]string{
	"nothing":           "",
	"not HTTP":          "SSH-2.0-OpenSSH\r\n",
	"half a head":       "HTTP/1.1 200 OK\r\nContent-Le",
	"short body":        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhe",
	"half a chunk":      chunkedHead + "\r\n5\r\nhe",
	"no last chunk":     chunkedHead + "\r\n2\r\nhe\r\n",
	"no end of trailer": chunkedHead + "\r\n2\r\nhe\r\n0\r\n",
	"bad chunk size":    chunkedHead + "\r\nzz\r\nhe\r\n0\r\n\r\n",
	"two lengths":       "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nhe",
	"signed length":     "HTTP/1.1 200 OK\r\nContent-Length: +2\r\n\r\nhe",
	"unknown coding":    "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\nhe",
	"status 099":        "HTTP/1.1 099 \r\nContent-Length: 0\r\n\r\n",
	"unwanted upgrade":  "HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
	"endless 1xx":       strings.Repeat("HTTP/1.1 102 \r\n\r\n", maxInformational+1) + ok(""),
	"huge head":         "HTTP/1.1 200 OK\r\nX: " + strings.Repeat("v", maxResponseHead+2*responseBufferSize) + "\r\n\r\n",
}

func TestBrokenResponseNeverEndsCleanly(t *testing.T) {
	bothModes(t, func(n *node) {
		for name, response := range brokenResponses {
			got := do(n.url("http://"+n.raw(func(w wire) {
				w.next()
				w.send(response)
			})), Request{})
			testutil.Equal(n, name, got.reason, ServerFailed)
			testutil.Equal(n, name+": only the server's bytes", strings.HasPrefix("he", got.body), true)
		}
	})
}

func TestResponseIsAddedToTheCallersHeader(t *testing.T) {
	bothModes(t, func(n *node) {
		shared := append(make([]string, 0, 2), "mine")
		x := &Exchange{Request: Request{Context: n.Context(), Method: "GET"}}
		header := http.Header{"X-Server": shared}
		defer x.Close()
		testutil.Equal(n, "failure", n.url(n.named("a").URL).Do(x, header), nil)
		testutil.Equal(n, "values", fmt.Sprint(header["X-Server"], shared[:2]), "[mine a] [mine ]")
	})
}

// reading is all that a parser made of some bytes.
type reading struct {
	status          int
	length          int64
	header, trailer string
	body            string
	failed          bool
	// rest is what follows a response after which the connection is kept.
	rest string
	kept bool
}

func readFast(source io.Reader, method string) (got reading) {
	r := newResponseReader()
	response := Response{}
	header := http.Header{}
	r.reset(source)
	if r.readHead(method, nil, &response) != nil {
		return reading{failed: true}
	}
	r.addHeader(header)
	body, err := io.ReadAll(readerFunc(func(p []byte) (int, error) { return r.readBody(p, &response) }))
	if err != nil {
		return reading{status: response.Status, failed: true}
	}
	rest, _ := io.ReadAll(r.buffer)
	return reading{response.Status, response.ContentLength, fmt.Sprintf("%q", header), fmt.Sprintf("%q", response.Trailer), string(body), false, string(rest), r.keepAlive}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func readStandard(source io.Reader, method string) reading {
	head := new(headCopy)
	head.start()
	buffer := bufio.NewReader(&countingReader{Reader: source, maxCount: math.MaxInt64, head: head})
	header := http.Header{}
	for range maxInformational + 1 {
		response, err := http.ReadResponse(buffer, &http.Request{Method: method})
		if err != nil || response.StatusCode < 100 || response.StatusCode == http.StatusSwitchingProtocols {
			break
		} else if response.StatusCode < 200 {
			continue
		}
		head.dropHopByHop(response)
		httpheader.RemoveImpliedCacheControl(response.Header)
		addEndToEnd(header, response.Header)
		body, err := io.ReadAll(response.Body)
		if err != nil {
			return reading{status: response.StatusCode, failed: true}
		}
		rest, _ := io.ReadAll(buffer)
		return reading{
			response.StatusCode, responseOf(method, response).ContentLength, fmt.Sprintf("%q", header), fmt.Sprintf("%q", response.Trailer),
			string(body), false, string(rest), !response.Close,
		}
	}
	return reading{failed: true}
}

func FuzzResponseIsReadAsNetHTTPReadsIt(f *testing.F) {
	for _, c := range framings {
		f.Add([]byte(c.response+"next"), c.method == "HEAD", false)
		f.Add([]byte(c.response), false, true)
	}
	for _, response := range brokenResponses {
		f.Add([]byte(response[:min(len(response), 1024)]), false, false)
	}
	f.Add([]byte("HTTP/1.1 200 OK\r\nPragma: no-cache\r\nConnection: Keep-Alive\r\nContent-Length: 007\r\n\r\n1234567"), false, false)
	f.Add([]byte("HTTP/1.1 200 OK\r\nTransfer-Encoding: chun\u212aed\r\n\r\n0\r\n\r\n"), false, false)
	f.Add([]byte("HTTP/1.1 304 \r\nTransfer-Encoding: Chunked\r\nTrailer: a, b\r\nCache-Control: x\r\n\r\n0\r\n\r\n"), false, false)
	f.Fuzz(func(t *testing.T, data []byte, head, trickle bool) {
		method := "GET"
		source := func() io.Reader { return bytes.NewReader(data) }
		if head {
			method = "HEAD"
		}
		if trickle {
			source = func() io.Reader { return iotest.OneByteReader(bytes.NewReader(data)) }
		}
		got := readFast(source(), method)
		want := readStandard(source(), method)
		if !got.kept {
			want.kept = false // the fast transport may always close the connection
		}
		if got != want {
			t.Errorf("%q\n got %+v\nwant %+v", data, got, want)
		}
	})
}
