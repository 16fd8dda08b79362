package api_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const rateLimits = "sys/quotas/rate-limit/"

func TestWireFormat(t *testing.T) {
	a := start(t)
	a.list(rateLimits).is(404, missing)
	a.get(rateLimits+"q").is(404, missing)
	written := a.put(rateLimits+"q", `{"rate":"1.5","interval":"1d","path":"/kv","name":"q","type":"rate-limit"}`).is(204)
	if written.header.Get("Content-Type") != "application/json" || written.header.Get("Cache-Control") != "no-store" {
		t.Errorf("headers: %v", written.header)
	}
	a.get(rateLimits+"q").is(200, `"lease_id":"","renewable":false,"lease_duration":0,"data":{`, `"wrap_info":null,"warnings":null,"auth":null`,
		`"rate":1.5`, `"interval":86400`, `"path":"kv/"`, `"type":"rate-limit"`, `"group_by":"ip"`, `"secondary_rate":0`, `"inheritable":false`)

	form := a.with("Content-Type", "application/x-www-form-urlencoded")
	form.call(http.MethodPost, rateLimits+"curl", `{"rate":2,"path":"a=b"}`).is(204)
	form.call(http.MethodPost, rateLimits+"form", `rate=7&methods=get&methods=put`).is(204)
	a.get(rateLimits+"form").is(200, `"rate":7`, `"methods":["GET","PUT"]`, `"inheritable":true`)
	for _, listed := range []response{a.list(rateLimits), a.list("sys/quotas/rate-limit"), a.get("sys/quotas/rate-limit?list=true"), a.get(rateLimits + "?list=1")} {
		listed.is(200, `"data":{"keys":["curl","form","q"]}`)
	}
	a.as("").with("Authorization", "bearer "+a.header.Get("X-Vault-Token")).get(rateLimits + "q").is(200)
	a.delete(rateLimits + "q").is(204)
	a.delete(rateLimits + "q").is(204)
	a.get(rateLimits+"q").is(404, missing)
}

func TestBadCallsAreExplainedAndChangeNothing(t *testing.T) {
	a := start(t)
	a.put(rateLimits+"q", `{"rate":5}`).is(204)
	before := a.node.Cluster.View().State.Version()
	for body, want := range map[string]string{
		``:                           "rate: this field is required",
		`{"rate":`:                   "failed to decode JSON input",
		`[1]`:                        "expected an object",
		`{"rate":1,"rate":2}`:        "given twice",
		`{"rate":"NaN"}`:             "is not a number",
		`{"rate":-1}`:                "cannot be negative",
		`{"rate":1,"intervall":1}`:   `did you mean \"interval\"`,
		`{"rate":1,"name":"other"}`:  "cannot be renamed",
		`{"rate":1,"type":"bogus"}`:  "type: ",
		`{"rate":1,"path":{"a":1}}`:  "path: expected a single value",
		`{"rate":1,"group_by":"no"}`: "group_by: ",
	} {
		a.put(rateLimits+"q", body).is(400, want)
	}
	a.put(rateLimits+"twin", `{"rate":1}`).is(400, `exists under the name \"q\"`)
	a.put(rateLimits+"-bad", `{"rate":1}`).is(400, "not a valid name")
	a.put(rateLimits+"q", `{"path":"`+strings.Repeat("x", 1<<20)+`"}`).is(413, "larger than")
	a.patch(rateLimits+"nothing", `{"rate":1}`).is(404, missing)
	a.patch(rateLimits+"q", `{"brust":null}`).is(400, `did you mean \"burst\"`)
	a.get(rateLimits+"?list=x").is(400, "not true or false")
	a.get(rateLimits).is(405, "unsupported operation")
	a.delete("sys/quotas/config").is(405, "unsupported operation")
	a.get("sys/nope").is(404, "unsupported path")
	a.as("wrong").get("sys/nope").is(403, `{"errors":["permission denied"]}`)
	if after := a.node.Cluster.View().State.Version(); after != before {
		t.Errorf("the policy went from version %d to %d", before, after)
	}
}

func TestPutReplacesAndPatchMerges(t *testing.T) {
	a := start(t)
	a.put(rateLimits+"q", `{"rate":10,"path":"api/","role":"r1","block_interval":30}`).is(204)
	a.patch(rateLimits+"q", `{"rate":20,"role":"r2","block_interval":null}`).is(204)
	a.get(rateLimits+"q").is(200, `"rate":20`, `"burst":20`, `"path":"api/"`, `"role":"r2"`, `"block_interval":0`)
	a.put(rateLimits+"q", `{"rate":20}`).is(204)
	a.get(rateLimits+"q").is(200, `"path":""`, `"role":""`)

	a.get("sys/quotas/config").is(200, `"sys/health"`, `"enable_rate_limit_response_headers":false`)
	a.put("sys/quotas/config", `{"enable_rate_limit_response_headers":"true"}`).is(204)
	a.get("sys/quotas/config").is(200, `"sys/health"`, `"enable_rate_limit_response_headers":true`)
	a.put("sys/quotas/config", `{"rate_limit_exempt_paths":""}`).is(204)
	a.put("sys/quotas/config", `{"enable_rate_limit_audit_logging":true}`).is(204)
	a.get("sys/quotas/config").is(200, `"rate_limit_exempt_paths":[]`, `"enable_rate_limit_response_headers":true`)
}

