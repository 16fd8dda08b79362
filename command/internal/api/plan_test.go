package api_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// policyWithSecrets has a secret in each sort of place. Each starts with the text of "$".
const policyWithSecrets = `{
	"user": [
		{"name":"ann","username":"shared","password":"$1","tokens":["$2","$3"],"header_values":["$4"],"named_tokens":[{"name":"n","value":"$5"}]},
		{"name":"bob","username":"shared","password":"$6","named_tokens":[{"name":"n","sha256":"#"}]}],
	"backend": [{"name":"b","urls":["http://u:$7@127.0.0.1:1/?api_key=$8"]}],
	"auth/jwt": [{"name":"j","algorithms":["HS256"],"secret":"$9 is long enough for HS256, surely"}],
	"auth/api_key": [{"name":"k","sources":["header:X-Partner"],"credentials":[{"client":"c","key":"$10"}]}],
	"route": [{"name":"r","backend":"b","match":{"headers":{"X-Partner":"$11"}},"request_headers":{"Authorization":"$12"}}],
	"list": [{"name":"keys","keep_entries":true,"entries":["$13"]}],
	"map": [{"name":"upstream","entries":{"ann":"$14"}}],
	"rule": [
		{"name":"gate","when":"query.key in lists.keys","action":"deny"},
		{"name":"sign","action":"set_header","headers":{"Authorization":"Bearer {{maps.upstream[user]}}"}}],
	"quota/rate-limit": [
		{"name":"q1","rate":1,"when":"headers.Authorization == '$15'"},
		{"name":"q2","rate":1,"when":"headers.Authorization == '$16'"}]
}`

func withSecrets(objects, prefix string) string {
	return strings.NewReplacer("$", prefix, "#", string(policy.HashToken(prefix))).Replace(objects)
}

func TestAPlanBelowRootIsTheSameWhateverTheSecrets(t *testing.T) {
	root := start(t)
	store := func(prefix string) {
		root.put("sys/apply", `{"objects":`+withSecrets(policyWithSecrets, prefix)+`}`).is(200)
	}
	reader := root.mint("read-only")
	plan := func(body, prefix string) string {
		r := reader.put("sys/apply?dry_run=true", withSecrets(body, prefix)).lacks("s3cret", string(policy.HashToken(prefix)))
		if r.status != 200 {
			return fmt.Sprint(r.status, r.body)
		}
		return r.is(200, `"secrets_discarded":true`, "were discarded").field("data.changes") + r.field("warnings")
	}
	whole := `{"objects":` + policyWithSecrets + `}`
	if got := plan(whole, "s3cret-a"); !strings.Contains(got, "create") {
		t.Errorf("the first plan is %s", got)
	}
	bodies := map[string]string{
		whole: "[][",
		strings.Replace(whole, `"rate":1`, `"rate":2`, 1):                                                                                                   "rate = 2",
		`{"objects":{"user":[{"name":"eve","tokens":["$2"],"header_values":["$4"],"named_tokens":[{"name":"n","sha256":"#"}]}]}}`:                           "create",
		`{"objects":{"user":[{"name":"eve","username":"shared","password":"$1"}]}}`:                                                                         "create",
		`{"objects":{"user":[{"name":"ann","tokens":["__keep__"],"named_tokens":[{"name":"m","value":"$2"}]}]}}`:                                            "named tokens",
		`{"objects":{"quota/rate-limit":[{"name":"q3","rate":1,"when":"headers.Authorization == '$15'"}]}}`:                                                 "create",
		`{"objects":{"backend":[{"name":"b","urls":["http://u:__keep__@127.0.0.1:1/?api_key=$8"]}]}}`:                                                       "[][",
		`{"prune":true,"objects":{"list":[{"name":"keys","entries":["$13"]}]}}`:                                                                             "delete",
		`{"prune":true,"objects":{"route":[{"name":"r","backend":"b","match":{"headers":{"X-Partner":"$11"}},"request_headers":{"Authorization":"$12"}}]}}`: "does not exist",
	}
	answers := map[string]string{}
	for _, stored := range []string{"s3cret-a", "s3cret-b"} {
		store(stored)
		version := root.version()
		for body, want := range bodies {
			for _, guess := range []string{"s3cret-a", "s3cret-c"} {
				got := plan(body, guess)
				if first, planned := answers[body]; (planned && got != first) || !strings.Contains(got, want) {
					t.Errorf("%s\nwith %s stored and %s sent gives\n%s\nwant %q, as in\n%s", body, stored, guess, got, want, first)
				}
				answers[body] = got
			}
		}
		testutil.Equal(t, "the version after the plans", root.version(), version)
	}
	reader.put("sys/apply", withSecrets(whole, "s3cret-a")).is(403, "only a root token")
	root.put("sys/apply?dry_run=true", withSecrets(whole, "s3cret-a")).is(200, "new secret").lacks("s3cret", "were discarded")
	root.put("sys/apply", `{"no_secrets":true,"objects":{}}`).is(400, "only for a dry run")
}

func TestRacingEditsOfNamedTokensAllSucceed(t *testing.T) {
	root := start(t)
	root.put("sys/users/ann", `{"tokens":["plain"]}`).is(204)
	const count = 6
	statuses := make(chan int, count)
	for i := range count {
		go func() {
			statuses <- root.put(fmt.Sprint("sys/users/ann/tokens/t", i), fmt.Sprintf(`{"value":"s3cret%d"}`, i)).status
		}()
	}
	for range count {
		testutil.Equal(t, "the status", testutil.Receive(t, "an answer", statuses), 204)
	}
	testutil.Equal(t, "the tokens", len(policy.Get[*policy.User](root.node.Cluster.View().State, "ann").NamedTokens), count)

	read := root.get("sys/users/ann").is(200).lacks("s3cret", string(policy.HashToken("s3cret0")))
	version := root.version()
	root.put("sys/users/ann", read.field("data")).is(204)
	root.put("sys/users/ann/tokens/bad", `{"sha256":"s3cret"}`).is(400, "64 hexadecimal digits").lacks("s3cret")
	root.put("sys/users/ann/tokens/bad", `{"value":"plain"}`).is(400, "the same token")
	root.put("sys/users/ann/tokens/bad", `{"expires_at":"2999-01-01T00:00:00Z"}`).is(400, "give the token")
	root.put("sys/users/bob/tokens/t0", `{"value":"x"}`).is(404)
	root.put("sys/users/bob", `{"tokens":["s3cret0"]}`).is(400, "already belongs")
	root.delete("sys/users/ann/tokens/t00").is(404, "did you mean")
	testutil.Equal(t, "the version", root.version(), version)
}
