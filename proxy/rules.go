package proxy

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/provider"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// ruleSet is the global rules or one route's, in the order in which they run.
type ruleSet struct {
	request, response []*policy.CompiledRule
	// preAuth counts the rules at the head of request that need to know nothing of the caller.
	preAuth int
}

func newRuleSet(rules []*policy.CompiledRule) (set ruleSet) {
	for _, rule := range rules {
		if rule.Phase == policy.ResponsePhase {
			set.response = append(set.response, rule)
			continue
		}
		if rule.Stage == condition.Arrived && set.preAuth == len(set.request) {
			set.preAuth++
		}
		set.request = append(set.request, rule)
	}
	return set
}

func compileGlobalRules(state *policy.State, previous ruleSet) ruleSet {
	compiled := map[*policy.Rule]*policy.CompiledRule{}
	for _, rule := range slices.Concat(previous.request, previous.response) {
		compiled[rule.Rule] = rule
	}
	var rules []*policy.CompiledRule
	for rule := range policy.All[*policy.Rule](state) {
		if compiled[rule] == nil {
			compiled[rule] = rule.Compile()
		}
		rules = append(rules, compiled[rule])
	}
	slices.SortStableFunc(rules, func(a, b *policy.CompiledRule) int { return cmp.Compare(b.Priority, a.Priority) })
	return newRuleSet(rules)
}

func compileRouteRules(r *policy.Route) ruleSet {
	var rules []*policy.CompiledRule
	for i := range r.Rules {
		rules = append(rules, r.Rules[i].Compile())
	}
	return newRuleSet(rules)
}

// ruleState is what expressions and rules add to an exchange. Most requests have none.
type ruleState struct {
	input condition.Input
	// allowed says that a global rule has ended the global rules.
	allowed bool
	// edits wait for the header that goes to the backend: rules cannot change what authd itself reads.
	edits []resolvedEdit
	// replaced names the response's headers that rules have set or removed.
	replaced []string
	// path is for the backend if rewriter, the last rule to change it, is set.
	path     route.Path
	rewriter *policy.CompiledRule
	// answer is the last that a rule made. It is held for tarpit before it is sent.
	answer refusal
	tarpit time.Duration

	matchFailed bool
	quotaFailed *refusal
}

func (x *exchange) ruleState() *ruleState {
	if x.rules == nil {
		if x.ruleBuf == nil {
			x.ruleBuf = &ruleState{}
		}
		x.rules = x.ruleBuf
	}
	return x.rules
}

// reset may be called on nil.
func (s *ruleState) reset() {
	if s != nil {
		clear(s.edits)
		*s = ruleState{edits: s.edits[:0], replaced: s.replaced[:0]}
	}
}

// runPreAuthRules runs the global rules that come before any that needs the
// caller, so that a banned client costs no check of a password.
func (x *exchange) runPreAuthRules() *refusal {
	global := &x.tables.rules
	if global.preAuth == 0 {
		return nil
	}
	answer, allowed := x.runRules(global.request[:global.preAuth], nil)
	x.rules.allowed = allowed
	if answer != nil {
		// The route says which quotas and error pages apply.
		x.findRoute()
		answer.chargesAddress = true
	}
	return answer
}

// runPostAuthRules runs the other global rules, even for a request that authorise has
// denied, and then the route's own, only for one that it has not. A rule may
// answer in the place of a denial, but none can lift it.
func (x *exchange) runPostAuthRules(denied *refusal) *refusal {
	if denied != nil && !denied.chargesAddress {
		return denied
	}
	if late := x.tables.rules.request[x.tables.rules.preAuth:]; len(late) > 0 && !x.ruleState().allowed {
		if answer, _ := x.runRules(late, nil); answer != nil {
			answer.chargesAddress = true
			return answer
		}
	}
	if denied != nil {
		return denied
	}
	if own := x.route.rules.request; len(own) > 0 {
		if answer, _ := x.runRules(own, nil); answer != nil {
			return answer
		}
	}
	return x.authoriseRewrite()
}

// runResponseRules runs the response rules on the backend's head.
func (x *exchange) runResponseRules() *refusal {
	for _, rules := range [...][]*policy.CompiledRule{x.tables.rules.response, x.route.rules.response} {
		if len(rules) == 0 {
			continue
		}
		header := x.w.Header()
		if answer, _ := x.runRules(rules, header); answer != nil {
			x.settleCost(header)
			clear(header)
			return answer
		}
	}
	return nil
}

// runRules runs rules until one answers or allows. response is nil for request rules.
func (x *exchange) runRules(rules []*policy.CompiledRule, response http.Header) (answer *refusal, allowed bool) {
	in := x.conditionInput(x.Caller)
	in.Status = x.backend.Response.Status
	in.ResponseHeader = response
	for _, rule := range rules {
		holds, err := rule.Condition.Holds(in)
		if err = cmp.Or(rule.Fault, err); err == nil && holds {
			if rule.Action == policy.Allow {
				return nil, true
			}
			answer, err = x.applyRule(rule, in)
		}
		if err != nil {
			answer = x.newRuleAnswer(*x.expressionFailed("rule", rule.Name, err))
		}
		if answer != nil {
			x.Rule = rule.Name
			return answer, false
		}
	}
	return nil, false
}

