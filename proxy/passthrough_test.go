package proxy

import (
	"cmp"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
	"github.com/authd-proxy/authd/proxy/internal/httpheader"
)

// wireFormat is one way to speak HTTP.
type wireFormat struct {
	name                string
	http2, secure, unix bool
}

var (
	frontFormats = []wireFormat{
		{name: "HTTP1"}, {name: "HTTP1 over TLS", secure: true}, {name: "h2c", http2: true}, {name: "HTTP2 over TLS", http2: true, secure: true},
	}
	backendFormats = append([]wireFormat{{name: "HTTP1 over a Unix socket", unix: true}}, frontFormats...)
)

// trial is a request that is made both directly and through authd.
type trial struct {
	method, target string
	header         http.Header
	body           string
	// streamed sends the body with no length.
	streamed bool
	trailer  http.Header
}

var document = strings.Repeat("All work and no play. ", 200)

func trials() []trial {
	large := strings.Repeat("x", 300<<10)
	expect := http.Header{"Expect": {"100-continue"}}
	const modified = "Thu, 01 Jan 2026 00:00:00 GMT"
	all := []trial{
		{target: "/a%2Fb/%7e/caf%C3%A9?x=%zz&&y=a+b;c"},
		{target: "/", header: http.Header{"Pragma": {"no-cache"}, "Soapaction": {`""`}, "X-Many": {"1", "", "2, 3"}, "X-Bytes": {"\xe9"}, "Cookie": {"a=1; b=2"}}},
		{target: "/", header: http.Header{"Pragma": {"no-cache"}, "Cache-Control": {"no-cache"}, "X-Large": {large[:10<<10]}}},
		{method: "POST", target: "/", body: large},
		{method: "POST", target: "/", body: large, streamed: true},
		{method: "POST", target: "/", streamed: true},
		{method: "POST", target: "/", body: "hi", streamed: true, trailer: http.Header{"X-Sum": {"1"}}},
		{method: "POST", target: "/", body: "hi", header: http.Header{"Content-Type": {"application/grpc"}}},
		{method: "PUT", target: "/", body: "hi", header: expect},
		{method: "PUT", target: "/", body: large, header: expect},
		{method: "PUT", target: "/", header: expect},
		{method: "PUT", target: "/refuse", body: large, header: expect},
		{method: "PUT", target: "/refuse", body: "hi"},
		{method: "PUT", target: "/refuse", body: large[:64<<10], streamed: true},
	}
	for _, method := range []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "PROPFIND"} {
		all = append(all, trial{method: method, target: "/"}, trial{method: method, target: "/", body: "hi"})
	}
	for _, target := range []string{
		"/document", "/stream", "/empty-stream", "/trailers", "/hints", "/headers", "/headers?control=no-cache", "/untyped", "/encoded",
		"/status?is=200", "/status?is=204", "/status?is=205", "/status?is=302", "/status?is=304", "/status?is=404", "/status?is=503", "/status?is=599",
	} {
		all = append(all, trial{target: target}, trial{method: "HEAD", target: target})
	}
	for _, header := range []http.Header{
		{"If-None-Match": {`"v1"`}}, {"If-None-Match": {`W/"v1"`}}, {"If-None-Match": {`"v0"`}}, {"If-Match": {`"v1"`}}, {"If-Match": {`"v0"`}},
		{"If-Modified-Since": {modified}}, {"If-Unmodified-Since": {modified}},
		{"Range": {"bytes=10-2000"}}, {"Range": {"bytes=-5"}}, {"Range": {"bytes=99999-"}},
		{"Range": {"bytes=0-9"}, "If-Range": {`"v1"`}}, {"Range": {"bytes=0-9"}, "If-Range": {`"v0"`}},
	} {
		all = append(all, trial{target: "/document", header: header})
	}
	return all
}

// origin answers each kind of trial, and keeps what it saw of the last request.
type origin struct {
	mu   sync.Mutex
	seen string
}

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var body []byte
	if r.URL.Path != "/refuse" {
		body, _ = io.ReadAll(r.Body)
	}
	header := r.Header.Clone()
	httpheader.RemoveImpliedCacheControl(header)
	// The manual lists these, under "What authd changes".
	for _, name := range []string{"X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "Expect"} {
		delete(header, name)
	}
	o.mu.Lock()
	o.seen = fmt.Sprintf("%s %s %q length=%d body=%.4x trailer=%q", r.Method, r.RequestURI, header, r.ContentLength, sha256.Sum256(body), r.Trailer)
	o.mu.Unlock()
	answerTrial(w, r)
}

