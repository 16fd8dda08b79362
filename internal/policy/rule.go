package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/schema"
)

// Rule acts on the requests or responses that meet its condition.
type Rule struct {
	Name string `json:"name" authd:"label"`
	Meta
	Priority int   `json:"priority,omitzero"`
	Phase    Phase `json:"phase,omitzero"`
	// When is always true if it is empty.
	When   string `json:"when,omitzero"`
	Action Action `json:"action" authd:"required"`

	// Each action takes some of these. See actionFields.
	Status      uint16          `json:"status,omitzero"`
	Message     string          `json:"message,omitzero"`
	Delay       schema.Duration `json:"delay,omitzero"`
	Pattern     string          `json:"pattern,omitzero"`
	Location    string          `json:"location,omitzero"`
	Path        string          `json:"path,omitzero"`
	Method      string          `json:"method,omitzero" level:"2"`
	Query       string          `json:"query,omitzero" level:"2"`
	RemoveQuery []string        `json:"remove_query,omitzero" level:"2"`
	ContentType string          `json:"content_type,omitzero"`
	Body        string          `json:"body,omitzero"`
	Headers     RuleHeaders     `json:"headers,omitzero"`
	Names       []HeaderName    `json:"names,omitzero"`
}

// Phase says whether a rule is for requests, which is the default, or for backends' responses.
type Phase string

// ResponsePhase is the phase of rules for responses.
const ResponsePhase Phase = "response"

// Choices implements schema.Enum.
func (Phase) Choices() []string { return []string{"request", string(ResponsePhase)} }

// Action is what a rule does.
type Action string

// The actions.
const (
	Allow        Action = "allow"
	Deny         Action = "deny"
	Tarpit       Action = "tarpit"
	Redirect     Action = "redirect"
	Respond      Action = "respond"
	SetHeader    Action = "set_header"
	AddHeader    Action = "add_header"
	RemoveHeader Action = "remove_header"
	Rewrite      Action = "rewrite"
	ShowUsage    Action = "usage"
)

// Choices implements schema.Enum.
func (Action) Choices() []string {
	return []string{"allow", "deny", "tarpit", "redirect", "respond", "set_header", "add_header", "remove_header", "rewrite", "usage"}
}

// actionFields gives the field that each action needs, and the others that it takes.
var actionFields = map[Action]struct {
	needs string
	takes []string
	// level is the feature level of the action. Zero is the first.
	level feature.Level
}{
	Allow:        {},
	Deny:         {takes: []string{"status", "message", "headers"}},
	Tarpit:       {takes: []string{"status", "message", "headers", "delay"}},
	Redirect:     {needs: "location", takes: []string{"status", "pattern", "headers"}},
	Respond:      {takes: []string{"status", "content_type", "body", "headers"}},
	SetHeader:    {needs: "headers"},
	AddHeader:    {needs: "headers"},
	RemoveHeader: {needs: "names"},
	Rewrite:      {takes: []string{"path", "pattern", "method", "query", "remove_query"}},
	ShowUsage:    {takes: []string{"headers"}, level: 2},
}

const (
	maxRouteRules  = 256
	maxTarpitDelay = 5 * time.Minute
)

// Kind implements Object.
func (*Rule) Kind() Kind { return KindRule }

// ObjectName implements Object.
func (r *Rule) ObjectName() string { return r.Name }

// Validate implements Object.
func (r *Rule) Validate() error {
	if r.Action == ShowUsage {
		return schema.Errorf("action", "%q is only for a rule inside a route, which says who may call it", r.Action)
	}
	return r.validateInRoute()
}

func (r *Rule) validateInRoute() error {
	r.When = strings.TrimSpace(r.When)
	if err := cmp.Or(schema.Within("name", ValidateName(r.Name)), r.validateFields(), r.validateStatus(), r.validateValues(), r.validateRewrite()); err != nil {
		return err
	}
	return r.Compile().Fault
}

func (r *Rule) validateFields() error {
	fields, known := actionFields[r.Action]
	if !known {
		return schema.Errorf("action", "give one of %s", strings.Join(r.Action.Choices(), ", "))
	}
	given := schema.Encode(r, schema.ForFile)
	if _, has := given.Get(fields.needs); !has && fields.needs != "" {
		return schema.Errorf(fields.needs, "the action %q needs this field", r.Action)
	}
	taken := append([]string{"name", "description", "owner", "priority", "phase", "when", "action", fields.needs}, fields.takes...)
	for _, field := range given.Fields {
		if !slices.Contains(taken, field.Name) {
			return schema.Errorf(field.Name, "has no meaning for the action %q", r.Action)
		}
	}
	return nil
}

