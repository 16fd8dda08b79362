package api_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// tenants holds the namespace "acme", and what is set around it. Each name or value
// that a token of acme must never learn holds the word "outsider".
const tenants = `{"objects":{
	"namespace": [{"name":"acme"}, {"name":"acme/ops"}, {"name":"acmes-outsider"}, {"name":"globex","custom_metadata":{"a":"outsider"}}],
	"backend": [{"name":"outsider","urls":["http://127.0.0.1:1"]}],
	"auth/jwt": [{"name":"outsider-jwt","namespace":"acme","algorithms":["HS256"],"secret":"a secret that is long enough for HS256"}],
	"list": [{"name":"staff","entries":["listed","outsider"]}],
	"rule": [{"name":"outsider-rule","when":"path == '/admin' && user != 'boss'","action":"deny","message":"outsider"}],
	"route": [{"name":"outsider-private","namespace":"acmes-outsider","match":{"path_prefix":"/private"},"backend":"outsider","auth":{"users":["guest"]}}],
	"user": [
		{"name":"alice","namespace":"acme","roles":["free"]},
		{"name":"fixed","namespace":"acme","roles":["slow","free"],"max_concurrent_requests":5,
			"routes":[{"name":"outsider-own","match":{"path_prefix":"/own"},"backend":"outsider"}],"request_headers":{"X-Key":"outsider","X-Org":"outsider"}},
		{"name":"taken","namespace":"globex","description":"outsider"},
		{"name":"someone-outsider","namespace":"globex","username":"login","passwordless":true,"tokens":["known-token"]}
	],
	"quota/rate-limit": [
		{"name":"cap","path":"acme/","rate":2,"interval":"1000h","group_by":"namespace","consistency":"strict"},
		{"name":"ops","path":"acme/ops/","rate":1,"interval":"1000h","group_by":"none","consistency":"strict"},
		{"name":"outsider-everyone","rate":100000,"group_by":"entity_then_ip"},
		{"name":"outsider-gold","role":"gold","rate":100000},
		{"name":"outsider-vip","user":"vip","rate":100000},
		{"name":"taken","path":"globex/","rate":100000,"description":"outsider"}
	],
	"quota_override": [{"quota":"taken","key":"192.0.2.1","rate":5,"description":"outsider"}],
	"quota/concurrency": [{"name":"cap","path":"acme/","max_concurrent":50}],
	"quota/lease-count": [{"name":"cap","path":"acme/","max_leases":3}],
	"quota_config": [{"absolute_rate_limit_exempt_paths":["acme/public/*"]}]
}}`

func startTenants(t *testing.T) admin {
	t.Parallel()
	root := startProxying(t)
	root.put("sys/apply", tenants).is(200)
	return root
}

// scoped returns a caller with a child of a's token that is confined to namespace, and may assign the role "free".
func (a admin) scoped(policy, namespace string) admin {
	a.Helper()
	body := fmt.Sprintf(`{"policy":%q,"namespace":%q,"allowed_roles":["free"]}`, policy, namespace)
	return a.as(a.put("auth/token/create", body).is(200).field("auth.client_token"))
}

