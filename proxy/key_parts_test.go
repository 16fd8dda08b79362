package proxy

import (
	"net/http"
	"strings"
	"testing"
)

const keyPartsPolicy = `
	namespace "acme" {}
	namespace "acme/eng" {}
	namespace "acme/eng/web" {}
	user "ann" {
	  namespace = "acme/eng/web"
	  tokens    = ["token-1", "token-2"]
	}
	user "bob" {
	  tokens = ["token-3"]
	  route "api" {
	    url = "ECHO"
	  }
	}
	route "api" {
	  url = "ECHO"
	  auth {
	    required                   = false
	    ignore_invalid_credentials = true
	  }
	}
`

func TestEachPartGivesItsBucketKey(t *testing.T) {
	t.Parallel()
	n := start(t, keyPartsPolicy)
	ann := bearer("token-1")
	for i, c := range []struct{ groupBy, target, header, want string }{
		{`"namespace:1"`, "/", ann, "acme"},
		{`"namespace:2"`, "/", ann, "acme/eng"},
		{`"namespace:9"`, "/", ann, "acme/eng/web"},
		{`"namespace:1"`, "/", "X: anonymous", "/"},
		{`"route"`, "/", ann, "api"},
		{`"route"`, "/", bearer("token-3"), "bob/api"},
		{`"query:org"`, "/?a=1&%6Frg=big+c%6F", ann, "big co"},
		{`"query:org"`, "/?organ=1", ann, "127.0.0.1"},
		{`"cookie:org"`, "/", `Cookie: a=1; org="%61cme"`, "acme"},
		{`"key"`, "/", bearer("wrong"), "127.0.0.1"},
		{`"entity_then_ip,route"`, "/", ann, "ann,api"},
		{`["entity_then_ip", "route"]`, "/", "X: anonymous", "127.0.0.1,api"},
		{`"entity_then_none, query:a, query:b"`, "/?a=x,y&b=127.0.0.1", "X: anonymous", "*,x%2Cy,%3127.0.0.1"},
		{`["header:x-org", "namespace:1", "ip", "route"]`, "/", "X-Org: o", "o,/,127.0.0.1,api"},
	} {
		n.write(hourly("q", 100, "group_by = "+c.groupBy))
		path := "/" + strings.Repeat("p", i+1)
		n.get(path+c.target[1:], c.header).is(http.StatusOK)
		if got := n.recordOf(path).Charges[0].Key.String(); got != c.want {
			t.Errorf("%s for %s with %s: the key is %q, want %q", c.groupBy, c.target, c.header, got, c.want)
		}
	}
}

func TestAKeyHasOneBucketHoweverItIsSent(t *testing.T) {
	t.Parallel()
	n := start(t, keyPartsPolicy+hourly("q", 4, `group_by = "key"`))
	n.get("/first", bearer("token-1")).is(200)
	n.get("/", "X-Api-Key: token-1").is(200)
	n.get("/", basic("token-1", "")).is(200)
	n.get("/", basic("ann", "token-1")).is(200)
	n.get("/", "Authorization: token   token-1").is(429)
	n.get("/", bearer("wrong"), "X-Api-Key: token-1").is(429)
	n.get("/", bearer("token-2")).is(200)
	if key := n.recordOf("/first").Charges[0].Key.String(); !strings.HasPrefix(key, "~") {
		t.Errorf("the bucket key is %q, want a hash", key)
	}
}

func TestAClientCannotShowTwoValuesOfAPart(t *testing.T) {
	t.Parallel()
	n := start(t, keyPartsPolicy+hourly("q", 100, `group_by = ["query:org", "cookie:org", "header:X-Org"]`))
	n.get("/?org=a&org=a", "Cookie: org=a").is(200)
	n.get("/?org=a&%6Frg=b").is(400)
	n.get("/", "Cookie: org=a", "Cookie: org=b").is(400)
	n.get("/", "X-Org: a", "X_Org: b").is(400)
}

func TestADeniedRequestPaysOnlyACombinedKeyThatHasItsAddress(t *testing.T) {
	t.Parallel()
	n := start(t, `
		user "ann" { tokens = ["token-1"] }
		route "api" { url = "ECHO" }
	`+hourly("shared", 1, `group_by = "route,host"`, "stack = true")+hourly("own", 3, `group_by = "ip,route"`))
	n.expect("/", bearer("wrong"), 401, 401)
	n.get("/", bearer("token-1")).is(200)
	n.get("/", bearer("wrong")).is(429)
}

func TestTheHeadersShowAnOverride(t *testing.T) {
	t.Parallel()
	n := start(t, keyPartsPolicy+hourly("q", 1, `group_by = "entity_then_ip,route"`)+`
		quota_config { enable_rate_limit_response_headers = true }
		quota "concurrency" "q" {
		  max_concurrent = 1
		  group_by       = "namespace:1"
		}
		quota_override "q" "ann,api" { rate = 5 }
		quota_override "q" "/acme/" { max_concurrent = 7 }
		quota_override "q" "bob,bob/api" {
		  type      = "rate-limit"
		  unlimited = true
		}`)
	n.get("/", bearer("token-1")).is(200).has("X-Ratelimit-Limit", "5").has("X-Ratelimit-Remaining", "4").
		has("Ratelimit-Policy", `"q";q=5;w=3600, "q/concurrency";q=7;qu="concurrent-requests"`)
	n.get("/").is(200).has("X-Ratelimit-Limit", "1")
	n.get("/", bearer("token-3")).is(200).has("Ratelimit-Policy", `"q/concurrency";q=1;qu="concurrent-requests"`)
}
