package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// tenantRoute returns a namespace with a route for everything, which forwards to /NAME.
func tenantRoute(name string, lines ...string) string {
	return fmt.Sprintf("\nnamespace %[1]q {}\nroute %[1]q {\nnamespace = %[1]q\nurl = \"ECHO/%[1]s\"\n%s\n}\n", name, strings.Join(lines, "\n"))
}

func tenantJWT(name string) string {
	return fmt.Sprintf("\nauth \"jwt\" %q {\nalgorithms = [\"HS256\"]\nsecret = %q\nnamespace_claim = \"tenant\"\nallowed_roles = [\"gold\"]\n}\n", name, hmacSecret)
}

func TestAUserGetsHerTenantsOptionalRoute(t *testing.T) {
	t.Parallel()
	const optional = "auth { required = false }"
	n := start(t, tenantRoute("acme", optional)+tenantRoute("zeta", optional)+`
		user "zoe" {
			namespace = "zeta"
			tokens    = ["zoe-token"]
		}`)
	testutil.Equal(t, "zoe's backend", n.get("/x", bearer("zoe-token")).seen().Target, "/zeta/x")
	testutil.Equal(t, "a stranger's backend", n.get("/x").seen().Target, "/acme/x")
}

func TestAProvidersCallerGetsHerTenantsRoute(t *testing.T) {
	t.Parallel()
	const corp = `auth { methods = ["corp"] }`
	n := start(t, tenantJWT("corp")+tenantRoute("acme", corp)+tenantRoute("zeta", corp)+tenantRoute("mtls", `auth { methods = ["mtls"] }`)+`namespace "none" {}`)
	of := func(tenant string) string { return secretSigner(t).bearer(fmt.Sprintf(`"tenant":%q`, tenant)) }
	seen := n.get("/first", of("zeta")).seen()
	testutil.Equal(t, "zeta's backend", seen.Target, "/zeta/first")
	hasHeader(t, seen.Header, "Authorization", "")
	testutil.Equal(t, "the recorded route", n.recordOf("/first").Route.Name, "zeta")
	testutil.Equal(t, "acme's backend", n.get("/x", of("acme")).seen().Target, "/acme/x")
	n.expect("/x", of("none"), 403)
	// This tenant's route does not trust the provider.
	n.expect("/x", of("mtls"), 401)

	const closed = `ip_filter { deny = ["127.0.0.1"] }`
	n.write(tenantRoute("acme", corp, closed))
	n.expect("/x", of("acme"), 403)
	n.expect("/x", of("zeta"), 200)
	n.write(tenantRoute("acme", corp) + tenantRoute("zeta", corp, closed))
	n.expect("/x", of("zeta"), 403)
}

func TestAnExternalServicesCallerGetsHerTenantsRoute(t *testing.T) {
	t.Parallel()
	service := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-User", "zoe")
		w.Header().Set("X-Tenant", "zeta")
	})
	const sso = `auth { external = "sso" }`
	n := start(t, tenantRoute("acme", sso)+tenantRoute("zeta", sso)+fmt.Sprintf(`
		auth "external" "sso" {
			url              = %q
			name_header      = "X-User"
			namespace_header = "X-Tenant"
		}`, service.URL))
	testutil.Equal(t, "zoe's backend", n.get("/x").seen().Target, "/zeta/x")
}

func TestExplainReadsClaimsAsTheProviderDoes(t *testing.T) {
	t.Parallel()
	const corp = `auth { methods = ["corp"] }`
	n := start(t, tenantJWT("corp")+tenantRoute("acme", corp)+tenantRoute("zeta", corp)+
		hourlyQuota("gold", 1, `path = "zeta/"`, `role = "gold"`, `group_by = "claim:tenant"`))
	n.expect("/x", secretSigner(t).bearer(`"tenant":"zeta"`, `"roles":["gold"]`), 200, 429)
	for _, user := range []string{"", "corp:ann"} {
		found, err := n.proxy.Explain(n.view, traffic.Question{Target: "/x", User: user, Claims: traffic.Claims{"tenant": {"zeta"}, "roles": {"gold"}}})
		testutil.Must(t, err)
		if len(found.Quotas) != 1 {
			t.Fatalf("for the user %q, explain gave %+v", user, found)
		}
		testutil.Equal(t, "the explanation", fmt.Sprintln(found.Route, found.Status, found.Quotas[0].Applies, found.Quotas[0].Key), "zeta 0 true zeta\n")
	}
	if _, err := n.proxy.Explain(n.view, traffic.Question{Target: "/x", Claims: traffic.Claims{"tenant": {"unknown"}}}); err == nil {
		t.Error("explain accepted a namespace that the proxy refuses")
	}
}