func (r *Rule) validateStatus() error {
	redirects := []uint16{http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect}
	switch {
	case r.Status == 0:
	case r.Action == Redirect:
		if !slices.Contains(redirects, r.Status) {
			return schema.Errorf("status", "a redirect's is 301, 302, 303, 307 or 308")
		}
	case r.Status == http.StatusTooManyRequests:
		return schema.Errorf("status", "429 is for quotas, which know how long the client must wait")
	case r.Action != Respond:
		return schema.Within("status", validateErrorStatus(r.Status))
	case r.Status < http.StatusOK || r.Status > 599:
		return schema.Errorf("status", "must be between 200 and 599")
	case r.Body != "" && (r.Status == http.StatusNoContent || r.Status == http.StatusNotModified):
		return schema.Errorf("body", "a %d response cannot have one", r.Status)
	}
	return nil
}

func (r *Rule) validateValues() error {
	switch {
	case r.Phase == ResponsePhase && (r.Action == Tarpit || r.Action == Rewrite || r.Action == ShowUsage):
		return schema.Errorf("action", "%q is for requests only", r.Action)
	case time.Duration(r.Delay) > maxTarpitDelay:
		return schema.Errorf("delay", "cannot be longer than 5m")
	case r.Path != "" && (r.Path[0] != '/' || hasDotSegment(r.Path)):
		return schema.Errorf("path", `must start with "/" and hold no "." or ".." segment`)
	}
	for i, name := range r.Names {
		if name == "" || slices.Contains(framingHeaders, string(name)) {
			return schema.WithinItem("names", i, fmt.Errorf("the header %q cannot be removed", name))
		}
	}
	return cmp.Or(
		schema.Within("message", validateText(r.Message, maxPatternSize)),
		schema.Within("pattern", validateText(r.Pattern, maxPatternSize)),
		schema.Within("location", validateText(r.Location, maxPatternSize)),
		schema.Within("path", validateText(r.Path, maxPatternSize)),
		validatePage(r.ContentType, r.Body),
		schema.Within("headers", Headers(r.Headers).validateBy(func(text string) error { return validateText(text, maxTemplateSize) })),
	)
}

func hasDotSegment(path string) bool {
	return strings.Contains(path+"/", "/./") || strings.Contains(path+"/", "/../")
}

// RuleHeaders maps a header to a condition.Template.
type RuleHeaders map[string]string

// RedactedEntry implements schema.SensitiveMap. A value made only of placeholders holds no secret.
func (h RuleHeaders) RedactedEntry(name string) string {
	if !NamesSecret(name) {
		return h[name]
	}
	template, err := condition.ParseTemplate(h[name], condition.Answered)
	if err != nil || slices.ContainsFunc(template.Parts, func(p condition.Part) bool { return !p.IsPlaceholder() }) {
		return schema.Keep
	}
	return h[name]
}

// CompiledRule is a Rule that is ready to run.
type CompiledRule struct {
	*Rule
	condition.Uses
	// Fault is set if the rule does not compile. It then fails for every request.
	Fault error

	Condition *condition.Program
	// WithoutFinalSlash is a second condition for a path that ends in a slash, or nil. Only a rule that refuses has one.
	WithoutFinalSlash *condition.Program
	// Expression is Pattern, or nil.
	Expression *regexp.Regexp
	// caseless is Expression with letter case ignored. ExpressionFor compiles it when it is first needed.
	caseless atomic.Pointer[regexp.Regexp]
	// Text is Location, Path or Body, whichever the action takes.
	Text *condition.Template
	// NewQuery is Query, or nil.
	NewQuery *condition.Template
	// Edits hold Headers and Names.
	Edits []RuleEdit

	references []reference
}

// RuleEdit is one header that a rule changes.
type RuleEdit struct {
	Name string
	// Value is nil for a header that is removed.
	Value *condition.Template
}

// Capture is how a rule's location or path names a group of its pattern. "$$" is a plain "$".
var Capture = regexp.MustCompile(`\$[0-9$]`)

// Compile returns the rule's compiled form.
func (r *Rule) Compile() *CompiledRule {
	c := &CompiledRule{Rule: r}
	stage := condition.Authorised
	if r.Phase == ResponsePhase {
		stage = condition.Answered
	}
	if r.When != "" {
		var err error
		c.Condition, err = condition.Compile(r.When, stage)
		if err != nil {
			c.Fault = schema.Within("when", err)
			return c
		}
		c.use(c.Condition.Uses, "when")
		if r.refuses() {
			c.WithoutFinalSlash = condition.WithoutFinalSlash(r.When, stage)
		}
	}
	c.Fault = cmp.Or(c.compileText(stage), schema.Within("query", c.compileQuery(stage)), c.compileEdits(stage))
	return c
}

