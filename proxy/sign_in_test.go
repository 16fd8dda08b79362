package proxy

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAnAnswerIsNeverAnOutage(t *testing.T) {
	t.Parallel()
	service := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Raw") != "" {
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, strings.Trim(r.Header.Get("Raw"), "-"))
			_ = conn.Close()
			return
		}
		http.Redirect(w, r, "/login?rd="+url.QueryEscape(r.Header.Get("X-Forwarded-Uri")), http.StatusFound)
	})
	n := start(t, external("a", service.URL, `method = "GET"`, "fail_open = true"))
	n.get("/a?q").is(302)
	n.get("/a?" + strings.Repeat("&", 23_000)).is(502)
	n.get("/a", "Raw: not HTTP").is(502)
	// A server may drop a request that it finds too large. Dropping a small one is an outage.
	n.get("/a", "Raw: -", "Cookie: "+strings.Repeat("c", 20_000)).is(502)
	testutil.Equal(t, "the requests that reached the backend", n.echo.requests.Load(), 0)
	n.get("/a", "Raw: -").is(200)
	service.Close()
	n.get("/a", "Cookie: "+strings.Repeat("c", 20_000)).is(200)
}

func TestFailureStatusesAreAnOutage(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, external("open", service.URL, "fail_open = true", "failure_statuses = [503]")+
		external("closed", service.URL, "failure_statuses = [503]")+external("unlisted", service.URL, "fail_open = true"))
	n.get("/open", "Want-Status: 503").is(200)
	n.get("/open", "Want-Status: 500").is(500)
	n.get("/closed", "Want-Status: 503").is(502)
	n.get("/unlisted", "Want-Status: 503").is(503)
}

func TestHeadersToClient(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, external("a", service.URL, `headers_to_client = ["Set-Cookie"]`, `cache_ttl = "1h"`)+`
quota "rate-limit" "q" {
  rate     = 2
  interval = "1d"
}`)
	first := n.get("/a", "Want-Set-Cookie: s=1", "Want-Set-Cookie: t=1", "Want-X-Other: 1").has("Set-Cookie", "s=1 | t=1").has("X-Other", "")
	hasHeader(t, first.seen().Header, "Set-Cookie", "")
	n.get("/a", "Want-Set-Cookie: s=1", "Want-Set-Cookie: t=1", "Want-X-Other: 1").is(200).has("Set-Cookie", "")
	testutil.Equal(t, "the calls, with the cache", service.requests.Load(), 1)
	n.get("/a", "Want-Set-Cookie: s=2").is(429).has("Set-Cookie", "s=2")
}

func TestABrowserIsSentToSignIn(t *testing.T) {
	t.Parallel()
	service := newScriptedAuthService(t)
	n := start(t, external("near", service.URL, `sign_in_url = "/oauth2/start"`)+external("far", service.URL, `sign_in_url = "https://id.test/in?app=wiki"`))
	const page, unknown = "Accept: text/html,*/*", "Want-Status: 401"
	n.get("/near/a%20b?x=1&y", page, unknown, "Want-Set-Cookie: s=").is(302).has("Location", "/oauth2/start?rd=%2Fnear%2Fa%2520b%3Fx%3D1%26y").has("Set-Cookie", "s=")
	n.get("/far", page, unknown).is(302).has("Location", "https://id.test/in?app=wiki&rd=http%3A%2F%2Fgateway.test%2Ffar")
	n.get("/near", "Accept: application/json", unknown).is(401)
	n.do("POST /near", page, unknown).is(401)
	n.get("/near", page, "Want-Status: 403").is(403)
}
