package api

import (
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// sessionRoute is local, so that an operator can sign in to the console while the cluster has no quorum.
func sessionRoute() route {
	return route{
		method: http.MethodGet, path: sys + "internal/ui/session", summary: "Describe the caller's token, and list the calls that it may make",
		policy: policy.ReadOnly, scope: scopeToken, delegable: true, handle: readSession, local: true,
		id: "readSession", response: dataOf[session](),
	}
}

// session is the data of sys/internal/ui/session.
type session struct {
	Token TokenInfo `json:"token"`
	// Operations holds operationIds. A call may still be refused for the object that it names.
	Operations []string `json:"operations"`
}

func readSession(c *call) (*reply, error) {
	answer := session{Token: c.describeToken(c.caller.token, wallclock.Now())}
	for i := range c.server.routes {
		r := &c.server.routes[i]
		if r.scope == scopePublic || (c.caller.mayCall(r) && (r.delegable || !c.isScoped())) {
			answer.Operations = append(answer.Operations, r.id)
		}
	}
	return data(c, answer)
}
