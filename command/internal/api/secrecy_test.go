package api_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

var objectsWithSecrets = map[string]string{
	"sys/routes/url":          `{"url":"http://u:s3cret1@127.0.0.1:1/?page=2&api_key=s3cret2"}`,
	"sys/routes/match":        `{"url":"http://127.0.0.1:1","match":{"headers":{"X-Api-Key":["s3cret3","~s3cret4.*"],"X-Beta":"on"},"any_query":{"token":"s3cret5"}}}`,
	"sys/backends/api":        `{"urls":["http://127.0.0.1:1/?sig=s3cret6","http://127.0.0.1:1/b?sig=s3cret7"],"health_check":{"path":"/up?token=s3cret8"}}`,
	"sys/users/ann":           `{"routes":[{"name":"own","url":"http://127.0.0.1:1/?access%5Ftoken=s3cret9"}]}`,
	"sys/rules/gate":          `{"when":"path == '/é' && (cookies.session != \"s3cret10\" || raw_query contains 'key=s3cret11')","action":"deny"}`,
	"sys/quotas/rate-limit/q": `{"rate":1,"when":"headers.Authorization == 'Bearer s3cret12'"}`,
}

func TestSecretsInsideTextsAreMaskedAndKept(t *testing.T) {
	root := start(t)
	for path, body := range objectsWithSecrets {
		root.put(path, body).is(204)
	}
	reader := root.mint("read-only")
	reader.get("sys/routes/url").is(200, "page=2")
	reader.get("sys/routes/match").is(200, `"X-Beta":["on"]`)
	reader.get("sys/rules/gate").is(200, "path == '/é'")
	reader.list("sys/routes?detailed=true").is(200).lacks("s3cret")
	reader.get("sys/backends/api/status").is(200).lacks("s3cret")
	for path := range objectsWithSecrets {
		root.put(path, reader.get(path).is(200, "__keep__").lacks("s3cret").field("data")).is(204)
	}
	files, err := config.Parse("export.hcl", []byte(reader.get("sys/export").is(200).lacks("s3cret").field("data.hcl")))
	testutil.Must(t, err)
	for _, block := range files.Blocks {
		object, _ := json.Marshal(block.Value)
		root.put("sys/apply", fmt.Sprintf(`{"objects":{%q:[%s]}}`, block.Ref.Kind, object)).is(200, `"changes":[]`)
	}
	stored, err := json.Marshal(root.node.Cluster.View().State.FileObjects())
	testutil.Must(t, err)
	if strings.Count(string(stored), "s3cret") != 12 || strings.Contains(string(stored), "__keep__") {
		t.Errorf("writing back what was read lost a secret: %s", stored)
	}

	root.patch("sys/routes/url", `{"url":"http://u:__keep__@127.0.0.1:2/?page=2&api_key=__keep__"}`).is(400, "none is stored")
	root.put("sys/routes/new", `{"url":"http://127.0.0.1:1/?api_key=__keep__"}`).is(400, "none is stored")
	root.put("sys/apply", `{"dry_run":true,"objects":{"route":[{"name":"url","url":"http://127.0.0.1:1/?key=s3cret"}]}}`).is(200, "update").lacks("s3cret")
	// The first release exported the query in the clear.
	root.patch("sys/routes/url", `{"priority":1,"url":"http://u:__keep__@127.0.0.1:1/?page=2&api_key=s3cret2"}`).is(204)
	if got := policy.Get[*policy.Route](root.node.Cluster.View().State, "url").URL; got != "http://u:s3cret1@127.0.0.1:1/?page=2&api_key=s3cret2" {
		t.Errorf("the stored URL is %s", got)
	}
}

func TestOnlyRootWritesAQuotaThatReadsCredentials(t *testing.T) {
	root := start(t)
	root.put("sys/auth-providers/p", `{"type":"api_key","sources":["header:X-Partner","query:p"]}`).is(204)
	root.put("sys/auth-providers/e", `{"type":"external","url":"http://127.0.0.1:1","headers_to_send":["X-Ticket"]}`).is(204)
	operator := root.mint("quota-admin")
	shadow := func(when string) string { return `{"rate":1,"shadow":true,"when":` + strconv.Quote(when) + `}` }
	for _, when := range []string{
		"headers.Authorization startsWith 'Bearer k7'", "any(headers['x-api-key'], # > 'k')", "headers['Author' + 'ization'] > 'k'",
		"headers?.cookie contains 'k'", "cookies.x > 'k'", "uri contains 'k'", "len(raw_query) > 9", "query.p > 'k'", "query[path] > 'k'",
		"headers['X-Partner'] > 'k'", "headers['X-Ticket'] > 'k'", "headers.Referer contains 'k'", "claims.access_token > 'k'",
		"method == 'GET' ? (true && int(query.token) > 1) : false", "headers.Authorization in headers",
	} {
		operator.put("sys/quotas/rate-limit/spy", shadow(when)).is(403, "only a root token")
	}
	operator.put("sys/quotas/concurrency/spy", `{"max_concurrent":1,"when":"headers.Authorization > 'k'"}`).is(403)
	operator.put("sys/quotas/rate-limit/spy", `{"rate":1,"group_by":"header:X-Ticket"}`).is(403, "group_by")
	operator.put("sys/quotas/rate-limit/spy", shadow("'Authorization' in headers && headers['X-Plan'] == 'a' && query.page == '1'")).is(204)
	operator.patch("sys/quotas/rate-limit/spy", `{"when":"headers.Authorization > 'k'"}`).is(403)

	// What root wrote may stay, but sending it in the clear must not confirm a guess at it.
	const when = "headers.Authorization == 'Bearer k7'"
	root.put("sys/quotas/rate-limit/own", shadow(when)).is(204)
	operator.patch("sys/quotas/rate-limit/own", `{"rate":2}`).is(204)
	operator.put("sys/quotas/rate-limit/own", operator.get("sys/quotas/rate-limit/own").field("data")).is(204)
	operator.put("sys/quotas/rate-limit/own", shadow(when)).is(403)
	if got := policy.Get[*policy.RateLimit](root.node.Cluster.View().State, "own").When; got != when {
		t.Errorf("the stored condition is %s", got)
	}
}

