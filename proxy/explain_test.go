package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestExplain(t *testing.T) {
	t.Parallel()
	n := start(t, `
namespace "acme" {}
user "ann" {
  namespace = "acme"
  roles     = ["gold"]
  tokens    = ["a"]
  route "mine" {
    url = "ECHO"
    match { hosts = ["mine.test"] }
  }
}
`+namedRoute("api", match(`path_prefix = "/api"`))+namedRoute("writes", match(`methods = ["PUT"]`, `headers = { "X-A" = "1" }`))+
		slowQuota("global", 1)+slowQuota("gold", 1, `role = "gold"`, `group_by = "entity_then_ip"`)+slowQuota("guesses", 1, `count = "auth_failures"`))
	for _, c := range []struct {
		question traffic.Question
		want     string
	}{
		{traffic.Question{User: "ann", Target: "/x/../api/y?z"}, "/api/y /api in acme 0: gold(ann) !global guesses(127.0.0.1)"},
		{traffic.Question{User: "ann", Target: "api", Roles: []string{"tin"}}, "/api /api in acme 0: global(127.0.0.1) guesses(127.0.0.1)"},
		{traffic.Question{User: "ann", Target: "http://mine.test"}, "/ ann/mine in acme 0: gold(ann) !global guesses(127.0.0.1)"},
		{traffic.Question{User: "ann", Target: "/none"}, "/none / in acme 404: !gold !global guesses(127.0.0.1)"},
		{traffic.Question{User: "corp:ann", Target: "/api", Roles: []string{"gold"}}, "/api /api in  0: gold(corp:ann) !global guesses(127.0.0.1)"},
		{traffic.Question{Method: "put", Target: "/", Header: http.Header{"x-a": {"1"}}}, "/ /writes in  401: global(127.0.0.1) guesses(127.0.0.1)"},
	} {
		e, err := n.proxy.Explain(n.view, c.question)
		testutil.Must(t, err)
		got := fmt.Sprintf("%s %s/%s in %s %d:", e.Path, e.RouteOwner, e.Route, e.Namespace, e.Status)
		for _, q := range e.Quotas {
			if q.Applies {
				got += fmt.Sprintf(" %s(%s)", q.Quota.Name, q.Key)
			} else {
				got += " !" + q.Quota.Name
			}
		}
		testutil.Equal(t, "the explanation", got, c.want)
	}
	for want, question := range map[string]traffic.Question{
		`did you mean "ann"?`: {User: "anne", Target: "/"},
		"invalid URL escape":  {Target: "/100%"},
		"hides":               {Target: "/a/..%2Fb"},
	} {
		if _, err := n.proxy.Explain(n.view, question); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v, want %s", question, err, want)
		}
	}
	// Nothing was spent, and ann's roles are still her own.
	n.expect("/api", bearer("a"), 200, 429)
	n.expect("/api", "", 401)
}