func TestRacingPatchesLoseNothing(t *testing.T) {
	a := start(t)
	a.put("sys/namespaces/acme", "").is(200)
	var writers sync.WaitGroup
	var want []string
	for i := range 16 {
		entry := fmt.Sprintf(`"k%d":"v"`, i)
		want = append(want, entry)
		writers.Go(func() { a.patch("sys/namespaces/acme", `{"custom_metadata":{`+entry+`}}`).is(200) })
	}
	writers.Wait()
	a.get("sys/namespaces/acme").is(200, want...)
}

func TestWhatIsReadCanBeWrittenBack(t *testing.T) {
	a := start(t)
	objects := [][2]string{
		{"namespaces/acme", `{"custom_metadata":{"a":"b"}}`},
		{"backends/api", `{"urls":["http://me:hunter2@127.0.0.1:1"]}`},
		{"users/alice", `{"namespace":"acme","password":"hunter2","tokens":["hunter2"],"routes":[{"name":"own","backend":"api"}]}`},
		{"routes/api", `{"backend":"api","match":{"path_prefix":"/api/"},"request_headers":{"Cookie":null}}`},
		{"quotas/rate-limit/q", `{"rate":3,"period":"day","group_by":"entity_then_ip"}`},
		{"quotas/concurrency/q", `{"max_concurrent":3,"queue_timeout":"500ms"}`},
		{"quotas/lease-count/q", `{"max_leases":3,"path":"acme"}`},
		{"quotas/config", `{}`},
	}
	for _, object := range objects {
		path := "sys/" + object[0]
		if written := a.put(path, object[1]); written.status >= 300 {
			written.is(204)
		}
		first := a.get(path).is(200).lacks("hunter2", "$argon2", "$2a$").field("data")
		if written := a.put(path, first); written.status >= 300 {
			written.is(204)
		}
		if second := a.get(path).field("data"); second != first {
			t.Errorf("%s read back as\n%s\nafter a write of\n%s", path, second, first)
		}
	}
	a.get("sys/export").is(200, schema.Keep).lacks("hunter2")
	a.delete("sys/backends/api").is(400, "still in use")
}

func TestPatchKeepsReplacesAndRemovesAPassword(t *testing.T) {
	a := start(t)
	stored := func() *policy.User { return policy.Get[*policy.User](a.node.Cluster.View().State, "alice") }
	a.put("sys/users/alice", `{"password":"one","tokens":["t1","t2"]}`).is(204)
	first := stored()
	a.patch("sys/users/alice", `{"roles":"gold"}`).is(204)
	if now := stored(); now.PasswordHash != first.PasswordHash || len(now.Tokens) != 2 || now.Tokens[1] != policy.HashToken("t2") {
		t.Fatalf("a patch of roles changed the credentials")
	}
	a.patch("sys/users/alice", `{"password":"two"}`).is(204)
	if hash := stored().PasswordHash; hash == first.PasswordHash || hash == "" {
		t.Fatal("the password did not change")
	}
	a.patch("sys/users/alice", `{"password":null}`).is(204)
	if stored().PasswordHash != "" {
		t.Fatal("the password was not removed")
	}
}

func TestNamespaces(t *testing.T) {
	a := start(t)
	id := a.put("sys/namespaces/foo", `{}`).is(200, `"path":"foo/"`).field("data.id")
	a.put("sys/namespaces/foo", `{"custom_metadata":{"a":"b"}}`).is(200, `"id":"`+id+`"`)
	a.in("foo/").put("sys/namespaces/child", "").is(200, `"path":"foo/child/"`)
	a.put("sys/namespaces/food", "").is(200)
	a.list("sys/namespaces").is(200, `"keys":["foo/","food/"]`, `"key_info":{"foo/":{`)
	a.in("root").list("sys/namespaces?recursive=true").is(200, `"keys":["foo/","foo/child/","food/"]`)
	a.list("foo/sys/namespaces").is(200, `"keys":["child/"]`)
	a.in("foo").list("child/sys/namespaces").is(404, missing)
	a.in("nope").list("sys/namespaces").is(404, "namespace not found")
	a.put("sys/namespaces/nope/child", "").is(400, "does not exist")
	a.put("sys/namespaces/sys", "").is(400, "reserved path")
	a.delete("sys/namespaces/foo").is(400, "still in use")

	a.put(rateLimits+"q", `{"rate":1,"path":"foo/child"}`).is(204)
	a.in("foo").delete("sys/namespaces/child").is(204)
	a.get("sys/namespaces/foo/child").is(404, missing)
	a.get(rateLimits+"q").is(404, missing)
}

