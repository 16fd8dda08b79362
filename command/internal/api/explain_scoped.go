package api

import (
	"net/http"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// checkScopedQuestion lets a scoped token ask only about requests that its own users could send.
func (c *call) checkScopedQuestion(state *policy.State, question traffic.Question) error {
	switch {
	case !c.isScoped():
		return nil
	case question.User == "" || len(question.Claims) > 0:
		return deniedf("a scoped token can explain only a request by one of its users, with no claims; give user")
	case question.Namespace != "" && !c.seesNamespace(joinNamespace("", question.Namespace)):
		return denied(schema.Within("namespace", c.caller.token.OutsideError(question.Namespace)))
	case !c.seesUser(state, question.User):
		return invalidf("user: there is no user %.80q", question.User)
	case len(question.Roles) > 0:
		stored := policy.Get[*policy.User](state, question.User).Roles
		return denied(schema.Within("roles", c.caller.token.CheckRoles(stored, question.Roles)))
	}
	return nil
}

// hideExplainedOutsiders leaves a scoped token the outcome, and its own quotas. Of the
// quotas outside its namespace it learns how many apply.
func (c *call) hideExplainedOutsiders(state *policy.State, found traffic.Explanation, answer *Explanation) {
	if !c.isScoped() {
		return
	}
	*answer = Explanation{Path: answer.Path, Namespace: answer.Namespace, Status: answer.Status, Refusal: http.StatusText(answer.Status), Quotas: answer.Quotas}
	if !c.seesNamespace(answer.Namespace) {
		answer.Namespace = ""
		answer.Quotas = []ExplainedQuota{}
		return
	}
	for i, e := range found.Quotas {
		shown := &answer.Quotas[i]
		if c.seesNamespace(e.Quota.Selector.Namespace) {
			shown.Reason = c.hideNames(state, shown.Reason)
		} else {
			*shown = ExplainedQuota{Type: shown.Type, Applies: shown.Applies && !e.Quota.Shadow, Reason: "is set outside this token's namespace"}
		}
	}
	answer.Quotas = slices.DeleteFunc(answer.Quotas, func(q ExplainedQuota) bool { return q.Name == "" && !q.Applies })
}
