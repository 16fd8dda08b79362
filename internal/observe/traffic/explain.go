package traffic

import (
	"net/http"
	"net/netip"

	"github.com/authd-proxy/authd/quota"
)

// Question is a request to explain. Only Target is needed.
type Question struct {
	// Method is GET if it is not set.
	Method string
	// Target is a path with an optional query, or a whole URL.
	Target string
	Host   string
	Header http.Header
	// Address is 127.0.0.1 if it is not set.
	Address netip.Addr
	// User is a user's name, "provider:name", or empty for an anonymous caller.
	User string
	// Roles replace the caller's own, if any are given.
	Roles []string
	// Namespace is that of a provider's caller.
	Namespace string
	// Claims and Listener are for conditions.
	Claims   Claims
	Listener string
	// Model is the one that a call to an LLM API would name.
	Model string
	// Anywhere asks for the quotas that the caller meets on any request. The answer has only Namespace and Quotas.
	Anywhere bool
}

// Explanation is what the proxy would do with a request.
type Explanation struct {
	// Path is cleaned and decoded.
	Path string
	// Route is empty if none matches. RouteOwner names the user whose own route it is.
	Route, RouteOwner string
	Namespace         string
	// Status and Refusal are set if the request would be refused for a reason other than a quota.
	Status  int
	Refusal string
	// Rule names the rule that would answer, if one would.
	Rule string
	// RewrittenBy names the last rule that would rewrite an admitted request. RewrittenTo is
	// the method, path and query that result, and may hold a secret.
	RewrittenBy, RewrittenTo string
	Quotas                   []quota.Explanation
	// Cost is the tokens that the route takes from a quota with no cost of its own.
	Cost int64
}