func (x *exchange) newRuleAnswer(r refusal) *refusal {
	x.rules.answer = r
	return &x.rules.answer
}

// applyRule returns nil if the request goes on to the next rule.
func (x *exchange) applyRule(rule *policy.CompiledRule, in *condition.Input) (answer *refusal, err error) {
	switch rule.Action {
	case policy.Rewrite:
		return x.rewrite(rule, in)
	case policy.Deny, policy.Tarpit:
		answer = x.deny(rule)
	case policy.Redirect:
		answer, err = x.redirect(rule, in)
	case policy.Respond:
		var body string
		contentType := cmp.Or(rule.ContentType, "text/plain; charset=utf-8")
		body, err = expandBody(rule.Text, contentType, in)
		answer = x.newRuleAnswer(refusal{status: cmp.Or(int(rule.Status), http.StatusOK), ending: traffic.RuleAnswered, page: &page{contentType, body}})
	default:
		return nil, x.editHeaders(rule, in, in.ResponseHeader)
	}
	if answer == nil || err != nil || len(rule.Edits) == 0 {
		return answer, err
	}
	if answer.header == nil {
		answer.header = http.Header{}
	}
	return answer, x.editHeaders(rule, in, answer.header)
}

func (x *exchange) deny(rule *policy.CompiledRule) *refusal {
	const defaultDelay = 10 * time.Second
	ending := traffic.RuleDenied
	if rule.Action == policy.Tarpit {
		ending = traffic.Tarpitted
		x.rules.tarpit = rule.Delay.Or(defaultDelay)
	}
	return x.newRuleAnswer(refusal{
		status: cmp.Or(int(rule.Status), http.StatusForbidden), ending: ending, message: cmp.Or(rule.Message, forbidden.message), chargesAddress: true,
	})
}

// resolvedEdit is a change to one header, with its value worked out.
type resolvedEdit struct {
	name, value string
	adds        bool
}

// editHeaders changes header or, if that is nil, what the backend will get.
func (x *exchange) editHeaders(rule *policy.CompiledRule, in *condition.Input, header http.Header) (err error) {
	for _, edit := range rule.Edits {
		resolved := resolvedEdit{name: edit.Name, adds: rule.Action == policy.AddHeader}
		if edit.Value != nil {
			resolved.value, err = edit.Value.Expand(in, func(_ condition.Part, text string) (string, error) { return text, nil })
			if err != nil {
				return err
			}
			resolved.value = sanitiseHeaderValue(resolved.value)
		}
		if header != nil {
			resolved.apply(header)
			if !resolved.adds {
				x.rules.replaced = append(x.rules.replaced, resolved.name)
			}
		} else {
			x.rules.edits = append(x.rules.edits, resolved)
		}
	}
	return nil
}

func (e resolvedEdit) apply(header http.Header) {
	if !e.adds {
		delete(header, e.name)
	}
	if e.value != "" {
		// The values may be the client's own, which must stay as they are.
		header[e.name] = append(slices.Clip(header[e.name]), e.value)
	}
}

// editRequest makes the rules' changes to the backend's header. It may be called on nil.
func (s *ruleState) editRequest(header http.Header) {
	if s == nil {
		return
	}
	for _, edit := range s.edits {
		if !edit.adds && strings.Contains(edit.name, "_") {
			delete(header, provider.Dashed(edit.name))
		}
		edit.apply(header)
	}
}

// replacesInRequest reports whether a rule sets or removes the header with this dashed name. It may be called on nil.
func (s *ruleState) replacesInRequest(name string) bool {
	return s != nil && slices.ContainsFunc(s.edits, func(e resolvedEdit) bool { return !e.adds && provider.Dashed(e.name) == name })
}

// replacesInResponse reports whether a rule has set or removed a response's header, which must then not come as a trailer. It may be called on nil.
func (s *ruleState) replacesInResponse(name string) bool {
	return s != nil && slices.Contains(s.replaced, name)
}

// tarpit keeps the client waiting, if a rule says so and there is room.
func (x *exchange) tarpit() {
	if x.rules == nil || x.rules.tarpit == 0 {
		return
	}
	p := x.proxy
	maxTarpitted := int64(1000)
	if configured := x.tables.config.MaxTarpitted; configured != nil {
		maxTarpitted = int64(*configured)
	}
	if x.Request.ProtoMajor == 1 {
		x.w.Header()["Connection"] = closeConnection
	}
	defer p.tarpitted.Add(-1)
	if p.tarpitted.Add(1) > maxTarpitted {
		return
	}
	select {
	case <-time.After(x.rules.tarpit):
	case <-x.Request.Context().Done():
	case <-p.stopping.Done():
	}
}
