package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// rewriteAt returns a rule for the paths that start with prefix. The rest of the path is $1.
func rewriteAt(prefix string, lines ...string) string {
	return fmt.Sprintf("rule %q {\naction = \"rewrite\"\npattern = \"^/%s(.*)\"\n%s\n}\n", strings.TrimSuffix(prefix, "-"), prefix, strings.Join(lines, "\n"))
}

func TestRulesRewriteTheQuery(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO",
		rewriteAt("replace", `query = "a=1&v={{query.v}}"`),
		rewriteAt("set", `query = "{{raw_query}}&tenant=7"`),
		rewriteAt("settwice", `query = "first=1&{{raw_query}}"`),
		rewriteAt("remove", `remove_query = ["debug"]`),
		rewriteAt("clear", `remove_query = ["*"]`),
		rewriteAt("item-", `path = "/item"`, `query = "id=$1"`),
	))
	for sent, want := range map[string]string{
		"/replace?x=1&v=a%26b%3Dc+d": "/replace?a=1&v=a%26b%3Dc+d",
		"/set":                       "/set?tenant=7",
		"/set?b=%2f&tenant=1&%74enant=2&x;tenant=3&Tenant=4&tenant[]=5&a": "/set?b=%2f&a&tenant=7",
		"/settwice?x=1":             "/settwice?first=1&x=1&tenant=7",
		"/remove?debug&a=1&debug=2": "/remove?a=1",
		"/clear?a=1":                "/clear",
		"/item-1&admin=1+%20?x":     "/item?id=1%26admin%3D1%2B+",
		"/other?a=1&&b":             "/other?a=1&&b",
	} {
		testutil.Equal(t, "the target for "+sent, n.get(sent).seen().Target, want)
	}
}

func TestARuleMaySetTheArgumentThatHeldTheCredential(t *testing.T) {
	t.Parallel()
	n := start(t, twoUsers+`auth "api_key" "keys" { sources = ["query:key"] }
`+namedRoute("api", `auth { methods = ["keys"] }`, rewriteAt("own", `query = "{{raw_query}}&key=theirs"`), rewriteAt("keep", `query = "{{raw_query}}&b=2"`)))
	testutil.Equal(t, "the target", n.get("/own?key=u1&a=1").seen().Target, "/own?a=1&key=theirs")
	testutil.Equal(t, "the target", n.get("/keep?key=u1&a=1").seen().Target, "/keep?a=1&b=2")
}

func TestOnlyTheBackendSeesARewrittenMethod(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO", rewriteAt("put", `method = "put"`, `query = "a=1"`), rewriteAt("get", `method = "GET"`))+
		slowQuota("posts", 1, `methods = ["POST"]`)+slowQuota("puts", 1, `methods = ["PUT"]`))
	seen := n.post("/put", strings.NewReader("body")).seen()
	testutil.Equal(t, "the request", seen.Method+" "+seen.Target+" "+seen.Body, "PUT /put?a=1 body")
	n.post("/put", nil).is(429)
	n.expect("/put", "", 200, 200)

	found, err := n.proxy.Explain(n.view, traffic.Question{Method: "POST", Target: "/put?b"})
	testutil.Must(t, err)
	testutil.Equal(t, "the explanation", found.RewrittenBy+": "+found.RewrittenTo+" "+found.Quotas[0].Quota.Name, "put: PUT /put?a=1 posts")

	// The backend's body must not be taken for the start of the next response.
	w := n.dial().request("HEAD /get")
	head, err := http.ReadResponse(w.reader, &http.Request{Method: http.MethodHead})
	testutil.Must(t, err)
	readReply(t, head).is(200)
	testutil.Equal(t, "the next method", w.request("DELETE /get").reply().seen().Method, "GET")
}

func TestARewrittenMethodOrQueryPassesTheGuardOfItsRoute(t *testing.T) {
	t.Parallel()
	const onlyU1 = `auth { users = ["u1"] }`
	n := start(t, twoUsers+openRoute("ECHO", rewriteAt("delete", `method = "DELETE"`), rewriteAt("mode-", `query = "mode=$1"`))+
		namedRoute("deletes", match(`methods = ["DELETE"]`), onlyU1)+namedRoute("admin", match(`query = { mode = "admin" }`), onlyU1))
	for _, path := range []string{"/delete", "/mode-admin"} {
		n.expect(path, "", 401)
		n.expect(path, bearer("u2"), 403)
		n.expect(path, bearer("u1"), 200)
	}
	n.expect("/mode-plain", "", 200)
}

func TestARewrittenMethodDecidesWhetherACallIsFree(t *testing.T) {
	t.Parallel()
	n := start(t, budget("tokens", 1e4)+openRoute(newBackend(t, chatServer).URL, openAIAPI, `rule "post" {
  action = "rewrite"
  method = "POST"
}`))
	// A GET with no body is free, and a POST with none is no valid call.
	n.get(chatPath).is(http.StatusBadRequest)
}
