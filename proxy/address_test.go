package proxy

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

const trustLoopback = `trusted_proxies = ["127.0.0.1", "10.0.0.0/8"]`

var addressRoute = openRoute("ECHO", `request_headers = { "X-Address" = "{{address}}" }`)

func TestClientAddress(t *testing.T) {
	t.Parallel()
	trusting := start(t, listener(trustLoopback)+addressRoute)
	wary := start(t, addressRoute)
	for stated, want := range map[string]string{
		"192.0.2.1":                         "192.0.2.1",
		"198.51.100.9, 192.0.2.1, 10.1.1.1": "192.0.2.1",
		"198.51.100.9|192.0.2.1|10.1.1.1":   "192.0.2.1",
		"10.2.2.2,10.1.1.1":                 "10.2.2.2",
		"192.0.2.1:4711":                    "192.0.2.1",
		"[2001:db8::1]:4711":                "2001:db8::1",
		"::ffff:192.0.2.1":                  "192.0.2.1",
		"192.0.2.1, unknown, 10.1.1.1":      "10.1.1.1",
		"":                                  "127.0.0.1",
	} {
		var lines []string
		for line := range strings.SplitSeq(stated, "|") {
			lines = append(lines, "X-Forwarded-For: "+line)
		}
		hasHeader(t, trusting.get("/", lines...).seen().Header, "X-Address", want)
		hasHeader(t, wary.get("/", lines...).seen().Header, "X-Address", "127.0.0.1")
	}
}

func TestTheRealIPHeader(t *testing.T) {
	t.Parallel()
	n := start(t, listener(trustLoopback, `real_ip_header = "cf-connecting-ip"`)+addressRoute)
	hasHeader(t, n.get("/", "CF-Connecting-IP: 192.0.2.7", "X-Forwarded-For: 192.0.2.8").seen().Header, "X-Address", "192.0.2.7")
	hasHeader(t, n.get("/", "X-Forwarded-For: 192.0.2.8").seen().Header, "X-Address", "127.0.0.1")
}

func TestForwardedHeaders(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ config, chain, proto, host, realIP string }{
		{"", "127.0.0.1", "http", "gateway.test", ""},
		{listener(trustLoopback), "192.0.2.1, 10.0.0.1, 127.0.0.1", "https", "shop.test", "192.0.2.1"},
		{`proxy_config { forwarded_for = "append" }`, "192.0.2.1, 10.0.0.1, 127.0.0.1", "https", "shop.test", "192.0.2.1"},
		{listener(trustLoopback) + `proxy_config { forwarded_for = "replace" }`, "192.0.2.1", "http", "gateway.test", ""},
	} {
		seen := start(t, openRoute("ECHO")+c.config).get("/", "X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 10.0.0.1",
			"X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test", "X-Real-IP: 192.0.2.1", "X_Forwarded_For: 192.0.2.2").seen()
		hasHeader(t, seen.Header, "X-Forwarded-For", c.chain)
		hasHeader(t, seen.Header, "X-Forwarded-Proto", c.proto)
		hasHeader(t, seen.Header, "X-Forwarded-Host", c.host)
		hasHeader(t, seen.Header, "X-Real-IP", c.realIP)
		hasHeader(t, seen.Header, "X_Forwarded_For", "")
	}
}

func TestAddressFilters(t *testing.T) {
	t.Parallel()
	const filters = `
proxy_config {
  ip_filter {
    allow = ["192.0.2.0/24", "127.0.0.1"]
    deny  = ["192.0.2.42"]
  }
}
user "ann" {
  tokens = ["ann"]
  ip_filter { allow = ["192.0.2.1", "192.0.2.2"] }
}
user "edge" {
  tokens = ["edge"]
  ip_filter {
    allow          = ["203.0.113.5"]
    real_ip_header = "CF-Connecting-IP"
  }
}
user "bob" { tokens = ["bob"] }
route "all" { url = "ECHO" }
route "inner" {
  url = "ECHO"
  match { path_prefix = "/inner" }
  ip_filter { deny = ["192.0.2.2"] }
}`
	n := start(t, listener(trustLoopback)+filters)
	for _, c := range []struct {
		path, user, address string
		status              int
	}{
		{"/", "bob", "192.0.2.9", 200},
		{"/", "bob", "192.0.2.42", 403},
		{"/", "bob", "::ffff:192.0.2.42", 403},
		{"/", "bob", "198.51.100.1", 403},
		{"/", "wrong", "198.51.100.1", 403},
		{"/", "ann", "192.0.2.2", 200},
		{"/", "ann", "192.0.2.9", 403},
		{"/inner", "ann", "192.0.2.1", 200},
		{"/inner", "ann", "192.0.2.2", 403},
		{"/inner", "ann", "192.0.2.9", 403},
	} {
		testutil.Equal(t, c.user+" from "+c.address+" at "+c.path, n.get(c.path, bearer(c.user), "X-Forwarded-For: "+c.address).StatusCode, c.status)
	}
	n.get("/", bearer("edge"), "CF-Connecting-IP: 203.0.113.5").is(200)
	n.get("/", bearer("edge"), "CF-Connecting-IP: 203.0.113.6").is(403)
	start(t, filters).get("/", bearer("edge"), "CF-Connecting-IP: 203.0.113.5").is(403)
}

// Whatever a client writes, the hop that a trusted proxy appends is the one that counts.
func FuzzForwardedFor(f *testing.F) {
	for _, seed := range []string{"", "10.0.0.1", "[::1", "1.2.3.4:5,,", "fe80::1%eth0"} {
		f.Add(seed)
	}
	trusted := schema.Networks{{Prefix: netip.MustParsePrefix("10.0.0.0/8")}}
	f.Fuzz(func(t *testing.T, written string) {
		for _, appended := range []string{"192.0.2.1", `for="192.0.2.1:80";host="a,b"`} {
			client, _ := rightmostUntrusted([]string{written + ", " + appended}, trusted, loopback)
			testutil.Equal(t, "the address", client.String(), "192.0.2.1")
		}
		if got, _ := rightmostUntrusted([]string{written}, trusted, loopback); !got.IsValid() || got.Is4In6() || got.Zone() != "" {
			t.Errorf("%q gave %v", written, got)
		}
	})
}
