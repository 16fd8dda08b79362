package proxy

import (
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// newConnectionLoginBackend remembers each connection's user. NTLM takes two steps on one connection, and Negotiate one.
func newConnectionLoginBackend(t *testing.T) *backend {
	var users, challenged sync.Map
	return newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if token == "hello" {
			challenged.Store(r.RemoteAddr, true)
			w.Header().Set("Www-Authenticate", "NTLM challenge")
			http.Error(w, "go on", http.StatusUnauthorized)
			return
		}
		if _, began := challenged.Load(r.RemoteAddr); strings.EqualFold(scheme, "Negotiate") || (scheme == "NTLM" && began) {
			users.Store(r.RemoteAddr, token)
		}
		if user, known := users.Load(r.RemoteAddr); known {
			_, _ = fmt.Fprint(w, user)
			return
		}
		w.Header().Set("Www-Authenticate", "NTLM")
		w.WriteHeader(http.StatusUnauthorized)
	})
}

func TestConnectionThatIsLoggedInIsNeverShared(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"http1", "http2"} {
		urls := []string{newConnectionLoginBackend(t).URL, newConnectionLoginBackend(t).URL}
		n := start(t, strings.Replace(openBackend(urls, `balance = "round_robin"`, fmt.Sprintf("protocol = %q", protocol)),
			"auth { required = false }", "forward_credentials = true\nauth {\nrequired = false\nignore_invalid_credentials = true\n}", 1))
		testutil.Equal(t, "the user", n.get("/", "Authorization: nEgotiate ann").is(200).body, "ann")
		n.expect("/", "", 401, 401)

		bob := n.dial()
		bob.request("GET /", "Authorization: NTLM hello").reply().is(401)
		n.expect("/", "Authorization: NTLM eve", 401, 401)
		testutil.Equal(t, "the user after a handshake", bob.request("GET /", "Authorization: NTLM bob").reply().is(200).body, "bob")
		n.expect("/", "", 401, 401)
		n.expect("/", "Authorization: NTLM eve", 401, 401)
	}
}

func TestAmbiguousRequestIsItsConnectionsLast(t *testing.T) {
	t.Parallel()
	const chunks = "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"
	const next = "GET /next HTTP/1.1\r\nHost: a\r\n\r\n"
	n := start(t, openRoute("ECHO")+namedRoute("private", match(`path_prefix = "/private"`)))
	for _, request := range []string{
		"POST / HTTP/1.1\r\nHost: a\r\ncontent-length: 4\r\n" + chunks,
		"POST /private HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n" + chunks,
		"OPTIONS * HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n" + chunks,
		"POST / HTTP/1.0\r\nHost: a\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n",
		"POST / HTTP/1.0\r\nHost: a\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\nContent-Length: 0\r\n\r\n",
	} {
		// An ordinary chunked request keeps the connection.
		w := n.dial().send("POST / HTTP/1.1\r\nHost: a\r\n" + chunks)
		testutil.Equal(t, "closing after chunks alone", w.reply().is(200).Close, false)
		w.send(request + next).reply()
		if _, err := w.reader.ReadByte(); err != io.EOF {
			t.Errorf("after %q the connection gave %v, want its end", request, err)
		}
	}
	n.do("OPTIONS *").is(200)
}

func TestTwoBackendsMayShareAStickyCookie(t *testing.T) {
	t.Parallel()
	var config strings.Builder
	for _, name := range []string{"a", "b"} {
		whoAmI := func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Host) }
		fmt.Fprintf(&config, `
backend %[1]q {
  urls    = [%[2]q, %[3]q]
  balance = "round_robin"
  sticky_cookie { name = "server" }
}
route %[1]q {
  backend = %[1]q
  match { path_prefix = "/%[1]s" }
  auth { required = false }
}`, name, newBackend(t, whoAmI).URL, newBackend(t, whoAmI).URL)
	}
	n := start(t, config.String())
	n.client.Jar, _ = cookiejar.New(nil)
	visit := func() string { return n.post("/a", nil).is(200).body + " " + n.post("/b", nil).is(200).body }
	first := visit()
	for range 3 {
		testutil.Equal(t, "the servers", visit(), first)
	}
}