func TestAScopedTokenRunsItsNamespace(t *testing.T) {
	root := startTenants(t)
	acme := root.scoped("user-admin", "acme")
	acme.get("auth/token/lookup-self").is(200, `"policy":"user-admin"`, `"namespace":"acme"`, `"allowed_roles":["free"]`)
	root.get("auth/token/lookup-self").is(200, `"policy":"root"`, `"namespace":""`, `"allowed_roles":null`)

	acme.put("sys/namespaces/acme/eng", "").is(200, `"delegated_to":"acme"`)
	acme.in("acme").put("sys/namespaces/web", "").is(200, `"path":"acme/web/"`)
	acme.list("sys/namespaces").is(200, `"keys":["acme/eng/","acme/ops/","acme/web/"]`)
	acme.put("sys/users/bob", `{"roles":["free"],"tokens":["bobs"]}`).is(204)
	acme.get("sys/users/bob").is(200, `"namespace":"acme"`)
	acme.patch("sys/users/bob", `{"namespace":"acme/eng"}`).is(204)
	acme.list("sys/users").is(200, `"keys":["alice","bob","fixed"]`)
	acme.put("sys/keys", `{"user":"bob"}`).is(200)

	acme.put("sys/quotas/rate-limit/own", `{"path":"acme/eng/","rate":1,"interval":"1000h","group_by":"none"}`).is(204)
	own := acme.get("sys/quotas/rate-limit/own").is(200, `"stack":true`, `"delegated_to":"acme"`)
	acme.put("sys/quotas/rate-limit/own", own.field("data")).is(204)
	for _, want := range []int{200, 429} {
		testutil.Equal(t, "the status under the tenant's own quota", root.proxied("/", "bobs"), want)
	}
	acme.put("sys/quotas/rate-limit/own/reset", "").is(204)
	for _, want := range []int{200, 429} {
		testutil.Equal(t, "the status after a reset", root.proxied("/", "bobs"), want)
	}
	acme.get("sys/quotas/rate-limit/cap/usage").is(200, `"key":"acme","limit":2,"remaining":0`).lacks("acme/eng")
	acme.put("sys/quotas/explain", `{"path":"/","user":"bob"}`).is(200, `"name":"own"`, `"name":"cap"`).lacks("outsider")

	testutil.Equal(t, "the status of another tenant", root.proxied("/", "known-token"), 200)
	testutil.Eventually(t, "both are counted", func() bool {
		busiest := root.get("sys/top").is(200).body
		return strings.Contains(busiest, "outsider") && strings.Contains(busiest, `"bob"`)
	})
	acme.get("sys/top").is(200, `"name":"bob"`).lacks("outsider", `"n1"`)
	acme.get("sys/top?by=route").is(403, "only users and namespaces")

	exported := root.get("sys/export").is(200).field("data.hcl")
	testutil.Equal(t, "the marks in the export", strings.Count(exported, "delegated_to"), 3)
	root.get("sys/history?name=own").is(200, acme.get("auth/token/lookup-self").field("data.accessor"))
	root.put("sys/namespaces/acme/web", "").is(200, "dropped delegated_to")
	root.put("sys/quotas/rate-limit/late", `{"path":"acme/eng/","rate":1}`).is(200, "which a scoped token has made")
}