func TestExplainAndListsConfirmNoGuess(t *testing.T) {
	root := start(t)
	root.put("sys/lists/keys", `{"entries":["s3cret"]}`).is(204)
	root.put("sys/lists/plain", `{"entries":["visible"]}`).is(204)
	root.put("sys/maps/upstream", `{"entries":{"ann":"s3cret"}}`).is(204)
	root.put("sys/rules/gate", `{"when":"query.key not in lists.keys && user not in lists.plain","action":"deny"}`).is(204)
	root.put("sys/rules/sign", `{"action":"set_header","headers":{"Authorization":"{{maps.upstream[user]}}"}}`).is(204)
	root.put("sys/routes/r", `{"url":"http://127.0.0.1:1","match":{"headers":{"X-Token":"s3cret"}}}`).is(204)
	operator := root.mint("quota-admin")

	for _, question := range []string{`{"path":"/?%6bey=x"}`, `{"path":"/","headers":{"x-token":"x"}}`} {
		operator.put("sys/quotas/explain", question).is(403, "only a root token")
		root.put("sys/quotas/explain", question).is(200)
	}
	operator.put("sys/quotas/explain", `{"path":"/?page=1","headers":{"Authorization":"x"}}`).is(200)
	operator.put("sys/quotas/rate-limit/spy", `{"rate":1,"when":"path in lists.keys"}`).is(403)
	operator.get("sys/lists/keys/lookup?key=x").is(403)
	operator.get("sys/maps/upstream/lookup?key=ann").is(403)
	operator.get("sys/lists/plain/lookup?key=visible").is(200, "true")
	operator.list("sys/lists?detailed=true").is(200, "visible").lacks("s3cret")
	operator.get("sys/export").is(200, "visible").lacks("s3cret")
	for _, path := range []string{"sys/lists/keys", "sys/maps/upstream"} {
		root.put(path, operator.get(path).is(200).lacks("s3cret").field("data")).is(204)
		root.get(path).is(200, "s3cret")
	}
}

func TestUsageShowsNoHashOfACredentialBelowRoot(t *testing.T) {
	root := start(t)
	const quota, value = "sys/quotas/rate-limit/q", "hunter2"
	root.put("sys/routes/r", `{"url":"http://127.0.0.1:1","auth":{"required":false}}`).is(204)
	operator := root.mint("quota-admin")
	operator.put(quota, `{"rate":5,"interval":"1h","group_by":"header:X-Session"}`).is(204)
	testutil.Must(t, root.node.Proxy.Listen([]settings.Listener{{Name: "test", Address: "127.0.0.1:0"}}))
	request, err := http.NewRequest(http.MethodGet, "http://"+root.node.Proxy.Addresses()["test"], nil)
	testutil.Must(t, err)
	request.Header.Set("X-Session", value)
	answer, err := http.DefaultClient.Do(request)
	testutil.Must(t, err)
	testutil.Must(t, answer.Body.Close())

	hash := root.get(quota+"/usage?key="+value).is(200, `"remaining":4`).field("data.keys.0.key")
	shown := operator.get(quota+"/usage").is(200, `"remaining":4`).lacks(hash).field("data.keys.0.key")
	operator.get(quota + "/usage?key=" + value).is(403)
	operator.get(quota+"/usage?key="+url.QueryEscape(hash)).is(200, `"remaining":5`)
	operator.put("sys/quotas/explain", `{"path":"/","headers":{"X-Session":"`+value+`"}}`).is(200).lacks(hash, shown)
	operator.put(quota+"/reset", `{"key":"`+shown+`"}`).is(204)
	root.get(quota+"/usage?key="+value).is(200, `"remaining":5`)
}

func TestOnlyRootSeesWhatARewriteGives(t *testing.T) {
	root := start(t)
	root.put("sys/routes/r", `{"url":"http://127.0.0.1:1","auth":{"required":false}}`).is(204)
	root.put("sys/rules/sign", `{"action":"rewrite","method":"put","query":"api_key=s3cret"}`).is(204)
	root.put("sys/quotas/explain", `{"path":"/a"}`).is(200, `"rewritten_to":"PUT /a?api_key=s3cret"`)
	operator := root.mint("quota-admin")
	operator.put("sys/quotas/explain", `{"path":"/a"}`).is(200, `"rewritten_by":"sign"`).lacks("s3cret")
	operator.get("sys/rules/sign").is(200, "api_key=").lacks("s3cret")
}
