package proxy

import (
	"fmt"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestWhoMayUseARoute(t *testing.T) {
	t.Parallel()
	text := `
namespace "acme" {}
namespace "acme/eng" {}
namespace "acme2" {}
user "gold" {
  namespace = "acme/eng"
  roles     = ["plain", "gold"]
  tokens    = ["gold"]
}
user "plain" {
  namespace = "acme"
  tokens    = ["plain"]
  ` + passwordHash(t, "pw") + `
}
user "outsider" {
  namespace = "acme2"
  roles     = ["gold"]
  tokens    = ["outsider"]
}
user "top" { tokens = ["top"] }
`
	callers := []string{"", bearer("wrong"), bearer("gold"), bearer("plain"), basic("plain", "pw"), bearer("outsider"), bearer("top")}
	routes := []struct {
		name, auth string
		statuses   []int
	}{
		{"default", ``, []int{401, 401, 200, 200, 200, 403, 403}},
		{"roles", `roles = ["gold"]`, []int{401, 401, 200, 403, 403, 403, 403}},
		{"users", `users = ["outsider", "corp:top"]`, []int{401, 401, 403, 403, 403, 200, 403}},
		{"both", "users = [\"top\"]\nroles = [\"gold\"]", []int{401, 401, 200, 403, 403, 403, 200}},
		{"basic", `methods = ["basic"]`, []int{401, 401, 401, 401, 200, 401, 401}},
		{"bearer", `methods = ["bearer"]`, []int{401, 401, 200, 200, 401, 403, 403}},
		{"optional", `required = false`, []int{200, 401, 200, 200, 200, 200, 200}},
		{"optional-basic", "required = false\nmethods = [\"basic\"]", []int{200, 200, 200, 200, 200, 200, 200}},
		{"lenient", "required = false\nignore_invalid_credentials = true", []int{200, 200, 200, 200, 200, 200, 200}},
	}
	for _, r := range routes {
		text += fmt.Sprintf(`
route %[1]q {
  namespace = "acme"
  url       = "ECHO"
  match { path_prefix = "/%[1]s" }
  request_headers = { "X-Roles" = "{{roles}}" }
  auth {
    %s
  }
}`, r.name, r.auth)
	}
	n := start(t, text)
	for _, r := range routes {
		for i, caller := range callers {
			n.expect("/"+r.name, caller, r.statuses[i])
		}
	}
	n.get("/bearer").has("WWW-Authenticate", `Bearer realm="Restricted"`)
	testutil.Equal(t, "the body", n.get("/roles", bearer("plain")).body, `{"errors":["permission denied"]}`+"\n")

	// Another tenant's roles, and a credential that the route does not accept, do not reach the backend.
	hasHeader(t, n.get("/optional", bearer("gold")).seen().Header, "X-Roles", "plain,gold")
	for _, seen := range []echoed{n.get("/optional", bearer("outsider")).seen(), n.get("/optional-basic", bearer("gold")).seen()} {
		hasHeader(t, seen.Header, "X-Roles", "")
		hasHeader(t, seen.Header, "Authorization", "")
	}
	hasHeader(t, n.get("/lenient", bearer("wrong")).seen().Header, "Authorization", "Bearer wrong")
}

func TestAnOwnRouteIsOnlyItsOwners(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" {
  tokens = ["a1", "a2"]
  route "mine" {
    url = "ECHO"
    auth { methods = ["api_key"] }
  }
}
user "bob" { tokens = ["b"] }`)
	n.get("/", bearer("a1")).is(401)
	n.get("/", bearer("a1"), "X-Api-Key: b").is(401)
	n.get("/", bearer("a1"), "X-Api-Key: a2").is(200)
	n.get("/", "X-Api-Key: b").is(404)
}

func TestMissingRoute(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO", `match { path_prefix = "/only" }`))
	n.expect("/other", "", 404)
	n.write(`user "ann" { tokens = ["a"] }`)
	n.get("/other").is(401).has("WWW-Authenticate", `Basic realm="Restricted"`)
	n.expect("/other", bearer("wrong"), 401)
	n.expect("/other", bearer("a"), 404)
	n.write(`proxy_config { missing_route_status = 400 }`)
	n.expect("/other", bearer("a"), 400)
	n.expect("/other", "", 401)
}

func TestAnonymousRoutes(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" { tokens = ["a"] }
route "public" {
  url = "ECHO"
  match { anonymous = true }
  auth { ignore_invalid_credentials = true }
}`)
	n.expect("/", "", 200)
	n.expect("/", bearer("wrong"), 200)
	n.expect("/", bearer("a"), 404)
}