func TestAScopeOutsideTheTokensIsRefusedWithItsCause(t *testing.T) {
	root := startTenants(t)
	acme := root.scoped("root", "acme")
	const outside = `outside this token's namespace \"acme\"`
	before := root.version()
	for _, namespace := range []string{"globex", "missing", "acmes"} {
		acme.in(namespace).list("sys/users").is(403, outside)
		acme.list(namespace+"/sys/users").is(403, outside)
		acme.put("sys/namespaces/"+namespace, "").is(403, outside)
		acme.delete("sys/namespaces/"+namespace).is(403, outside)
		acme.put("sys/users/new", `{"namespace":"`+namespace+`"}`).is(403, outside)
		acme.patch("sys/users/alice?dry_run=true", `{"namespace":"`+namespace+`"}`).is(403, outside)
		acme.put("sys/quotas/rate-limit/new", `{"rate":1,"path":"`+namespace+`/"}`).is(403, outside)
		acme.put("auth/token/create", `{"namespace":"`+namespace+`"}`).is(403, outside)
	}
	for _, c := range []struct {
		call, body string
		status     int
		cause      string
	}{
		{"PUT sys/users/new", `{"namespace":""}`, 403, outside},
		{"PUT sys/quotas/rate-limit/new", `{"rate":1,"path":"*"}`, 403, outside},
		{"PUT sys/quotas/rate-limit/new", `{"rate":1,"path":"","direct":true}`, 403, outside},
		{"PUT auth/token/create", `{"namespace":"/"}`, 403, outside},
		{"PUT auth/token/create", `{"allowed_roles":["gold"]}`, 403, "not among this token's allowed_roles"},
		{"PUT sys/users/new", `{"roles":["gold"]}`, 403, "not among this token's allowed_roles"},
		{"PATCH sys/users/fixed", `{"roles":["free"]}`, 403, "must still start with"},
		{"PATCH sys/users/fixed", `{"roles":["free","slow"]}`, 403, "must still start with"},
		{"PUT sys/keys", `{"user":"fixed","roles":["free"]}`, 403, "must still start with"},
		{"PATCH sys/users/fixed", `{"max_concurrent_requests":6}`, 403, "can only lower"},
		{"PUT sys/users/new", `{"routes":[{"name":"r","url":"http://127.0.0.1:1"}]}`, 403, "routes: this token may not"},
		{"PUT sys/users/new", `{"mtls":{"common_name":"a"}}`, 403, "mtls: this token may not"},
		{"PUT sys/users/new", `{"username":"login","passwordless":true}`, 403, "username: this name is in use"},
		{"PUT sys/users/vip", "", 403, "name is in use"},
		{"PUT sys/users/guest", "", 403, "name is in use"},
		{"PUT sys/users/boss", "", 403, "name is in use"},
		{"PUT sys/users/listed", "", 403, "name is in use"},
		{"PUT sys/users/taken", "", 400, "exists outside"},
		{"PUT sys/users/new", `{"tokens":["known-token"]}`, 400, "already belongs to"},
		{"PUT sys/users/new", `{"namespace":"acme/s-outside"}`, 400, "does not exist"},
		{"PUT sys/quotas/rate-limit/cap", `{"rate":9}`, 403, "is set from above"},
		{"DELETE sys/quotas/rate-limit/cap", "", 403, "is set from above"},
		{"PUT sys/quotas/rate-limit/cap/reset", "", 403, "is set from above"},
		{"PUT sys/quotas/rate-limit/cap/block", `{"key":"acme","for":"1ms"}`, 403, "is set from above"},
		{"DELETE sys/namespaces/acme/ops", "", 403, "is set from above"},
		{"DELETE sys/namespaces/acme", "", 403, "own namespace"},
		{"PUT sys/quotas/rate-limit/new", `{"rate":1,"when":"user in lists.staff"}`, 403, "cannot use lists"},
		{"PUT sys/quotas/explain", `{"path":"/","user":"someone-outside"}`, 400, "there is no user"},
		{"GET sys/metrics", "", 403, "scoped to the namespace"},
		{"GET sys/export", "", 403, "scoped to the namespace"},
		{"GET sys/history", "", 403, "scoped to the namespace"},
		{"GET sys/audit-keys", "", 403, "scoped to the namespace"},
		{"PUT sys/routes/new", `{"url":"http://127.0.0.1:1"}`, 403, "scoped to the namespace"},
	} {
		method, path, _ := strings.Cut(c.call, " ")
		acme.call(method, path, c.body).is(c.status, c.cause).lacks("outsider")
	}
	root.put("auth/token/create", `{"namespace":""}`).is(400, "cannot be empty")
	root.put("auth/token/create", `{"namespace":"missing"}`).is(400, "does not exist")
	root.put("auth/token/create", `{"allowed_roles":["free"]}`).is(400, "can do everything")
	root.put("auth/token/create", `{"policy":"user-admin","allowed_roles":[]}`).is(400, "only with a namespace")
	testutil.Equal(t, "the policy's version", root.version(), before)
}

func TestLimitsFromAboveCoverATenantsNamespaces(t *testing.T) {
	root := startTenants(t)
	acme := root.scoped("root", "acme")
	for _, name := range []string{"eng", "eng/deep", "public"} {
		acme.put("sys/namespaces/acme/"+name, "").is(200)
		user := strings.ReplaceAll(name, "/", "-")
		acme.put("sys/users/"+user, `{"namespace":"acme/`+name+`","tokens":["`+user+`"]}`).is(204)
	}
	acme.put("sys/quotas/rate-limit/loose", `{"user":"eng","rate":1000}`).is(204)
	for _, step := range []struct {
		user string
		want int
	}{{"eng", 200}, {"eng-deep", 200}, {"eng", 429}, {"eng-deep", 429}, {"public", 429}} {
		testutil.Equal(t, "the status for "+step.user, root.proxied("/a", step.user), step.want)
	}
	root.put("sys/quotas/rate-limit/cap", `{"when":"namespace == 'acme'","rate":1,"interval":"1000h","group_by":"none"}`).is(204)
	root.delete("sys/quotas/rate-limit/outsider-everyone").is(204)
	for _, want := range []int{200, 429} {
		testutil.Equal(t, "the status under a condition on the namespace", root.proxied("/a", "eng"), want)
	}

	acme.put("sys/quotas/lease-count/loose", `{"user":"eng","max_leases":1000}`).is(204)
	acme.put("sys/quotas/lease-count/tight", `{"user":"public","max_leases":1}`).is(204)
	for _, step := range []struct {
		user string
		want int
	}{{"public", 200}, {"public", 429}, {"eng", 200}, {"eng", 200}, {"eng", 429}} {
		acme.put("sys/keys", `{"user":"`+step.user+`"}`).is(step.want)
	}

	// What acme sets is from above to a token further down.
	acme.put("sys/quotas/concurrency/team", `{"path":"acme/eng/","max_concurrent":1}`).is(204)
	eng := acme.scoped("root", "acme/eng")
	eng.delete("sys/quotas/concurrency/team").is(403, "is set from above")
	eng.put("sys/namespaces/acme/eng/new", "").is(200)
	eng.patch("sys/users/eng", `{"namespace":"acme/eng/new"}`).is(204)
	eng.put("sys/quotas/explain", `{"path":"/a","user":"eng"}`).is(200, `"name":"team"`).lacks(`"cap"`)
}

