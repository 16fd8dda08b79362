package proxy

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

const usageRoute = `
	route "usage" {
	  match { path_prefix = "/usage" }
	  url = "ECHO"
	  rule "usage" { action = "usage" }
	}`

// ownUsage returns each of the caller's quotas as "name used/limit".
func (n *node) ownUsage(headers ...string) string {
	var answer struct{ Quotas []ownQuota }
	testutil.Must(n.t, json.Unmarshal([]byte(n.get("/usage", headers...).is(200).has("Cache-Control", "no-store").body), &answer))
	var items []string
	for _, q := range answer.Quotas {
		testutil.Equal(n.t, "what remains of "+q.Name, q.Remaining, q.Limit-q.Used)
		items = append(items, fmt.Sprintf("%s %v/%v", q.Name, q.Used, q.Limit))
	}
	return strings.Join(items, ", ")
}

// balance is a quota that never resets, so that no test depends on the time of day.
func balance(name string, rate int, lines ...string) string {
	return fmt.Sprintf("\nquota \"rate-limit\" %q {\nrate = %d\nperiod = \"total\"\n%s\n}", name, rate, strings.Join(lines, "\n"))
}

const byEntity = `group_by = "entity_then_ip"`

func TestRefundOnMakesAStatusFree(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(strings.Split(r.URL.Path, "/")[2])
		w.Header().Set("Trailer", "X-Cost")
		w.WriteHeader(status)
		w.Header().Set("X-Cost", "5")
	})
	n := start(t, usageRoute+fmt.Sprintf(`
		user "alice" { tokens = ["a"] }
		route "plain" {
		  url  = %[1]q
		  cost = 2
		}
		route "metered" {
		  match { path_prefix = "/metered" }
		  url         = %[1]q
		  cost_header = "X-Cost"
		}
		route "dead" {
		  match { path_prefix = "/dead" }
		  url = "http://127.0.0.1:1"
		}`, b.URL)+
		balance("billed", 100, byEntity, `refund_on = ["5xx", 404]`)+
		balance("fixed", 100, byEntity, "stack = true", "cost = 3", `refund_on = ["503"]`))
	for _, c := range []struct {
		path          string
		status        int
		cost          int64
		billed, fixed int
	}{
		{"/plain/200", 200, 2, 2, 3},
		{"/plain/400", 400, 2, 4, 6},
		{"/plain/404", 404, 0, 4, 9},
		{"/plain/503", 503, 0, 4, 9},
		{"/dead/", 502, 0, 4, 12},
		{"/metered/200", 200, 5, 9, 15},
		{"/metered/500", 500, 0, 9, 18},
	} {
		n.get(c.path, bearer("a")).is(c.status)
		testutil.Equal(t, "the cost of "+c.path, n.recordOf(c.path).Cost, c.cost)
		testutil.Equal(t, "the usage after "+c.path, n.ownUsage(bearer("a")), fmt.Sprintf("billed %d/100, fixed %d/100", c.billed, c.fixed))
	}
}

func TestTheUsageActionShowsOnlyTheCallersOwnQuotas(t *testing.T) {
	t.Parallel()
	const stack = "stack = true"
	n := start(t, usageRoute+`
		namespace "acme" {}
		user "alice" {
		  namespace = "acme"
		  roles     = ["gold"]
		  tokens    = ["a"]
		}
		user "bob" { tokens = ["b"] }
		route "api" { url = "ECHO" }`+
		balance("free", 2, byEntity)+
		balance("gold", 50, byEntity, `role = "gold"`)+
		balance("exports", 9, byEntity, stack, `path = "api/exports/"`, `methods = ["POST"]`)+
		balance("tenant", 70, stack, `group_by = "namespace:1"`)+
		balance("everyone", 99, stack, `group_by = "none"`)+
		balance("chosen", 99, stack, `group_by = "header:X-Tenant"`)+
		balance("by-route", 99, stack, `group_by = "entity_then_ip,route"`)+
		balance("by-host", 99, stack, `group_by = "host,query:tenant"`)+
		balance("trial", 99, byEntity, stack, "shadow = true"))
	n.expect("/api/x", bearer("b"), 200, 200, 429)
	n.expect("/api/x", bearer("a"), 200)
	for range 2 {
		testutil.Equal(t, "alice's usage", n.ownUsage(bearer("a"), "X-Tenant: other"), "exports 0/9, gold 1/50, tenant 1/70")
		testutil.Equal(t, "bob's usage", n.ownUsage(bearer("b")), "exports 0/9, free 2/2")
	}
	testutil.Equal(t, "the cost", n.recordOf("/usage").Cost, 0)
	n.get("/usage").is(401)
}

func TestATotalPromisesNoReset(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+balance("prepaid", 1)+"\nquota_config { enable_rate_limit_response_headers = true }")
	n.get("/").is(200).has("Ratelimit", `"prepaid";r=0`).has("Ratelimit-Policy", `"prepaid";q=1`).has("X-Ratelimit-Reset", "")
	for range 2 {
		n.get("/").is(429).has("Retry-After", "3600")
	}
}
