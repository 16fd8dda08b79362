package api_test

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// proxiedFor sends a request as alice with one further header, and returns the status.
func (a admin) proxiedFor(tenant string) int {
	a.Helper()
	request, err := http.NewRequest(http.MethodGet, "http://"+a.node.Proxy.Addresses()["test"]+"/", nil)
	testutil.Must(a, err)
	request.Header.Set("Authorization", "Bearer alice")
	request.Header.Set("X-Tenant", tenant)
	answer, err := http.DefaultClient.Do(request)
	testutil.Must(a, err)
	testutil.Must(a, answer.Body.Close())
	return answer.StatusCode
}

func (r response) isBetween(path string, least, most float64) {
	r.Helper()
	if got, err := strconv.ParseFloat(r.field(path), 64); err != nil || got < least || got > most {
		r.Fatalf("%s: %s is not from %v to %v in %s", r.call, path, least, most, r.body)
	}
}

func TestACallersQuotasSayWhichRefusesAndForHowLong(t *testing.T) {
	t.Parallel()
	a := startProxying(t)
	a.put("sys/apply", `{"objects":{
		"namespace": [{"name":"acme"}],
		"user": [{"name":"alice","namespace":"acme","roles":["gold"],"tokens":["alice"]}, {"name":"bob","tokens":["bob"]}],
		"route": [{"name":"dear","namespace":"acme","url":"http://127.0.0.1:1","cost":2,"match":{"path_prefix":"/dear"}}],
		"quota/rate-limit": [
			{"name":"a-gold","path":"acme/","role":"gold","rate":2,"interval":"20h","group_by":"entity_then_ip","consistency":"strict"},
			{"name":"b-key","rate":9,"interval":"20h","group_by":"key","stack":true,"when":"true","consistency":"strict"},
			{"name":"c-claim","rate":9,"group_by":"claim:org","stack":true,"when":"method == 'PUT'"},
			{"name":"d-open","path":"acme/dear/","rate":9,"group_by":"ip"},
			{"name":"outranked","rate":9}
		]}}`).is(200)
	for _, want := range []int{200, 200, 429} {
		testutil.Equal(t, "the status", a.proxied("/", "alice"), want)
	}
	found := a.get("sys/quotas/caller?user=alice").is(200, `"needs":["claim:org"],"buckets":[]`).lacks("outranked")
	testutil.Equal(t, "exhausted", found.field("data.quotas.0.buckets.0.exhausted"), "true")
	// The next token comes in half the time that the bucket takes to fill.
	found.isBetween("data.quotas.0.buckets.0.retry_after", 9*3600, 10*3600)
	testutil.Equal(t, "what the user's token has left", found.field("data.quotas.1.buckets.0.remaining"), "7")
	a.get("sys/quotas/caller?user=bob").is(200, "outranked").lacks("exhausted", "a-gold")
	a.put("sys/quotas/caller", `{"user":"alice","claims":{"org":["initech"]}}`).is(200, `"key":"initech"`)
	a.get("sys/quotas/caller?address=192.0.2.1").is(200, "d-open", `"key":"192.0.2.1"`)
	a.get("sys/quotas/caller").is(400, "give a user")
	a.get("sys/quotas/caller?user=alcie").is(400, "did you mean")

	a.get("sys/quotas/explain?path=/&user=alice").is(200).lacks("usage")
	a.get("sys/quotas/explain?path=/&user=alice&usage=true").is(200).isBetween("data.quotas.0.usage.retry_after", 9*3600, 10*3600)
	a.get("sys/quotas/explain?path=/dear&user=alice&usage=true").is(200).isBetween("data.quotas.0.usage.retry_after", 19*3600, 20*3600)

	a.scoped("read-only", "acme").get("sys/quotas/caller?user=alice").is(200, "a-gold", `"hidden":2`).lacks("b-key", "c-claim")
	a.scoped("read-only", "acme").get("sys/quotas/caller?user=bob").is(400, "there is no user")
	guess := `{"user":"alice","path":"/","usage":true,"headers":{"Authorization":["Bearer alice"]}}`
	a.put("sys/quotas/explain", guess).is(200, `"remaining":7`)
	a.mint("read-only").put("sys/quotas/explain", guess).is(200).lacks(`"remaining":7`)

	a.patch("sys/users/alice", `{"disabled":true}`).is(204)
	a.get("sys/quotas/caller?user=alice").is(200, "a-gold", `"exhausted":true`)
}

func TestUsageFindsAndFreesAnyBucketKey(t *testing.T) {
	t.Parallel()
	const path = "sys/quotas/rate-limit/tenants"
	a := startProxying(t)
	a.put("sys/users/alice", `{"tokens":["alice"]}`).is(204)
	a.put(path, `{"rate":1,"interval":"100h","group_by":"header:X-Tenant","consistency":"strict"}`).is(204)
	const long = "a-tenant-whose-name-is-longer-than-a-key"
	tenants := []string{"caf\xe9", "caf\xe8", long}
	for i := range 30 {
		tenants = append(tenants, fmt.Sprint("tenant-", i))
	}
	for _, tenant := range tenants {
		testutil.Equal(t, "the first status", a.proxiedFor(tenant), 200)
	}
	a.get(path+"/usage?search=ANT-29").is(200, `"key":"tenant-29"`, `"truncated":false`).lacks("tenant-1")
	a.get(path+"/usage?search=tenant-&limit=5").is(200, `"truncated":true`)
	a.get(path+"/usage?search="+long).is(200, `"key":"a-tenant-whose~`)
	a.get(path+"/usage?search=nobody").is(200, `"keys":[]`)
	a.get(path+"/usage?search=a&after=").is(400, "search: ")

	a.get(path+"/usage?search=caf").is(200, `"key":"caf\\xe9"`, `"key":"caf\\xe8"`)
	a.put(path+"/reset", `{"key":"caf\\xe9"}`).is(204)
	testutil.Equal(t, "the status of the key that was reset", a.proxiedFor("caf\xe9"), 200)
	testutil.Equal(t, "the status of the other key", a.proxiedFor("caf\xe8"), 429)
	a.put(path+"/block", `{"key":"new\\xff","for":"1h"}`).is(204)
	testutil.Equal(t, "the status of a blocked key", a.proxiedFor("new\xff"), 429)
}

func TestAReadCanLeaveOutDefaults(t *testing.T) {
	a := start(t)
	a.put("sys/quotas/rate-limit/q", `{"rate":10}`).is(204)
	a.get("sys/quotas/rate-limit/q").is(200, `"burst":10`)
	a.get("sys/quotas/rate-limit/q?defaults=false").is(200, `"data":{"name":"q","rate":10,"type":"rate-limit"}`)
	a.put("sys/users/u", `{"tokens":["s3cret"]}`).is(204)
	a.get("sys/users/u?defaults=false").is(200, `"data":{"name":"u","tokens":["__keep__"]}`)
}

func TestTheSessionListsWhatATokenMayCall(t *testing.T) {
	root := startTenants(t)
	const path = "sys/internal/ui/session"
	root.get(path).is(200, `"drainServer"`, `"policy":"root"`)
	root.mint("read-only").get(path).is(200, `"listRoutes"`).lacks(`"drainServer"`, `"writeUser"`, "authd_admin_")
	root.scoped("user-admin", "acme").get(path).is(200, `"writeUser"`, `"writeRateLimitQuota"`, `"namespace":"acme"`).lacks(`"listRoutes"`)
}
