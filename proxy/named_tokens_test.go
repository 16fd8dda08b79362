package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

const partnerProvider = `
auth "api_key" "partners" { sources = ["header:Partner"] }
`

func TestANamedTokenIsRecordedByItsName(t *testing.T) {
	t.Parallel()
	n := start(t, partnerProvider+guarded("a", `methods = ["bearer", "api_key", "partners"]`)+fmt.Sprintf(`
user "ann" {
  tokens = ["plain"]
  token "valued" { value = "v" }
  token "hashed" {
    sha256     = %q
    expires_at = "2999-01-01T00:00:00Z"
  }
  token "old" {
    value      = "o"
    expires_at = "2001-01-01T00:00:00Z"
  }
}`, strings.ToUpper(string(policy.HashToken("h")))))
	ways := []func(string) string{
		bearer,
		func(token string) string { return "X-Api-Key: " + token },
		func(token string) string { return "Partner: " + token },
		func(token string) string { return basic(token, "") },
	}
	for i, way := range ways {
		for token, name := range map[string]string{"plain": "", "v": "valued", "h": "hashed"} {
			path := fmt.Sprintf("/a/%d/%s", i, token)
			n.get(path, way(token)).from("ann//")
			testutil.Equal(t, "the token's name", n.recordOf(path).Caller.TokenName, name)
		}
		n.get("/a", way("o")).is(401)
		n.get("/a", way(string(policy.HashToken("h")))).is(401)
	}
	n.get("/a/expired", bearer("o")).is(401)
	testutil.Equal(t, "the reason", n.recordOf("/a/expired").AuthError, traffic.TokenExpired)
	testutil.Equal(t, "the expired token at the backend", n.get("/a", bearer("v"), "X-Api-Key: o").seen().Header.Get("X-Api-Key"), "")
}

func TestADisabledUserHasNoWayIn(t *testing.T) {
	t.Parallel()
	users := func(disabled bool) string {
		return fmt.Sprintf(`
user "ann" {
  disabled      = %[1]v
  password      = "p"
  tokens        = ["t"]
  header_values = ["Shared h"]
  token "n" { value = "named" }
}
user "guest" {
  disabled     = %[1]v
  passwordless = true
}`, disabled)
	}
	n := start(t, partnerProvider+guarded("a", `methods = ["basic", "bearer", "api_key", "partners"]`)+users(false))
	n.apply(policy.Put(&policy.Key{LeaseID: "k", User: "ann", Hash: policy.HashToken("issued"), Lease: policy.Lease{ExpiresAt: schema.Time{Time: time.Now().Add(time.Hour)}}}))
	ways := []string{
		basic("ann", "p"), basic("guest", ""), basic("t", ""), bearer("t"), bearer("named"), bearer("issued"),
		"Authorization: Shared h", "X-Api-Key: t", "Partner: t", "Partner: issued",
	}
	for _, step := range []struct {
		disabled        bool
		status, explain int
	}{{false, 200, 0}, {true, 401, 401}, {false, 200, 0}} {
		n.write(users(step.disabled))
		for _, way := range ways {
			n.expect("/a", way, step.status)
		}
		e, err := n.proxy.Explain(n.view, traffic.Question{User: "ann", Roles: []string{"gold"}, Target: "/a"})
		testutil.Must(t, err)
		if e.Status != step.explain || strings.Contains(e.Refusal, "disabled") != step.disabled {
			t.Errorf("with disabled = %v, explain gives %d %q", step.disabled, e.Status, e.Refusal)
		}
	}
	n.write(users(true))
	n.get("/a/why", bearer("issued")).is(401)
	testutil.Equal(t, "the reason", n.recordOf("/a/why").AuthError, traffic.UserDisabled)
}

func TestRemovalExpiryAndDisablingEndOpenStreams(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" {
  token "removed" { value = "removed" }
  token "expires" { value = "expires" }
  token "stays" { value = "stays" }
}
user "bob" { tokens = ["disabled"] }
route "all" { url = "`+newBackend(t, silentStreams).URL+`" }`)
	tunnels := map[string]*rawConn{}
	for _, token := range []string{"removed", "expires", "disabled", "stays"} {
		tunnels[token] = n.dial().request("GET /"+token, bearer(token), upgrade)
		testutil.Equal(t, "the upgrade's status", tunnels[token].head().StatusCode, http.StatusSwitchingProtocols)
	}
	n.write(fmt.Sprintf(`
user "ann" {
  token "stays" { sha256 = "__keep__" }
  token "expires" {
    value      = "__keep__"
    expires_at = %q
  }
}
user "bob" {
  disabled = true
  tokens   = ["disabled"]
}`, time.Now().Add(time.Second).Format(time.RFC3339Nano)))
	for _, token := range []string{"removed", "expires", "disabled"} {
		testutil.Equal(t, "the ending of "+token, n.recordOf("/"+token).Ending, traffic.Revoked)
	}
	tunnels["stays"].wantOpen()
	testutil.Must(t, tunnels["stays"].Close())
}