func TestUserAdminLeavesRoutesAlone(t *testing.T) {
	root := startTenants(t)
	support := root.mint("user-admin")
	for _, caller := range []admin{support, root.scoped("user-admin", "acme")} {
		caller.put("sys/users/fixed", caller.get("sys/users/fixed").is(200).field("data")).is(204)
		caller.put("sys/users/fixed", `{"namespace":"acme","roles":["slow"],"max_concurrent_requests":5}`).is(204)
		caller.put("sys/users/fixed/tokens/t", `{"value":"v"}`).is(204)
		caller.patch("sys/users/fixed", `{"routes":[{"name":"r","url":"http://127.0.0.1:1"}]}`).is(403)
		caller.patch("sys/users/fixed", `{"request_headers":{"X-Org":"mine"}}`).is(403)
		root.get("sys/users/fixed").is(200, "outsider-own", `"X-Org":"outsider"`)
	}
	support.patch("sys/users/fixed", `{"routes":null}`).is(403, "routes: this token may not")
	support.put("sys/users/new", `{"namespace":"globex","roles":["gold"]}`).is(204)
	support.put("sys/quotas/rate-limit/new", `{"rate":1}`).is(403)

	narrow := root.as(root.put("auth/token/create", `{"policy":"user-admin","allowed_roles":["free"]}`).is(200).field("auth.client_token"))
	narrow.put("sys/users/other", `{"roles":["gold"]}`).is(403, "allowed_roles")
	narrow.mint("user-admin").put("sys/users/other", `{"roles":["gold"]}`).is(403, "allowed_roles")
}

func TestWhatEndsWithATenant(t *testing.T) {
	root := startTenants(t)
	acme := root.scoped("root", "acme")
	acme.put("sys/users/ci", "").is(204)
	key := acme.put("sys/keys", `{"user":"ci"}`).is(200).field("data.key")
	testutil.Equal(t, "the tenant's key", root.proxied("/", key), 200)
	root.put("sys/users/ci", `{"roles":["gold"]}`).is(204)
	testutil.Equal(t, "that key once root has written a user of the same name", root.proxied("/", key), 401)

	acme.put("sys/namespaces/acme/eng", "").is(200)
	eng := root.scoped("root", "acme/eng")
	accessor := `{"accessor":"` + eng.get("auth/token/lookup-self").is(200).field("data.accessor") + `"}`
	acme.put("auth/token/revoke-accessor", accessor).is(400, "invalid accessor")
	acme.put("auth/token/lookup-accessor", accessor).is(400, "invalid accessor")
	acme.delete("sys/namespaces/acme/eng").is(204)
	acme.put("sys/namespaces/acme/eng", "").is(200)
	eng.get("auth/token/lookup-self").is(403)
}

