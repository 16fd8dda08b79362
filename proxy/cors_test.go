package proxy

import (
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

const (
	fromApp     = "Origin: https://app.test"
	allowOrigin = "Access-Control-Allow-Origin"
	corsForApp  = `cors { origins = ["https://app.test"] }`
)

func (n *node) preflight(target, origin, method, headers string) reply {
	n.t.Helper()
	return n.do("OPTIONS "+target, origin, "Access-Control-Request-Method: "+method, "Access-Control-Request-Headers: "+headers)
}

func TestPreflightsAreAnsweredAndFree(t *testing.T) {
	t.Parallel()
	n := start(t, hourlyQuota("all", 1)+`
		user "alice" { tokens = ["alice-token"] }
		route "api" {
			url = "ECHO"
			match {
				methods = ["PUT", "DELETE"]
				headers = { "X-Version" = "2" }
			}
			cors {
				origins     = ["HTTPS://App.test:443/", "https://*.shops.test"]
				methods     = ["put"]
				headers     = ["Authorization", "X-Version"]
				credentials = true
				max_age     = "10m"
			}
		}`)
	n.preflight("/x", fromApp, "PUT", "authorization,x-version").is(204).has(allowOrigin, "https://app.test").
		has("Access-Control-Allow-Methods", "PUT").has("Access-Control-Allow-Headers", "authorization,x-version").
		has("Access-Control-Allow-Credentials", "true").has("Access-Control-Max-Age", "600")
	n.preflight("/x", "Origin: https://a.shops.test", "PUT", "x-version").is(204)
	n.preflight("/x", fromApp, "DELETE", "x-version").is(403)
	n.preflight("/x", fromApp, "PUT", "x-version,x-other").is(403)
	for _, origin := range []string{"null", "http://app.test", "https://app.test.evil.test", "https://evilshops.test", "https://evil.test/.shops.test", "https://.shops.test"} {
		n.preflight("/x", "Origin: "+origin, "PUT", "x-version").is(403).has(allowOrigin, "")
	}
	testutil.Equal(t, "requests to the backend", n.echo.requests.Load(), 0)
	n.do("PUT /x", fromApp, "X-Version: 2", bearer("alice-token")).is(200)
}

func TestAPageCanReadEveryRefusal(t *testing.T) {
	t.Parallel()
	n := start(t, hourlyQuota("all", 1, `group_by = "entity_then_ip"`, `path = "limited"`)+`
		user "alice" { tokens = ["alice-token"] }
		route "api" {
			url = "ECHO"
			`+corsForApp+`
		}`)
	readable := func(r reply) {
		t.Helper()
		r.has(allowOrigin, "https://app.test").has("Vary", "Origin").has("Access-Control-Allow-Credentials", "")
		if exposed := r.Header.Get("Access-Control-Expose-Headers"); !strings.Contains(exposed, "Retry-After") {
			t.Errorf("a %d exposes %q", r.StatusCode, exposed)
		}
	}
	readable(n.get("/", fromApp).is(401))
	readable(n.get("/limited", fromApp, bearer("alice-token")).is(200))
	readable(n.get("/limited", fromApp, bearer("alice-token")).is(429))
	n.write(`proxy_config {
		ip_filter { deny = ["127.0.0.1"] }
	}`)
	readable(n.get("/", fromApp).is(403))
}

func TestTheRouteOutweighsTheBackendsCORSHeaders(t *testing.T) {
	t.Parallel()
	generous := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(allowOrigin, "*")
		w.Header().Set("Access-Control-Allow-Credentials", "true")
		w.Header().Set("Vary", "Accept")
	})
	n := start(t, openRoute(generous.URL, corsForApp))
	n.get("/", fromApp).has(allowOrigin, "https://app.test").has("Access-Control-Allow-Credentials", "").has("Vary", "Accept | Origin")
	n.get("/", "Origin: https://evil.test").has(allowOrigin, "")
	n.get("/").has(allowOrigin, "").has("Vary", "Accept | Origin")
	n.write(openRoute(generous.URL))
	n.preflight("/", fromApp, "PUT", "").is(200).has(allowOrigin, "*")
}

func TestEachTenantHasItsOwnOrigins(t *testing.T) {
	t.Parallel()
	n := start(t, tenantRoute("acme", `cors { origins = ["https://acme.test"] }`)+tenantRoute("zeta", corsForApp)+`
		user "ann" {
			namespace = "acme"
			tokens    = ["ann-token"]
		}`)
	n.preflight("/", fromApp, "GET", "authorization").is(204).has(allowOrigin, "https://app.test")
	n.get("/", fromApp).is(401).has(allowOrigin, "https://app.test")
	n.get("/", fromApp, bearer("ann-token")).is(200).has(allowOrigin, "")
}

func TestUnsafeCORSBlocksAreRefused(t *testing.T) {
	t.Parallel()
	for block, want := range map[string]string{
		"origins = [\"*\"]\ncredentials = true":    "cannot be used with credentials",
		"origins = [\"null\"]\ncredentials = true": "cannot be used with credentials",
		`origins = ["app.test"]`:                   "is not an origin",
		`origins = ["https://app.test/page"]`:      "is not an origin",
		`origins = ["https://*app.test"]`:          "is not an origin",
		`origins = []`:                             "origin",
		"origins = [\"*\"]\nheaders = [\"a b\"]":   "not the name of a header",
	} {
		files, err := config.Parse("test.hcl", []byte(openRoute("http://127.0.0.1:1", "cors {", block, "}")))
		if err == nil {
			_, err = files.Objects(policy.NewSealer([]byte("salt")))
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", block, err, want)
		}
	}
}
