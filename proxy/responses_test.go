package proxy

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const takesGzip = "Accept-Encoding: br, gzip;q=0.5"

func gunzip(t *testing.T, body string) string {
	t.Helper()
	reader, err := gzip.NewReader(strings.NewReader(body))
	testutil.Must(t, err)
	plain, err := io.ReadAll(reader)
	testutil.Must(t, err)
	return string(plain)
}

func TestCompression(t *testing.T) {
	t.Parallel()
	text := strings.Repeat("all work and no play ", 10_000)
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		query := r.URL.Query()
		size, _ := strconv.Atoi(cmp.Or(query.Get("size"), strconv.Itoa(len(text))))
		w.Header().Set("Content-Type", "Text/HTML; charset=utf-8")
		w.Header().Set("Etag", `"v1"`)
		if !query.Has("chunked") {
			w.Header().Set("Content-Length", strconv.Itoa(size))
		}
		for name := range query {
			w.Header().Set(name, query.Get(name))
		}
		_, _ = io.WriteString(w, text[:size])
	})
	n := start(t, "proxy_config {\ncompression {}\n}\n"+openRoute(b.URL)+`
		route "off" {
		  match { path_prefix = "/off" }
		  url = "`+b.URL+`"
		  auth { required = false }
		  compression { enabled = false }
		}`)
	for _, target := range []string{"/whole", "/?chunked", "/?Content-Type=application/json"} {
		r := n.get(target, takesGzip).is(200).has("Content-Encoding", "gzip").has("Vary", "Accept-Encoding").has("Etag", `W/"v1"`)
		testutil.Equal(t, "the body of "+target, gunzip(t, r.body) == text && len(r.body) < len(text)/10, true)
		if target == "/whole" {
			testutil.Equal(t, "the bytes counted", n.recordOf(target).BytesOut, int64(len(r.body)))
		}
	}
	for _, header := range []string{"Accept: */*", "Accept-Encoding: gzip;q=0, *", "Accept-Encoding: br"} {
		testutil.Equal(t, "the body for "+header, n.get("/", header).has("Content-Encoding", "").has("Vary", "Accept-Encoding").body == text, true)
	}
	for _, target := range []string{
		"/off", "/?size=100", "/?Content-Type=image/png", "/?Content-Type=text/event-stream", "/?Content-Encoding=br",
		"/?Cache-Control=private,no-transform", "/?Content-Range=bytes+0-9/99",
	} {
		testutil.Equal(t, "the body of "+target, strings.HasPrefix(n.get(target, takesGzip).has("Etag", `"v1"`).body, text[:100]), true)
	}
	testutil.Eventually(t, "every compressor to be returned", func() bool { return n.proxy.compressing.Load() == 0 })
}

func TestCompressionHoldsNothingBackAndHidesNoBreak(t *testing.T) {
	t.Parallel()
	read := make(chan struct{})
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/x-ndjson")
		_, _ = io.WriteString(w, "first\n")
		_ = http.NewResponseController(w).Flush()
		select {
		case <-read:
		case <-r.Context().Done():
		}
		panic(http.ErrAbortHandler)
	})
	n := start(t, openRoute(b.URL, `compression { types = ["application/*"] }`))
	unzipped, err := gzip.NewReader(n.dial().request("GET /", takesGzip).head().Body)
	testutil.Must(t, err)
	lines := bufio.NewReader(unzipped)
	line, _ := lines.ReadString('\n')
	testutil.Equal(t, "the first line", line, "first\n")
	close(read)
	if _, err := io.ReadAll(lines); err == nil {
		t.Error("a body that broke off looks whole")
	}
}

func TestErrorPages(t *testing.T) {
	t.Parallel()
	b := newBackend(t, http.NotFound)
	n := start(t, hourly("one", 1, `path = "r/limited"`)+`
		proxy_config {
		  error_page {
		    statuses = [404, 429]
		    when     = "headers.Accept contains 'html'"
		    body     = "<p>{{status}} {{path}}: {{message}}</p>"
		  }
		}
		route "r" {
		  match { path_prefix = "/r/" }
		  url = "`+b.URL+`"
		  auth { required = false }
		  error_page {
		    statuses     = [429]
		    content_type = "application/problem+json"
		    body         = "{\"detail\":\"{{message}}\"}"
		  }
		}`)
	const browser = "Accept: text/html"
	testutil.Equal(t, "the page", n.get("/%3Cb%3E", browser).is(404).has("Content-Type", "text/html; charset=utf-8").body, "<p>404 /&lt;b&gt;: no route matches this request</p>")
	n.get("/x").is(404).has("Content-Type", "application/json")
	testutil.Equal(t, "the backend's page", n.get("/r/limited", browser).is(404).body, "404 page not found\n")
	limited := n.get("/r/limited", browser).is(429)
	testutil.Equal(t, "the route's page", limited.body, `{"detail":"request path \"r/limited\": rate limit quota exceeded"}`)
	testutil.Equal(t, "having Retry-After", limited.Header.Get("Retry-After") != "", true)
}

func TestRequestID(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+ruleBlock("no", "path == '/no'", "deny"))
	hasHeader(t, n.get("/").has("X-Request-Id", "").seen().Header, "X-Request-Id", "")

	n.write("proxy_config {\nrequest_id {}\n}")
	r := n.get("/first", "X-Request-Id: mine", "X_Request_Id: mine", "Connection: X-Request-Id")
	id := r.Header.Get("X-Request-Id")
	testutil.Equal(t, "the id's length", len(id), 32)
	hasHeader(t, r.seen().Header, "X-Request-Id", id)
	hasHeader(t, r.seen().Header, "X_request_id", "")
	testutil.Equal(t, "the recorded id", n.recordOf("/first").RequestID, id)
	if other := n.get("/no").is(403).Header.Get("X-Request-Id"); len(other) != 32 || other == id {
		t.Errorf("a refusal has the id %q", other)
	}

	behind := start(t, listener(`trusted_proxies = ["127.0.0.1"]`)+openRoute("ECHO")+"proxy_config {\nrequest_id { header = \"x-trace\" }\n}")
	hasHeader(t, behind.get("/", "X-Trace: edge-1").has("X-Trace", "edge-1").seen().Header, "X-Trace", "edge-1")
	testutil.Equal(t, "the length of an unfit id's replacement", len(behind.get("/", `X-Trace: a" b`).Header.Get("X-Trace")), 32)
}

func FuzzAcceptsGzip(f *testing.F) {
	for _, seed := range []string{"gzip", "GZIP ; q=0.1, br", "*;q=0", ";;,q="} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		if acceptsGzip([]string{"gzip;q=0", line}) || (acceptsGzip([]string{line}) && !strings.ContainsAny(line, "zZ*")) {
			t.Fatalf("%q counts as accepting gzip", line)
		}
	})
}
