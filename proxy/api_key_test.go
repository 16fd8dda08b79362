package proxy

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// guarded returns a route at /name with this auth block, which tells the backend who called.
func guarded(name string, auth ...string) string {
	return fmt.Sprintf(`
route %[1]q {
  url = "ECHO"
  match { path_prefix = "/%[1]s" }
  request_headers = { "X-Caller" = "{{user}}/{{namespace}}/{{roles}}" }
  auth {
    %s
  }
}
`, name, strings.Join(auth, "\n"))
}

// from checks that the backend was told of this entity, namespace and roles.
func (r reply) from(caller string) echoed {
	r.t.Helper()
	seen := r.seen()
	hasHeader(r.t, seen.Header, "X-Caller", caller)
	return seen
}

// forgeries returns the spellings with which a client might forge a header.
func forgeries(name string) []string {
	return []string{name + ": forged", strings.ToLower(name) + ": forged", strings.ToUpper(strings.ReplaceAll(name, "-", "_")) + ": forged"}
}

func isUnforged(t *testing.T, seen echoed) {
	t.Helper()
	if text := fmt.Sprint(seen); strings.Contains(text, "forged") {
		t.Errorf("the backend saw %s", text)
	}
}

const partners = `
namespace "acme" {}
user "ann" { tokens = ["a"] }
auth "api_key" "partners" {
  sources       = ["header:X-Partner", "query:k", "cookie:k"]
  client_header = "X-Client-Id"
  credential "ann" {
    key       = "k1"
    namespace = "acme"
    roles     = ["gold"]
  }
  credential "ann" { key = "k+2/=" }
  credential "gone" {
    key        = "k3"
    expires_at = "2020-01-01T00:00:00Z"
  }
}
`

func TestAPIKeySources(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("a", `methods = ["partners"]`))
	for _, c := range []struct {
		query, wantQuery, wantCookie string
		headers                      []string
	}{
		{"?k=k1&p=2", "?p=2", "", nil},
		{"?v=1;2&%6b=k%31&k=other&z=%2f", "?v=1;2&z=%2f", "", nil},
		{"?k=k1", "", "", []string{"X-Partner:"}},
		{"", "", "a=1; b=2", []string{"Cookie: a=1; k=k1; b=2"}},
		{"", "", "kk=1 | b=2", []string{`Cookie: k="k1"; kk=1`, "Cookie: b=2; k=other"}},
		{"", "", "", []string{"X-Partner: Bearer k1"}},
		{"?k=other", "", "", []string{"X-Partner: k1", "X-Partner: other", "Cookie: k=other"}},
	} {
		seen := n.get("/a"+c.query, c.headers...).from("partners:ann/acme/gold")
		testutil.Equal(t, "the target", seen.Target, "/a"+c.wantQuery)
		hasHeader(t, seen.Header, "Cookie", c.wantCookie)
		hasHeader(t, seen.Header, "X-Partner", "")
		hasHeader(t, seen.Header, "X-Client-Id", "ann")
	}
	n.get("/a?k=k+2%2F=").from("partners:ann//")
	for query, headers := range map[string][]string{
		"":              nil,
		"?k=k3":         nil,
		"?k=a":          nil,
		"?K=k1":         nil,
		"?k=wrong&k=k1": nil,
		"?k=k1":         {"X-Partner: wrong"},
		"?repeated":     {"X-Partner: wrong", "X-Partner: k1"},
		"?bearer":       {bearer("k1")},
		"?user":         {bearer("a")},
	} {
		n.get("/a"+query, headers...).is(401).has("WWW-Authenticate", `ApiKey realm="Restricted"`)
	}
}

func TestProviderWithNoKeysTakesUsersTokens(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("a", `methods = ["own"]`)+guarded("b")+`
auth "api_key" "own" { sources = ["query:t"] }
route "kept" {
  url                 = "ECHO"
  forward_credentials = true
  auth { methods = ["own"] }
}`)
	now := time.Now()
	issued := &policy.Key{LeaseID: "live", User: "ann", Hash: policy.HashToken("issued")}
	issued.ExpiresAt.Time = now.Add(time.Hour)
	expired := &policy.Key{LeaseID: "old", User: "ann", Hash: policy.HashToken("expired")}
	expired.ExpiresAt.Time = now.Add(-time.Second)
	n.apply(policy.Put(issued), policy.Put(expired))
	for token, status := range map[string]int{"a": 200, "issued": 200, "expired": 401, "k1": 401} {
		n.get("/a?t=" + token).is(status)
		n.get("/b", bearer(token)).is(status)
		n.get("/b", "X-Api-Key: Bearer "+token, "X-Api-Key: a").is(status)
	}
	n.get("/a?t=issued").from("ann//")
	testutil.Equal(t, "the target", n.get("/kept?t=a").seen().Target, "/kept?t=a")
}