func answerTrial(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Date", "Thu, 01 Jan 2026 00:00:00 GMT")
	h.Set("Content-Type", "text/plain")
	switch r.URL.Path {
	case "/document":
		h.Set("Etag", `"v1"`)
		http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(document))
		return
	case "/status":
		status, _ := strconv.Atoi(r.URL.Query().Get("is"))
		h.Set("Location", "http://elsewhere.test/")
		w.WriteHeader(status)
		return
	case "/empty-stream":
		w.(http.Flusher).Flush()
		return
	case "/refuse":
		w.WriteHeader(http.StatusForbidden)
	case "/stream":
		w.(http.Flusher).Flush()
	case "/trailers":
		h.Set("Trailer", "X-Sum")
		w.(http.Flusher).Flush()
		defer h.Set("X-Sum", "1")
	case "/hints":
		h.Set("Link", "</a.css>; rel=preload")
		w.WriteHeader(http.StatusEarlyHints)
	case "/headers":
		maps.Copy(h, http.Header{"Pragma": {"no-cache"}, "Set-Cookie": {"a=1", "b=2"}, "X-Empty": {""}, "X-Large": {strings.TrimSpace(document)}, "Cache-Control": r.URL.Query()["control"]})
	case "/untyped":
		h["Content-Type"] = nil
	case "/encoded":
		h.Set("Content-Encoding", "br")
	}
	_, _ = io.WriteString(w, document[:1500])
}

// start returns the URL for a backend block, and a client that reaches the origin directly.
func (o *origin) start(t *testing.T, format wireFormat) (string, *trialClient) {
	server := httptest.NewUnstartedServer(o)
	t.Cleanup(server.Close)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.EnableHTTP2 = format.http2
	server.Config.Protocols = format.protocols()
	if format.unix {
		testutil.Must(t, server.Listener.Close())
		// The test's own directory has too long a path for a socket.
		dir, err := os.MkdirTemp("", "authd")
		testutil.Must(t, err)
		t.Cleanup(func() { _ = os.RemoveAll(dir) })
		socket, err := net.Listen("unix", filepath.Join(dir, "s"))
		testutil.Must(t, err)
		server.Listener = socket
	}
	address := server.Listener.Addr().String()
	if format.secure {
		server.StartTLS()
	} else {
		server.Start()
	}
	if format.unix {
		return "unix://" + address, newTrialClient(t, format, address)
	}
	return server.URL, newTrialClient(t, format, address)
}

func (f wireFormat) protocols() *http.Protocols {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(!f.http2)
	protocols.SetHTTP2(f.http2 && f.secure)
	protocols.SetUnencryptedHTTP2(f.http2 && !f.secure)
	return protocols
}

type trialClient struct {
	transport *http.Transport
	url       string
}

func newTrialClient(t *testing.T, format wireFormat, address string) *trialClient {
	c := &trialClient{url: "http://site.test"}
	network := "tcp"
	if format.unix {
		network = "unix"
	}
	if format.secure {
		c.url = "https://site.test"
	}
	c.transport = &http.Transport{
		Protocols: format.protocols(), DisableCompression: true, ExpectContinueTimeout: testutil.Timeout,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true},
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	}
	t.Cleanup(c.transport.CloseIdleConnections)
	return c
}

// outcome is all that the two ends can know of a trial.
type outcome struct {
	seen, hints     string
	status          int
	header, trailer http.Header
	body            string
}

func (c *trialClient) run(t *testing.T, o *origin, tr trial) outcome {
	var got outcome
	ctx, cancel := context.WithTimeout(t.Context(), testutil.Timeout)
	defer cancel()
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
		if status != http.StatusContinue {
			got.hints += fmt.Sprint(status, header["Link"])
		}
		return nil
	}})
	var body io.Reader = strings.NewReader(tr.body)
	if tr.streamed {
		body = io.MultiReader(body)
	}
	r, err := http.NewRequestWithContext(ctx, cmp.Or(tr.method, "GET"), c.url+tr.target, body)
	testutil.Must(t, err)
	r.Header = http.Header{"User-Agent": {"test"}, "Accept-Encoding": {"gzip"}}
	maps.Copy(r.Header, tr.header)
	r.Trailer = tr.trailer
	response, err := c.transport.RoundTrip(r)
	if err != nil {
		t.Fatalf("%s %s: %v", r.Method, tr.target, err)
	}
	httpheader.RemoveImpliedCacheControl(response.Header)
	got.body = readReply(t, response).body
	got.status = response.StatusCode
	got.header = response.Header
	got.trailer = response.Trailer
	o.mu.Lock()
	defer o.mu.Unlock()
	got.seen = o.seen
	o.seen = ""
	return got
}

