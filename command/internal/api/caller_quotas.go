package api

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

const (
	maxCallerQuotas = 64
	// maxRouteNamespaces bounds the namespaces in which an anonymous caller's quotas are looked for.
	maxRouteNamespaces = 32
)

func callerQuotaRoutes() []route {
	const path, summary = sys + "quotas/caller", "Show the quotas of one caller, and what it has left"
	return []route{
		{
			method: http.MethodGet, path: path, summary: summary, policy: policy.ReadOnly, scope: scopeAnyNamespace, delegable: true, handle: callerQuotasFrom(query[callerRequest]),
			query: []string{"user", "address", "roles", "namespace"},
			id:    "readCallerQuotasByQuery", response: dataOf[callerQuotas](),
		},
		{
			method: http.MethodPut, path: path, summary: summary, policy: policy.ReadOnly, scope: scopeAnyNamespace, delegable: true, handle: callerQuotasFrom(input[callerRequest]), body: bodyOf[callerRequest](),
			id: "readCallerQuotas", response: dataOf[callerQuotas](), dryRun: dryRunHarmless,
		},
	}
}

// callerRequest has the fields of an explainRequest that describe who calls.
type callerRequest struct {
	User      string              `json:"user"`
	Address   string              `json:"address"`
	Roles     []string            `json:"roles"`
	Namespace string              `json:"namespace"`
	Claims    map[string][]string `json:"claims"`
	Headers   map[string][]string `json:"headers"`
}

// callerQuotas is the data of sys/quotas/caller.
type callerQuotas struct {
	Quotas []callerQuota `json:"quotas"`
	// Hidden counts the quotas that apply, but lie outside a scoped token's namespace.
	Hidden int `json:"hidden"`
}

type callerQuota struct {
	Name string `json:"name"`
	Type string `json:"type"`
	// Definition is the quota as a read shows it. It is nil for a user's max_concurrent_requests.
	Definition *schema.Value `json:"definition"`
	// Needs names the parts of group_by for which the call gave no value.
	Needs []string `json:"needs"`
	// Buckets has one entry unless there are Needs. It is nil if the usage could not be read.
	Buckets []KeyUsage `json:"buckets"`
}

func callerQuotasFrom(read func(*call) (callerRequest, error)) handler {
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
		met, err := c.quotasMetBy(view, question)
		if err != nil {
			return nil, invalid(err)
		}
		return data(c, c.describeCallerQuotas(question, met))
	}
}

func (in callerRequest) parse(namespace string) (traffic.Question, error) {
	if in.User == "" && (in.Address == "" || len(in.Claims) > 0) {
		return traffic.Question{}, invalidf("user: give a user, or a provider's caller such as corp:ann; for an anonymous caller, give an address and no claims")
	}
	asked := explainRequest{Path: "/", User: in.User, Address: in.Address, Roles: in.Roles, Namespace: in.Namespace, Claims: in.Claims, Headers: in.Headers}
	question, err := asked.parse(namespace)
	question.Namespace = strings.Trim(question.Namespace, "/")
	question.Anywhere = true
	return question, err
}

// quotasMetBy returns the quotas that a caller meets on some request, by name.
func (c *call) quotasMetBy(view *policy.View, question traffic.Question) (met []quota.Explanation, _ error) {
	namespaces := []string{question.Namespace}
	if question.User == "" && question.Namespace == "" {
		// An anonymous request lies in the namespace of its route.
		namespaces = c.routeNamespaces(view.State)
	}
	for _, question.Namespace = range namespaces {
		found, err := c.server.config.Proxy.Explain(view, question)
		if err != nil {
			return nil, err
		}
		for _, e := range found.Quotas {
			if !slices.ContainsFunc(met, func(other quota.Explanation) bool { return other.Quota == e.Quota && other.Key == e.Key }) {
				met = append(met, e)
			}
		}
	}
	if len(met) > maxCallerQuotas {
		met = met[:maxCallerQuotas]
		c.warnings = append(c.warnings, fmt.Sprintf("only %d of the caller's quotas are listed; use explain for one request", maxCallerQuotas))
	}
	slices.SortStableFunc(met, func(a, b quota.Explanation) int { return strings.Compare(a.Quota.Name, b.Quota.Name) })
	return met, nil
}

func (c *call) routeNamespaces(state *policy.State) []string {
	namespaces := []string{""}
	for route := range policy.All[*policy.Route](state) {
		if slices.Contains(namespaces, route.Namespace) {
			continue
		}
		if len(namespaces) == maxRouteNamespaces {
			c.warnings = append(c.warnings, fmt.Sprintf("only the quotas of %d namespaces are listed; give the namespace that the caller uses", maxRouteNamespaces))
			break
		}
		namespaces = append(namespaces, route.Namespace)
	}
	return namespaces
}

func (c *call) describeCallerQuotas(question traffic.Question, met []quota.Explanation) callerQuotas {
	answer := callerQuotas{Quotas: []callerQuota{}}
	var queries []bucketQuery
	for _, e := range met {
		if !c.seesNamespace(e.Quota.Selector.Namespace) {
			if !e.Quota.Shadow {
				answer.Hidden++
			}
			continue
		}
		ref := policy.Ref{Kind: kindOfQuota(e.Quota), Name: e.Quota.Name}
		shown := callerQuota{Name: ref.Name, Type: ref.Kind.Info().Type, Needs: c.missingParts(e.Quota, question)}
		if record := c.cachedView.State.Record(ref); record != nil {
			shown.Definition = new(present(c.cachedView.State, record))
		}
		asked := bucketQuery{quota: e.Quota, key: &e.Key}
		if len(shown.Needs) > 0 {
			asked = bucketQuery{quota: e.Quota, find: callerKeyFinder(e.Quota, question.User)}
		}
		answer.Quotas = append(answer.Quotas, shown)
		queries = append(queries, asked)
	}
	for i, buckets := range c.readBuckets(queries) {
		answer.Quotas[i].Buckets = buckets
	}
	return answer
}
