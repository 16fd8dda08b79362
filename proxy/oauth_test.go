package proxy

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// countOKInParallel sends the same request many times together, and returns how many got 200.
func (n *node) countOKInParallel(target string, count int, header string) int {
	var admitted atomic.Int64
	var clients sync.WaitGroup
	for range count {
		clients.Go(func() {
			if n.get(target, header).StatusCode == http.StatusOK {
				admitted.Add(1)
			}
		})
	}
	clients.Wait()
	return int(admitted.Load())
}

// introspect is an introspection endpoint that sends the token itself as its response.
func introspect(w http.ResponseWriter, r *http.Request) {
	if id, secret, _ := r.BasicAuth(); id != "gateway" || secret != "s3cret%3A%2B" {
		w.WriteHeader(http.StatusUnauthorized)
	}
	_, _ = io.WriteString(w, r.PostFormValue("token"))
}

func oauthProvider(url string, lines ...string) string {
	return fmt.Sprintf(`
auth "oauth" "o" {
  introspection_url = %q
  client_id         = "gateway"
  client_secret     = "s3cret:+"
  timeout           = "30s"
  %s
}`, url, strings.Join(lines, "\n")) + guarded("o", `methods = ["o"]`)
}

func active(claims ...string) string {
	return bearer("{" + strings.Join(append([]string{`"active":true,"sub":"ann","aud":"api","scope":"read"`}, claims...), ",") + "}")
}

func TestIntrospection(t *testing.T) {
	t.Parallel()
	server := newBackend(t, introspect)
	n := start(t, `user "ann" { tokens = ["a"] }`+oauthProvider(server.URL, `issuer = "me"`, `audience = "api"`, `scopes = ["read"]`))
	n.get("/o", bearer("a")).is(401)
	testutil.Equal(t, "the calls with a user's token", server.requests.Load(), 0)
	hasHeader(t, n.get("/o", active(`"iss":"me"`)).from("o:ann//").Header, "Authorization", "")
	n.expect("/o", active(), 200, 200)
	testutil.Equal(t, "the calls with no cache", server.requests.Load(), 3)
	for _, claim := range []string{
		`"active":false`, `"active":"true"`, `"active":null`, `"iss":"you"`, `"aud":"web"`, `"aud":null`, `"sub":null`,
		`"token_type":"refresh_token"`, at("exp", -time.Second), at("nbf", time.Hour),
	} {
		n.get("/o", active(claim)).is(401).has("WWW-Authenticate", `Bearer realm="Restricted", error="invalid_token"`)
	}
	n.get("/o", active(`"scope":"write"`)).is(403)
	n.get("/o", bearer("<html>s3cret")).is(502)
	server.Close()
	testutil.Equal(t, "the body", n.get("/o", active()).is(502).body, `{"errors":["the authentication service did not answer"]}`+"\n")
	if log := n.logged(); strings.Contains(log, "s3cret") || !strings.Contains(log, "not a JSON object") {
		t.Errorf("the log is %s", log)
	}
}

func TestIntrospectionIsSharedCachedAndCounted(t *testing.T) {
	t.Parallel()
	const clients = 20
	release := make(chan struct{})
	server := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		<-release
		introspect(w, r)
	})
	n := start(t, oauthProvider(server.URL, `cache_ttl = "1h"`)+slowQuota("q", 2, `count = "auth_failures"`))
	admitted := make(chan int)
	go func() { admitted <- n.countOKInParallel("/o", clients, active()) }()
	testutil.Eventually(t, "every client to wait", func() bool { return n.proxy.inFlight.Load() == clients })
	close(release)
	testutil.Equal(t, "the requests admitted", <-admitted, clients)
	n.expect("/o", active(), 200)
	testutil.Equal(t, "the calls", server.requests.Swap(0), 1)

	n.expect("/o", bearer("an outage"), 502, 502, 502)
	n.expect("/o", active(`"active":false`), 401, 401, 429, 429)
	testutil.Equal(t, "the calls", server.requests.Load(), 5)
}