func TestACallInsideANamespaceLeavesTheRootAlone(t *testing.T) {
	a := start(t)
	a.put("sys/namespaces/foo", "").is(200)
	a.put(rateLimits+"global", `{"rate":1}`).is(204)
	a.put("sys/users/top", "").is(204)
	foo := a.in("foo")

	if echoed := foo.put(rateLimits+"all", `{"rate":2}`).is(204).header.Get("X-Vault-Namespace"); echoed != "foo" {
		t.Errorf("echoed namespace: %q", echoed)
	}
	foo.put(rateLimits+"api", `{"rate":2,"path":"/api"}`).is(204)
	foo.patch(rateLimits+"api", `{"rate":3}`).is(204)
	a.get(rateLimits+"all").is(200, `"path":"foo/"`)
	foo.get(rateLimits+"api").is(200, `"path":"foo/api/"`, `"rate":3`)
	foo.patch(rateLimits+"api", `{"path":"other"}`).is(204)
	foo.get(rateLimits+"api").is(200, `"path":"foo/other/"`)
	foo.put("sys/users/bob", "").is(204)
	a.get("sys/users/bob").is(200, `"namespace":"foo"`)
	foo.list(rateLimits).is(200, `"keys":["all","api"]`)

	foo.get(rateLimits+"global").is(404, missing)
	foo.patch(rateLimits+"global", `{"rate":9}`).is(404, missing)
	foo.put(rateLimits+"global/reset", "").is(404, missing)
	foo.put(rateLimits+"global", `{"rate":9}`).is(400, "exists outside the namespace")
	foo.delete(rateLimits + "global").is(204)
	foo.put("sys/keys", `{"user":"top"}`).is(400, "does not exist")
	for _, path := range []string{"sys/quotas/config", "sys/backends/b", "sys/apply", "sys/step-down"} {
		foo.put(path, `{}`).is(400, "only available in root namespace")
	}
	a.get(rateLimits+"global").is(200, `"rate":1,`, `"path":""`)
}

func TestCheckSaysWhenNoRouteCanMatch(t *testing.T) {
	a := start(t)
	a.put("sys/namespaces/acme", "").is(200)
	a.put("sys/routes/api", `{"url":"http://127.0.0.1:1","match":{"path_prefix":"/api/v1/"}}`).is(204)
	a.put("sys/routes/shop", `{"url":"http://127.0.0.1:1","namespace":"acme","match":{"path_prefix":"/acme/shop"}}`).is(204)
	a.put("sys/users/bob", `{"routes":[{"name":"own","url":"http://127.0.0.1:1","match":{"path_prefix":"/own"}}]}`).is(204)
	for path, reached := range map[string]bool{
		"": true, "acme": true, "api": true, "ap*": true, "api/v1/x": true, "api/v1/x*": true, "acme/api/v1": true, "acme/shop/cart": true, "own/x": true,
		"apis": false, "api/v2": false, "api/v11/": false, "shop": false, "acme/shops": false, "b*": false,
	} {
		a.put(rateLimits+"q", `{"rate":1,"path":"`+path+`"}`).is(204)
		if warnings := a.get(rateLimits + "q?check=true").field("warnings"); (warnings == "null") != reached {
			t.Errorf("path %q: warnings are %s", path, warnings)
		}
	}
}

func TestApplyRefusesWhatFilesCannotHold(t *testing.T) {
	a := start(t)
	a.put("sys/users/alice", "").is(204)
	a.put("sys/apply", `{"prune":true}`).is(400, "objects: ")
	a.put("sys/apply", `{"objects":{},"prune":true,"dryrun":true}`).is(400, `did you mean \"dry_run\"`)
	a.put("sys/apply", `{"objects":{"admin_token":[{"policy":"root"}]}}`).is(400, "a kind that files can hold")
	a.put("sys/apply", `{"objects":{"user":[{"name":"b","roles":[""]}]}}`).is(400, `"object":{"kind":"user","name":"b"},"field":["roles","0"]`)
	a.put("sys/apply", `{"objects":{"user":[{"name":"b"},{"name":"b"}]}}`).is(400, "given twice")
	a.list("sys/users").is(200, `"keys":["alice"]`)
}

func TestABodyMayBeUTF16(t *testing.T) {
	a := start(t)
	body := "\xff\xfe" + strings.Join(strings.Split("{\"rate\": 7}\r\n", ""), "\x00") + "\x00"
	a.put("sys/quotas/rate-limit/q", body).is(204)
	a.get("sys/quotas/rate-limit/q").is(200, `"rate":7`)
}

func FuzzParseBody(f *testing.F) {
	for _, seed := range []string{``, `{"a":[1,{"b":null}]}`, `a=1&a=2&b=%20`, "\ufeff{}", `a=%`, `null`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if value, err := api.ParseBody(raw, "application/x-www-form-urlencoded"); err == nil && value.Kind != schema.Record {
			t.Errorf("%q gave %s", raw, value.Kind)
		}
	})
}
