package proxy

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

// decide makes a decision with no connection and no forwarder. The caller must end it.
func (n *node) decide(token string) *decision {
	r := httptest.NewRequest(http.MethodGet, "/api/items", nil)
	r.Header.Set("Authorization", "Bearer "+token)
	d := &decision{buffers: buffers{outgoing: http.Header{}}}
	d.begin(n.proxy, &settings.Listener{Name: "decisions"}, r)
	d.refused = d.run()
	return d
}

func TestDecisionNeedsNoConnection(t *testing.T) {
	t.Parallel()
	n := start(t, `
user "ann" { tokens = ["a"] }
quota "concurrency" "one" { max_concurrent = 1 }
`+namedRoute("api", match(`path_prefix = "/api"`)))

	first := n.decide("a")
	testutil.Equal(t, "the refusal", first.refused, nil)
	testutil.Equal(t, "the decision", fmt.Sprintln(first.Caller.Entity(), first.route.Name, len(first.Charges), first.Charges[0].Quota.Name), "ann api 1 one\n")

	for token, want := range map[string]int{"a": http.StatusTooManyRequests, "wrong": http.StatusUnauthorized} {
		d := n.decide(token)
		testutil.Equal(t, "the status for "+token+" while the slot is held", d.refused.status, want)
		d.end()
	}

	first.end()
	next := n.decide("a")
	testutil.Equal(t, "the refusal once the slot is free", next.refused, nil)
	next.end()
	testutil.Equal(t, "the requests in flight", n.proxy.inFlight.Load(), 0)
	testutil.Equal(t, "the requests at the backend", n.echo.requests.Load(), 0)
}