func (r *Rule) refuses() bool {
	return r.Action == Deny || r.Action == Tarpit || (r.Action == Respond && r.Status >= http.StatusBadRequest)
}

func (c *CompiledRule) use(uses condition.Uses, field ...string) {
	c.Add(uses)
	c.references = slices.Concat(c.references, tableReferences(uses, field...), quotaReferences(uses, field...))
}

func (c *CompiledRule) compileText(stage condition.Stage) (err error) {
	field := cmp.Or(actionFields[c.Action].needs, "body")
	if c.Action == Rewrite {
		field = "path"
	}
	c.Text, err = condition.ParseTemplate(c.Location+c.Path+c.Body, stage)
	if err != nil {
		return schema.Within(field, err)
	}
	c.use(c.Text.Uses, field)
	if c.Pattern != "" {
		c.Expression, err = regexp.Compile("(?s)" + c.Pattern)
		if err != nil {
			return schema.Within("pattern", err)
		}
	}
	for _, part := range c.Text.Parts {
		if !part.IsPlaceholder() && c.Action != Respond {
			err = cmp.Or(err, c.checkTarget(part.Text))
		}
	}
	return schema.Within(field, err)
}

// checkTarget checks plain text of a location or a path.
func (c *CompiledRule) checkTarget(text string) error {
	if c.Action == Rewrite && (strings.ContainsAny(text, "?#") || strings.Contains(percentEscape.ReplaceAllString(text, ""), "%")) {
		return errors.New(`a path spells "?", "#" and "%" as escapes; to change the query, set query`)
	}
	return c.checkCaptures(text)
}

func (c *CompiledRule) checkCaptures(text string) error {
	for _, capture := range Capture.FindAllString(text, -1) {
		if group, err := strconv.Atoi(capture[1:]); err == nil && (c.Expression == nil || group > c.Expression.NumSubexp()) {
			return fmt.Errorf(`pattern has no group %s; write "$$" for a plain "$"`, capture)
		}
	}
	return nil
}

func (c *CompiledRule) compileEdits(stage condition.Stage) error {
	for _, name := range slices.Sorted(maps.Keys(c.Headers)) {
		value, err := condition.ParseTemplate(c.Headers[name], stage)
		if err != nil {
			return schema.Within("headers", schema.Within(name, err))
		}
		c.use(value.Uses, "headers", name)
		c.Edits = append(c.Edits, RuleEdit{http.CanonicalHeaderKey(name), value})
	}
	for _, name := range c.Names {
		c.Edits = append(c.Edits, RuleEdit{Name: string(name)})
	}
	return nil
}

func (r *Rule) references() []reference { return r.Compile().references }

func validateRouteRules(rules []Rule) error {
	if len(rules) > maxRouteRules {
		return schema.Errorf("rules", "a route cannot have more than %d", maxRouteRules)
	}
	for i := range rules {
		rule := &rules[i]
		err := rule.validateInRoute()
		switch {
		case err != nil:
		case slices.ContainsFunc(rules[:i], func(other Rule) bool { return other.Name == rule.Name }):
			err = schema.Errorf("name", "this route has another rule called %q", rule.Name)
		case rule.Priority != 0:
			err = schema.Errorf("priority", "a route's rules run in the order written")
		}
		if err != nil {
			return schema.WithinItem("rules", i, err)
		}
	}
	return nil
}

// conditionReferences returns the lists and maps that a route's conditions, rules and pages name.
func (r *Route) conditionReferences() []reference {
	references := append(whenReferences(r.Match.When, "match", "when"), r.Responses.references()...)
	for i := range r.Rules {
		for _, ref := range r.Rules[i].references() {
			references = append(references, reference{append([]string{"rules", strconv.Itoa(i)}, ref.field...), ref.target})
		}
	}
	return references
}

// normaliseWhen checks a condition, which may be empty, that is decided at stage.
func normaliseWhen(when *string, stage condition.Stage) error {
	*when = strings.TrimSpace(*when)
	if *when == "" {
		return nil
	}
	program, err := condition.Compile(*when, stage)
	if err == nil {
		err = checkReadsNoQuota(program.Uses)
	}
	return schema.Within("when", err)
}

func whenReferences(when string, field ...string) []reference {
	if program := condition.Stored(when); program != nil {
		return tableReferences(program.Uses, field...)
	}
	return nil
}

// ExpressionFor returns Expression, which must be set, or its counterpart that ignores letter case.
func (c *CompiledRule) ExpressionFor(caseless bool) *regexp.Regexp {
	if !caseless {
		return c.Expression
	}
	if c.caseless.Load() == nil {
		c.caseless.Store(caselessExpression(c.Expression))
	}
	return c.caseless.Load()
}