func TestATenantsQuotasAreBounded(t *testing.T) {
	root := startTenants(t)
	var quotas []string
	for i := range 99 {
		quotas = append(quotas, fmt.Sprintf(`{"name":"q%d","path":"acme/","rate":9,"delegated_to":"acme"}`, i))
	}
	root.put("sys/apply", `{"objects":{"quota/rate-limit":[`+strings.Join(quotas, ",")+`]}}`).is(200)
	acme := root.scoped("quota-admin", "acme")
	acme.put("sys/quotas/rate-limit/last", `{"rate":9}`).is(204)
	acme.put("sys/quotas/rate-limit/last", `{"rate":8}`).is(204)
	acme.scoped("quota-admin", "acme/ops").put("sys/quotas/rate-limit/more", `{"rate":9}`).is(403, "at most 100")
	testutil.Equal(t, "a request under all of them", root.proxied("/", root.put("sys/keys", `{"user":"alice"}`).is(200).field("data.key")), 200)
}

func TestATenantOverridesOnlyItsOwnQuotas(t *testing.T) {
	root := startTenants(t)
	acme := root.scoped("user-admin", "acme")
	const quotas = "sys/quotas/rate-limit/"
	root.mint("user-admin").put(quotas+"cap/overrides/acme", `{"rate":3}`).is(204)
	acme.get(quotas+"cap/overrides/acme").is(200, `"rate":3`)
	acme.put(quotas+"cap/overrides/acme", `{"unlimited":true}`).is(403, "is set from above")
	acme.delete(quotas+"cap/overrides/acme").is(403, "is set from above")
	acme.put(quotas+"taken/overrides/*", `{"unlimited":true}`).is(404, "does not exist")

	root.put(quotas+"outsider-everyone/overrides/partner", `{"unlimited":true}`).is(204)
	acme.put("sys/users/partner", "").is(403, "name is in use")
	acme.put(quotas+"own", `{"rate":1,"group_by":"entity_then_ip,route"}`).is(403, "cannot group by route")
	acme.put(quotas+"own", `{"rate":1,"period":"day","consistency":"node"}`).is(403, "consistency: a scoped token cannot choose")

	acme.put(quotas+"own", `{"rate":1,"interval":"1000h","group_by":"entity_then_ip"}`).is(204)
	acme.put(quotas+"own/overrides/alice?dry_run=true", `{"unlimited":true}`).is(200, "quota_override").lacks(`"update"`)
	acme.put(quotas+"own/overrides/alice", `{"unlimited":true}`).is(204)
	key := acme.put("sys/keys", `{"user":"alice"}`).is(200).field("data.key")
	for _, want := range []int{200, 200, 200, 429} {
		testutil.Equal(t, "the status under the override from above", root.proxied("/", key), want)
	}
	root.put(quotas+"own", `{"path":"acme/","stack":true,"rate":1,"group_by":"entity_then_ip"}`).is(400, "cannot be taken over")
	acme.delete(quotas + "own").is(204)

	root.put(quotas+"teams", `{"path":"acme/","inheritable":true,"stack":true,"rate":9,"group_by":"namespace:2"}`).is(204)
	acme.put("sys/namespaces/acme/eng", "").is(200)
	acme.patch("sys/users/alice", `{"namespace":"acme/eng"}`).is(204)
	acme.put("sys/quotas/explain", `{"path":"/","user":"alice"}`).is(200, `"name":"teams","type":"rate-limit","key":"acme"`)
}

func TestATenantsUsageNamesNoOutsider(t *testing.T) {
	root := startTenants(t)
	root.put("sys/routes/shared", `{"namespace":"acme","match":{"path_prefix":"/shared"},"url":"http://127.0.0.1:1",
		"auth":{"users":["someone-outsider","alice"]},"rules":[{"name":"ok","action":"respond","status":200}]}`).is(204)
	acme := root.scoped("user-admin", "acme")
	const own = "sys/quotas/rate-limit/own"
	acme.put(own, `{"rate":9,"period":"total","group_by":"entity_then_ip,host","consistency":"strict"}`).is(204)
	for _, token := range []string{"known-token", acme.put("sys/keys", `{"user":"alice"}`).is(200).field("data.key")} {
		testutil.Equal(t, "the status", root.proxied("/shared", token), 200)
	}
	for _, path := range []string{"/usage", "/usage?after=", "/report", "/report?format=csv"} {
		root.get(own+path).is(200, "someone-outsider")
		acme.get(own+path).is(200, "alice,", "(outside),").lacks("outsider")
	}
	acme.get("sys/quotas/rate-limit/taken/report").is(404, missing)
}