// allowListedChanges removes from both outcomes the differences that the manual lists under "What authd changes".
func allowListedChanges(t *testing.T, tr trial, direct, proxied *outcome, compressing bool) {
	if direct.header["Content-Length"] == nil && proxied.header.Get("Content-Length") == strconv.Itoa(len(proxied.body)) {
		proxied.header.Del("Content-Length")
	}
	if direct.status == http.StatusNotModified {
		direct.header.Del("Content-Type")
		proxied.header.Del("Content-Type")
	}
	if tr.method == "HEAD" {
		direct.header.Del("Trailer")
		proxied.header.Del("Trailer")
		direct.trailer = nil
		proxied.trailer = nil
	}
	if !compressing {
		return
	}
	gzipped := proxied.header.Get("Content-Encoding") == "gzip"
	if gzipped {
		reader, err := gzip.NewReader(strings.NewReader(proxied.body))
		testutil.Must(t, err)
		plain, err := io.ReadAll(reader)
		testutil.Must(t, err)
		proxied.body = string(plain)
		direct.header.Set("Content-Encoding", "gzip")
		direct.header.Del("Accept-Ranges")
		direct.header.Del("Content-Length")
		proxied.header.Del("Content-Length")
	}
	weak := gzipped || strings.HasPrefix(tr.header.Get("If-None-Match"), "W/")
	if tag := direct.header.Get("Etag"); weak && tag != "" {
		direct.header.Set("Etag", "W/"+tag)
	}
	if weak || (tr.method == "HEAD" && proxied.header["Vary"] != nil) {
		direct.header.Set("Vary", "Accept-Encoding")
	}
}

func (got outcome) String() string {
	return fmt.Sprintf("the server saw %.400s\n  the client got %s %d %.100q body=%.4x trailer=%q",
		got.seen, got.hints, got.status, got.header, sha256.Sum256([]byte(got.body)), got.trailer)
}

func (got outcome) equals(other outcome) bool {
	return got.String() == other.String() && got.seen == other.seen && fmt.Sprint(got.header) == fmt.Sprint(other.header)
}

func TestWhatPassesThroughArrivesAsItWasSent(t *testing.T) {
	t.Parallel()
	certificate := tlsBlock(keyPair(testcert.NewAuthority(t, "ca").Issue("site", "site.test").File()))
	for _, back := range backendFormats {
		t.Run("to "+back.name, func(t *testing.T) {
			t.Parallel()
			o := new(origin)
			url, direct := o.start(t, back)
			var settings []string
			if back.http2 {
				settings = append(settings, `protocol = "http2"`)
			}
			if back.secure {
				settings = append(settings, "tls { insecure_skip_verify = true }")
			}
			var expected []outcome
			for _, tr := range trials() {
				expected = append(expected, direct.run(t, o, tr))
			}
			for _, front := range frontFormats {
				for _, compressing := range []bool{false, true} {
					config := openBackend([]string{url}, settings...) + fmt.Sprintf("proxy_config {\ncompression { enabled = %v }\n}\n", compressing)
					if front.secure {
						config += listener(certificate)
					}
					n := start(t, config)
					client := newTrialClient(t, front, n.address)
					for i, tr := range trials() {
						want := expected[i]
						want.header = want.header.Clone()
						got := client.run(t, o, tr)
						allowListedChanges(t, tr, &want, &got, compressing)
						if !got.equals(want) {
							t.Errorf("from %s, compression %v\ndirectly %v\nproxied  %v", front.name, compressing, want, got)
						}
					}
					n.wantNoServerBlamed()
				}
			}
		})
	}
}

// Go's client cannot send these requests.
func TestEmptyBodyKeepsItsLengthAndPragmaAddsNothing(t *testing.T) {
	t.Parallel()
	heads := make(chan string, 1)
	server := tcpBackend(t, func(conn *net.TCPConn) {
		head := make([]byte, 1<<10)
		size, _ := conn.Read(head)
		heads <- strings.ToLower(string(head[:size]))
		_, _ = io.WriteString(conn, "HTTP/1.1 204 \r\nPragma: no-cache\r\nConnection: close\r\n\r\n")
	})
	n := start(t, strings.Replace(server, "tcp://", "http://", 1)+"route \"all\" {\nbackend = \"db\"\nauth { required = false }\n}")
	for _, method := range []string{"DELETE", "GET", "POST"} {
		answer, err := io.ReadAll(n.dial().request(method+" /", "Content-Length: 0", "Pragma: no-cache", "Connection: close").reader)
		testutil.Must(t, err)
		head := testutil.Receive(t, "the head", heads)
		testutil.Equal(t, "the lengths in "+head, strings.Count(head, "content-length: 0\r\n"), 1)
		both := head + strings.ToLower(string(answer))
		testutil.Equal(t, "Pragma and Cache-Control in "+both, fmt.Sprint(strings.Count(both, "pragma"), strings.Count(both, "cache-control")), "2 0")
	}
}
