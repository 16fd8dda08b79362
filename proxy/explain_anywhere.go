package proxy

import (
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/quota"
)

// everyCondition makes the condition of each quota hold.
type everyCondition struct{}

func (everyCondition) Holds(*quota.Definition) bool { return true }

// explainAnywhere lists the quotas that the question's caller meets on some request.
func (d *decision) explainAnywhere(question traffic.Question) traffic.Explanation {
	d.Caller = d.assumed.caller
	d.User = d.assumed.user
	if d.assumed.disabled {
		// A disabled user keeps its buckets.
		d.Caller = d.tables.users.Assume(question.User).Caller
	}
	request := d.describeForQuotas(false)
	if d.Caller == nil {
		request.Namespace = question.Namespace
	}
	found := traffic.Explanation{Namespace: request.Namespace}
	// A condition may hold on one request and not on the next, and its quota outranks others only while it holds.
	for _, request.Conditions = range []quota.Conditions{request.Conditions, nil, everyCondition{}} {
		for _, charge := range d.tables.view.Quotas.ResolveAnywhere(request) {
			if !slices.ContainsFunc(found.Quotas, func(e quota.Explanation) bool { return e.Quota == charge.Quota }) {
				found.Quotas = append(found.Quotas, quota.Explanation{Quota: charge.Quota, Key: charge.Key, Applies: true})
			}
		}
	}
	return found
}
