package proxy

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestRequestHeaders(t *testing.T) {
	t.Parallel()
	n := start(t, `
namespace "acme" {}
user "ann" {
  namespace = "acme"
  roles     = ["gold", "ops"]
  tokens    = ["a"]
}`+"\n"+openRoute("ECHO", `request_headers = {
  "X-Org"    = "7:1"
  "Cookie"   = null
  "host"     = "inner.test"
  "X-User"   = "{{user}}"
  "Remote_Id" = "{{user}}"
  "X-About"  = "{{ namespace }}/{{roles}}@{{host}} {{{{x}}"
}`))
	forged := []string{"X-Org: 9", "Cookie: a=1", "x-user: root", "X_User: root", "x_USER: root", "Remote-Id: root", "remote_id: root", "X_Other: kept"}
	seen := n.get("/", append(forged, bearer("a"), "Connection: X-Hop, X-Org, X-User", "X-Hop: 1", "Keep-Alive: timeout=9",
		"Proxy-Authorization: Basic eDp5", "User-Agent: shop-cli/2", "X-Twice: 1", "X-Twice: 2", "TE: gzip, trailers")...).seen()
	testutil.Equal(t, "the host", seen.Host, "inner.test")
	for name, want := range map[string]string{
		"X-Org": "7:1", "X-User": "ann", "Remote_Id": "ann", "X-About": "acme/gold,ops@gateway.test {{x}}",
		"User-Agent": "shop-cli/2", "X-Twice": "1 | 2", "X_Other": "kept", "Te": "",
		"Cookie": "", "X_User": "", "Remote-Id": "", "X-Hop": "", "Connection": "", "Keep-Alive": "", "Proxy-Authorization": "",
	} {
		hasHeader(t, seen.Header, name, want)
	}
	anonymous := n.get("/", forged...).seen()
	for _, name := range []string{"X-User", "X_User", "Remote-Id", "Remote_Id", "User-Agent", "Accept-Encoding"} {
		hasHeader(t, anonymous.Header, name, "")
	}
}

func TestResponseHeaders(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		h := w.Header()
		h["Set-Cookie"] = []string{"a=1", "b=2"}
		h["Server"] = []string{"x"}
		h["X-Echo"] = []string{"1"}
		h["Location"] = []string{"/there"}
		h["Content-Type"] = nil
		w.WriteHeader(http.StatusFound)
		_, _ = io.WriteString(w, "<html>")
	})
	n := start(t, openRoute(b.URL, `response_headers = { "Server" = null, "X-Echo" = "2", "X-You" = "{{address}}" }`))
	n.get("/").is(302).has("Location", "/there").has("Set-Cookie", "a=1 | b=2").has("Content-Type", "").has("Content-Length", "6").
		has("Server", "").has("X-Echo", "2").has("X-You", "127.0.0.1")
}

func TestEnforcedQueryArguments(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO/?org=7"))
	for query, want := range map[string]string{
		"org=9&org=10&page=2": "org=7&page=2",
		"%6Frg=9&Org=9":       "org=7&Org=9",
		"v=1;org=9":           "org=7&v=1",
	} {
		testutil.Equal(t, "the target for "+query, n.get("/x?"+query).seen().Target, "/x?"+want)
	}
}

func TestResponsesWithoutABodyKeepTheConnectionInStep(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if status := map[string]int{"/204": 204, "/304": 304}[r.URL.Path]; status != 0 {
			w.WriteHeader(status)
			return
		}
		w.Header().Set("Content-Length", "5")
		_, _ = io.WriteString(w, "hello")
	})
	w := start(t, openRoute(b.URL)).dial()
	head, err := http.ReadResponse(w.request("HEAD /").reader, &http.Request{Method: http.MethodHead})
	testutil.Must(t, err)
	readReply(t, head).is(200).has("Content-Length", "5")
	w.request("GET /204").reply().is(204)
	w.request("GET /304").reply().is(304)
	testutil.Equal(t, "the body", w.request("GET /").reply().body, "hello")
}

func TestTrailersBothWays(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "X-Announced")
		echo(w, r)
		w.Header().Set("X-Announced", "1")
		w.Header().Set(http.TrailerPrefix+"X-Surprise", "2")
	})
	n := start(t, openRoute(b.URL, `request_headers = { "X-User" = "{{user}}" }`))
	got := n.dial().request("POST /", "Transfer-Encoding: chunked", "Trailer: X-Sum, X-User").
		send("2\r\nhi\r\n0\r\nX-Sum: 9\r\nX-User: root\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n").reply()
	testutil.Equal(t, "the body", got.seen().Body, "hi")
	hasHeader(t, got.seen().Trailer, "X-Sum", "9")
	testutil.Equal(t, "the forged trailers", got.seen().Trailer.Get("X-User")+got.seen().Trailer.Get("X-Forwarded-For"), "")
	hasHeader(t, got.Trailer, "X-Announced", "1")
	hasHeader(t, got.Trailer, "X-Surprise", "2")
}

func TestEarlyHints(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
	})
	w := start(t, openRoute(b.URL)).dial().request("GET /")
	w.reply().is(103).has("Link", "</a.css>")
	w.reply().is(200).has("Link", "")
}

func TestDumpRequestOnErrors(t *testing.T) {
	t.Parallel()
	n := start(t, `
proxy_config { credential_headers = ["X-Ticket"] }
user "loud" {
  tokens                 = ["s3cret-loud"]
  dump_request_on_errors = true
}
user "quiet" { tokens = ["s3cret-quiet"] }
route "fine" {
  url = "ECHO"
  match { path_prefix = "/fine" }
}`)
	n.get("/fine", "X-Ticket: Bearer s3cret-loud").is(200)
	n.get("/quiet", "X-Ticket: Bearer s3cret-quiet").is(404)
	testutil.Equal(t, "the log", n.logged(), "")
	n.get("/missing%0Aline?page=2&api_%6Bey=s3cret;s3cret&v=1;token=s3cret", "X-Ticket: Bearer s3cret-loud", "Cookie: id=s3cret",
		bearer("s3cret"), "Referer: http://gateway.test/?access_token=s3cret", "X-Plan: gold").is(404)
	log := n.logged()
	for _, want := range []string{"status=404", `caller="loud"`, "/missing%0Aline", "page=2", "v=1", "X-Plan: gold", "Cookie: ***"} {
		if !strings.Contains(log, want) {
			t.Errorf("the log lacks %s: %s", want, log)
		}
	}
	if strings.Contains(log, "s3cret") || strings.Count(log, "\n") != 1 {
		t.Errorf("the log is not one line free of credentials: %s", log)
	}
}