func TestProvidersCallerCannotPassForAUser(t *testing.T) {
	t.Parallel()
	const both = `methods = ["basic", "bearer", "partners"]`
	n := start(t, partners+guarded("user", both, `users = ["ann"]`)+guarded("client", both, `users = ["partners:ann"]`)+guarded("any", both))
	n.expect("/user", "X-Partner: k1", 403)
	n.expect("/user", bearer("a"), 200)
	n.expect("/client", "X-Partner: k1", 200)
	n.expect("/client", bearer("a"), 403)
	n.get("/any").has("WWW-Authenticate", `Basic realm="Restricted" | ApiKey realm="Restricted"`)
	testutil.Equal(t, "the target", n.get("/any?k=k1", bearer("a")).from("ann//").Target, "/any")
	n.write(slowQuota("q", 1, `group_by = "entity_then_ip"`))
	n.expect("/any", bearer("a"), 200, 429)
	n.expect("/any", "X-Partner: k1", 200, 429)

	explained, err := n.proxy.Explain(n.view, traffic.Question{Target: "/client?k=wrong", User: "partners:ann"})
	testutil.Must(t, err)
	testutil.Equal(t, "the status that Explain foresees", explained.Status, 0)
}

func TestClientHeaderCannotBeForged(t *testing.T) {
	t.Parallel()
	const optional = "required = false\nmethods = [\"partners\"]"
	n := start(t, partners+guarded("a", optional)+guarded("lenient", optional, "ignore_invalid_credentials = true")+openRoute("ECHO"))
	for _, target := range []string{"/a", "/a?k=k1", "/lenient?k=wrong", "/other"} {
		isUnforged(t, n.get(target, forgeries("X-Client-Id")...).seen())
	}
	hasHeader(t, n.get("/a?k=k1", "Connection: X-Client-Id").seen().Header, "X-Client-Id", "ann")
	n.get("/a?k=wrong").is(401)

	request, err := http.NewRequest(http.MethodPost, "http://"+n.address+"/a", io.MultiReader(strings.NewReader("body")))
	testutil.Must(t, err)
	request.Trailer = http.Header{"X-Client-Id": {"forged"}, "X_client_id": {"forged"}}
	response, err := n.client.Do(request)
	testutil.Must(t, err)
	isUnforged(t, readReply(t, response).seen())
}

func TestWrongKeysAreCountedAndNeverLogged(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("a", `methods = ["partners"]`)+slowQuota("q", 2, `count = "auth_failures"`)+`
proxy_config { dump_request_on_errors = true }`+slowQuota("by-key", 100, `group_by = "header:X-Partner"`, "stack = true"))
	n.expect("/a?k=k1", "", 200, 200, 200)
	n.expect("/a", "", 401, 401, 401)
	n.expect("/a/guess?k=s3cret", "", 401)
	n.expect("/a", "X-Partner: s3cret", 401, 429)
	n.expect("/a?k=k1", "", 429)
	testutil.Equal(t, "the credential for the audit log", n.recordOf("/a/guess").Credential, "s3cret")
	if log := n.logged(); strings.Contains(log, "s3cret") || !strings.Contains(log, "k=***") {
		t.Errorf("the log is %s", log)
	}
	testutil.Equal(t, "whether usage hides the keys", n.view.Definition(policy.Ref{Kind: policy.KindRateLimit, Name: "by-key"}).SecretKeys, true)
}

func TestPreflight(t *testing.T) {
	t.Parallel()
	n := start(t, partners+guarded("open", `methods = ["partners"]`, "allow_preflight = true")+guarded("shut"))
	origin, method := "Origin: https://app.test", "Access-Control-Request-Method: PUT"
	seen := n.do("OPTIONS /open?k=k1", origin, method, "X-Client-Id: forged").from("//")
	testutil.Equal(t, "the target", seen.Target, "/open")
	isUnforged(t, seen)
	n.do("OPTIONS /shut", origin, method).is(401)
	n.do("OPTIONS /open").is(401)
	n.do("OPTIONS /open", origin).is(401)
	n.do("OPTIONS /open", method).is(401)
	n.do("GET /open", origin, method).is(401)
	n.dial().request("OPTIONS /open", origin, method, "Content-Length: 1").send("x").reply().is(401)
}
