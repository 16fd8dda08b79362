package api

import (
	"cmp"
	"net/http"
	"net/netip"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/quota"
)

func explainRoutes() []route {
	const path, summary = sys + "quotas/explain", "Show which route and quotas would apply to a request"
	return []route{
		{
			method: http.MethodGet, path: path, summary: summary, policy: policy.ReadOnly, scope: scopeAnyNamespace, delegable: true, handle: explainFrom(query[explainRequest]),
			query: []string{"path", "method", "host", "address", "user", "roles", "namespace", "listener", "model", "usage"},
			id:    "explainByQuery", response: dataOf[Explanation](),
		},
		{
			method: http.MethodPut, path: path, summary: summary, policy: policy.ReadOnly, scope: scopeAnyNamespace, delegable: true, handle: explainFrom(input[explainRequest]), body: bodyOf[explainRequest](),
			id: "explain", response: dataOf[Explanation](), dryRun: dryRunHarmless,
		},
	}
}

// explainRequest is a traffic.Question with the API's field names.
type explainRequest struct {
	Path      string              `json:"path" authd:"required"`
	Method    string              `json:"method"`
	Host      string              `json:"host"`
	Headers   map[string][]string `json:"headers"`
	Address   string              `json:"address"`
	User      string              `json:"user"`
	Roles     []string            `json:"roles"`
	Namespace string              `json:"namespace"`
	Claims    map[string][]string `json:"claims"`
	Listener  string              `json:"listener"`
	Model     string              `json:"model"`
	Usage     bool                `json:"usage"`
}

// Explanation is the data of sys/quotas/explain.
type Explanation struct {
	Path       string `json:"path"`
	Route      string `json:"route"`
	RouteOwner string `json:"route_owner"`
	Namespace  string `json:"namespace"`
	// Status and Refusal are set if the request would be refused even with all its quotas unspent.
	Status  int    `json:"status"`
	Refusal string `json:"refusal"`
	// Rule names the rule that would answer, if one would.
	Rule   string           `json:"rule"`
	Quotas []ExplainedQuota `json:"quotas"`
	// RewrittenBy names the last rule that would rewrite the request. RewrittenTo is the result, for a root token only.
	RewrittenBy string `json:"rewritten_by,omitempty"`
	RewrittenTo string `json:"rewritten_to,omitempty"`
}

// ExplainedQuota is one quota that covers a request.
type ExplainedQuota struct {
	Name    string `json:"name"`
	Type    string `json:"type"`
	Key     string `json:"key"`
	Applies bool   `json:"applies"`
	Reason  string `json:"reason"`
	// Override is set if the request's bucket has one.
	Override *ShownOverride `json:"override,omitempty"`
	// Usage is the state of that bucket, if the call asks for it and the quota applies.
	Usage *KeyUsage `json:"usage,omitempty"`
}

func explainFrom(read func(*call) (explainRequest, error)) handler {
	return func(c *call) (*reply, error) {
		in, err := read(c)
		if err != nil {
			return nil, err
		}
		question, err := in.parse(c.namespace)
		if err != nil {
			return nil, err
		}
		view, err := c.viewToAnswer(question)
		if err != nil {
			return nil, err
		}
		found, err := c.server.config.Proxy.Explain(view, question)
		if err != nil {
			return nil, invalid(err)
		}
		answer := explanationOf(found)
		if c.isRoot() {
			// A rule may put a secret in the path or the query.
			answer.RewrittenTo = found.RewrittenTo
		}
		c.hideExplainedKeys(found, &answer)
		if in.Usage {
			c.addExplainedUsage(found, &answer)
		}
		c.hideExplainedOutsiders(view.State, found, &answer)
		return data(c, answer)
	}
}

// viewToAnswer returns the view, or an error if the token may not ask the question.
func (c *call) viewToAnswer(question traffic.Question) (*policy.View, error) {
	view, err := c.view()
	if err != nil {
		return nil, err
	}
	return view, cmp.Or(c.checkScopedQuestion(view.State, question), c.checkQuestion(question))
}

func (in explainRequest) parse(namespace string) (q traffic.Question, err error) {
	q = traffic.Question{Method: in.Method, Target: in.Path, Host: in.Host, Header: http.Header{}, User: in.User, Roles: in.Roles, Namespace: cmp.Or(in.Namespace, namespace)}
	q.Claims = in.Claims
	q.Listener = in.Listener
	q.Model = in.Model
	for name, values := range in.Headers {
		for _, value := range values {
			q.Header.Add(name, value)
		}
	}
	if in.Address != "" {
		q.Address, err = netip.ParseAddr(in.Address)
		if err != nil {
			return q, invalidf("address: %.80q is not an IP address", in.Address)
		}
	}
	return q, nil
}

func explanationOf(found traffic.Explanation) Explanation {
	answer := Explanation{found.Path, found.Route, found.RouteOwner, found.Namespace, found.Status, found.Refusal, found.Rule, []ExplainedQuota{}, found.RewrittenBy, ""}
	for _, e := range found.Quotas {
		explained := ExplainedQuota{
			Name: e.Quota.Name, Type: kindOfQuota(e.Quota).Info().Type, Key: escapeKey(e.Key.String()),
			Applies: e.Applies, Reason: e.Reason, Override: overrideOf(e.Quota, e.Key),
		}
		if explained.Override != nil {
			explained.Reason += "; the bucket has an override: " + explained.Override.String()
		}
		answer.Quotas = append(answer.Quotas, explained)
	}
	return answer
}

func kindOfQuota(d *quota.Definition) policy.Kind {
	if d.Measure == quota.Slots {
		return policy.KindConcurrency
	}
	return policy.KindRateLimit
}

// addExplainedUsage leaves out the buckets whose keys or quotas are hidden from the caller.
func (c *call) addExplainedUsage(found traffic.Explanation, answer *Explanation) {
	var queries []bucketQuery
	var shown []*ExplainedQuota
	for i, e := range found.Quotas {
		if e.Applies && answer.Quotas[i].Key != hashMark && c.seesNamespace(e.Quota.Selector.Namespace) && len(queries) < maxCallerQuotas {
			queries = append(queries, bucketQuery{quota: e.Quota, key: &e.Key, routeCost: found.Cost})
			shown = append(shown, &answer.Quotas[i])
		}
	}
	for i, buckets := range c.readBuckets(queries) {
		if len(buckets) > 0 {
			shown[i].Usage = &buckets[0]
		}
	}
}
