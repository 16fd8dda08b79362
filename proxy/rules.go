package proxy

import (
	"cmp"
	"net/http"
	"slices"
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

// ruleState is what expressions and rules add to a decision. Most requests have none.
type ruleState struct {
	input condition.Input
	// allowed says that a global rule with the action allow has matched, so the remaining global rules are skipped.
	allowed bool
	// edits are applied later, to the backend's header only, so that rules cannot change what authd itself reads.
	edits []resolvedEdit
	// replaced names the response's headers that rules have set or removed.
	replaced []string
	// path is the backend's path. It is valid only if hasPath is set.
	path    route.Path
	hasPath bool
	// method is the backend's method, or empty if that is the client's.
	method string
	// queryEdits are applied in order to the backend's query.
	queryEdits []queryEdit
	// rewriter is the last rule that changed path, method or queryEdits.
	rewriter *policy.CompiledRule
	// readings holds the quotas that rules have read in this phase, so that they all see one value.
	readings map[condition.QuotaName]condition.QuotaReading
	// answer holds the refusal that newRuleAnswer last returned.
	answer refusal
	// tarpit is how long to delay the refusal. It is zero unless a tarpit rule has run.
	tarpit time.Duration

	// matchFailed says that the condition of some route failed with an error.
	matchFailed bool
	// quotaFailed is the denial for the first enforced quota whose condition failed with an error.
	quotaFailed *refusal
}

func (d *decision) ruleState() *ruleState {
	if d.rules == nil {
		if d.ruleBuf == nil {
			d.ruleBuf = &ruleState{}
		}
		d.rules = d.ruleBuf
	}
	return d.rules
}

// reset may be called on nil.
func (s *ruleState) reset() {
	if s != nil {
		clear(s.edits)
		*s = ruleState{edits: s.edits[:0], replaced: s.replaced[:0]}
	}
}

// runPreAuthRules runs the global rules that come before the first one that needs the caller, so that
// a banned client costs no password check.
func (d *decision) runPreAuthRules() *refusal {
	global := &d.tables.rules
	if global.preAuth == 0 {
		return nil
	}
	answer, allowed := d.runRules(global.request[:global.preAuth], 0, nil)
	d.rules.allowed = allowed
	if answer != nil {
		// The route says which quotas and error pages apply.
		d.findRoute()
		answer.chargesAddress = true
	}
	return answer
}

// runPostAuthRules runs the remaining global rules, even for a denied request. It then runs the
// route's own rules, unless the request is denied. A rule may replace a denial with its own answer,
// but cannot lift it.
func (d *decision) runPostAuthRules(denied *refusal) *refusal {
	if denied != nil && !denied.chargesAddress {
		return denied
	}
	if late := d.tables.rules.request[d.tables.rules.preAuth:]; len(late) > 0 && !d.ruleState().allowed {
		if answer, _ := d.runRules(late, 0, nil); answer != nil {
			answer.chargesAddress = true
			return answer
		}
	}
	if denied != nil {
		return denied
	}
	if own := d.route.rules.request; len(own) > 0 {
		if answer, _ := d.runRules(own, 0, nil); answer != nil {
			return answer
		}
	}
	return d.authoriseRewrite()
}

// runResponseRules runs the response rules on the backend's head.
func (d *decision) runResponseRules(status int, header http.Header) *refusal {
	if d.rules != nil {
		// The request has been charged since.
		d.rules.readings = nil
	}
	for _, rules := range [...][]*policy.CompiledRule{d.tables.rules.response, d.route.rules.response} {
		if len(rules) == 0 {
			continue
		}
		if answer, _ := d.runRules(rules, status, header); answer != nil {
			return answer
		}
	}
	return nil
}

// runRules runs rules until one answers or allows. status and response are the backend's, and are 0
// and nil for request rules.
func (d *decision) runRules(rules []*policy.CompiledRule, status int, response http.Header) (answer *refusal, allowed bool) {
	in := d.conditionInput(d.Caller)
	in.Status = status
	in.ResponseHeader = response
	for _, rule := range rules {
		holds, err := d.ruleHolds(rule, in)
		if err = cmp.Or(rule.Fault, err); err == nil && holds {
			if rule.Action == policy.Allow {
				return nil, true
			}
			answer, err = d.applyRule(rule, in)
		}
		if err != nil {
			answer = d.newRuleAnswer(*d.expressionFailed("rule", rule.Name, err))
		}
		if answer != nil {
			d.Rule = rule.Name
			return answer, false
		}
	}
	return nil, false
}

func (d *decision) newRuleAnswer(r refusal) *refusal {
	d.rules.answer = r
	return &d.rules.answer
}

// applyRule performs a rule's action. It returns no answer if the request goes on to the next rule.
func (d *decision) applyRule(rule *policy.CompiledRule, in *condition.Input) (answer *refusal, err error) {
	switch rule.Action {
	case policy.Rewrite:
		return d.rewrite(rule, in)
	case policy.Deny, policy.Tarpit:
		answer = d.deny(rule)
	case policy.Redirect:
		answer, err = d.redirect(rule, in)
	case policy.ShowUsage:
		answer = d.showUsage()
	case policy.Respond:
		var body string
		contentType := cmp.Or(rule.ContentType, "text/plain; charset=utf-8")
		body, err = expandBody(rule.Text, contentType, in)
		answer = d.newRuleAnswer(refusal{status: cmp.Or(int(rule.Status), http.StatusOK), ending: traffic.RuleAnswered, page: &page{contentType, body}})
	default:
		return nil, d.editHeaders(rule, in, in.ResponseHeader)
	}
	if answer == nil || err != nil || len(rule.Edits) == 0 {
		return answer, err
	}
	if answer.header == nil {
		answer.header = http.Header{}
	}
	return answer, d.editHeaders(rule, in, answer.header)
}

func (d *decision) deny(rule *policy.CompiledRule) *refusal {
	const defaultDelay = 10 * time.Second
	ending := traffic.RuleDenied
	if rule.Action == policy.Tarpit {
		ending = traffic.Tarpitted
		d.rules.tarpit = rule.Delay.Or(defaultDelay)
	}
	return d.newRuleAnswer(refusal{
		status: cmp.Or(int(rule.Status), http.StatusForbidden), ending: ending, message: cmp.Or(rule.Message, forbidden.message), chargesAddress: true,
	})
}

// resolvedEdit is a change to one header, with its value worked out.
type resolvedEdit struct {
	name, value string
	adds        bool
}

// editHeaders changes header or, if that is nil, what the backend will get.
func (d *decision) editHeaders(rule *policy.CompiledRule, in *condition.Input, header http.Header) (err error) {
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
				d.rules.replaced = append(d.rules.replaced, resolved.name)
			}
		} else {
			d.rules.edits = append(d.rules.edits, resolved)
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
		if !edit.adds && !provider.IsDashed(edit.name) {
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
