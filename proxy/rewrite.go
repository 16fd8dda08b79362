package proxy

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/route"
)

// backendPath is the cleaned path as rules have rewritten it. Routes, quotas and conditions never see it.
func (d *decision) backendPath() route.Path {
	if d.rules != nil && d.rules.hasPath {
		return d.rules.path
	}
	return d.forwardedPath()
}

// forwardedPath is the cleaned path, with its empty segments if the route keeps them, or another proxy may.
func (d *decision) forwardedPath() route.Path {
	if d.decidesOnly || (d.route != nil && policy.Enabled(d.route.KeepEmptySegments)) {
		return d.path.WithEmptySegments()
	}
	return d.path
}

// matchPattern returns the groups of a rule's pattern. It reports false if the rule has a pattern that path does not match.
func matchPattern(rule *policy.CompiledRule, path route.Path, in *condition.Input) (groups []string, matches bool) {
	if rule.Expression == nil {
		return nil, true
	}
	groups = path.Submatches(rule.ExpressionFor(in.FoldedPath != ""))
	return groups, groups != nil
}

// expandTarget fills in a rule's path, query or location. Only the placeholders go through escape.
func expandTarget(target *condition.Template, groups []string, in *condition.Input, escape func(condition.Part, string) (string, error)) (string, error) {
	return target.Expand(in, func(part condition.Part, text string) (string, error) {
		if part.IsPlaceholder() {
			return escape(part, text)
		}
		return policy.Capture.ReplaceAllStringFunc(text, func(capture string) string {
			if capture == "$$" {
				return "$"
			}
			return groups[capture[1]-'0']
		}), nil
	})
}

func (d *decision) rewrite(rule *policy.CompiledRule, in *condition.Input) (*refusal, error) {
	groups, matches := matchPattern(rule, d.backendPath(), in)
	if !matches {
		return nil, nil
	}
	d.rules.rewriter = rule
	d.rules.method = cmp.Or(rule.Method, d.rules.method)
	if err := d.rewriteQuery(rule, groups, in); err != nil || rule.Path == "" {
		return nil, err
	}
	return d.rewritePath(rule, groups, in)
}

// backendMethod is the method as rules have rewritten it. Routes, quotas and conditions never see it.
func (d *decision) backendMethod() string {
	if d.rules != nil && d.rules.method != "" {
		return d.rules.method
	}
	return d.Request.Method
}

// rewrittenRequest returns the request with the backend's method and query.
func (d *decision) rewrittenRequest() *http.Request {
	if d.rules == nil || (d.rules.method == "" && len(d.rules.queryEdits) == 0) {
		return d.Request
	}
	r := d.Request.WithContext(d.Request.Context())
	r.Method = d.backendMethod()
	r.URL = new(*r.URL)
	r.URL.RawQuery = d.rules.editQuery(r.URL.RawQuery)
	return r
}

func (d *decision) rewritePath(rule *policy.CompiledRule, groups []string, in *condition.Input) (*refusal, error) {
	target, err := expandTarget(rule.Text, groups, in, func(part condition.Part, text string) (string, error) {
		switch {
		case part.Text == "path" || part.Text == "raw_path":
			return in.RawPath, nil
		case text == "" || strings.ContainsAny(text, `/\`):
			// In "/tenants/{{claims.org}}/$1", either would let the client pick the tenant.
			return "", errors.New("a placeholder in the rewritten path is empty or contains a slash")
		}
		return url.PathEscape(text), nil
	})
	if err != nil {
		return nil, err
	}
	path, err := route.CleanRewritten(target)
	if err != nil {
		return d.newRuleAnswer(refusal{status: http.StatusBadRequest, ending: traffic.BadRequest, message: err.Error()}), nil //nolint:nilerr // the client's fault, not the rule's
	}
	if d.route != nil && policy.Enabled(d.route.KeepEmptySegments) && !strings.HasPrefix(target, "//") {
		path = path.WithEmptySegments()
	}
	d.rules.path = path
	d.rules.hasPath = true
	return nil, nil
}

// authoriseRewrite makes a rewritten request pass the authentication of a second route too, if that
// route guards the new method, path or query on the same server. Otherwise a rewrite could bypass it. The decision
// keeps its first route and caller.
func (d *decision) authoriseRewrite() *refusal {
	if d.rules == nil || d.rules.rewriter == nil {
		return nil
	}
	own := d.route
	request := d.Request
	path := d.path
	readings := d.otherReadings
	caller := d.Caller
	user := d.User
	proof := d.credentials
	failed := d.AuthFailed
	d.Request = d.rewrittenRequest()
	if d.rules.hasPath {
		d.setPath(d.rules.path)
	}
	d.tenantChosen = false
	denied := d.authoriseTargetRoute(own, proof)
	d.route = own
	d.Request = request
	d.setPath(path)
	d.otherReadings = readings
	d.Caller = caller
	d.User = user
	d.credentials = proof
	d.AuthFailed = failed || (denied != nil && d.AuthFailed)
	if denied != nil {
		d.Rule = d.rules.rewriter.Name
	}
	return cmp.Or(d.countAuthFailure(), denied)
}

// authoriseTargetRoute authorises the request for the route of its rewritten path. It identifies the
// caller afresh, since that route may trust other providers than own does.
func (d *decision) authoriseTargetRoute(own *compiledRoute, first credentials) *refusal {
	caller := d.Caller
	if !d.isDryRun() {
		d.credentials = credentials{}
		if refused := d.identify(); refused != nil {
			return refused
		}
	}
	d.route = d.lookUpRoute()
	if refused := d.checkRewrittenReadings(own); refused != nil {
		return refused
	}
	d.route = d.tables.shared.variantFor(d.route, caller)
	if d.route == nil || !d.sharesServer(own, d.route) {
		return nil
	}
	if d.route == own {
		return d.checkDeniedPaths()
	}
	if denied := d.checkRouteCondition(); denied != nil {
		return denied
	}
	if denied := d.authorise(); denied != nil {
		return denied
	}
	if denied := d.checkDeniedPaths(); denied != nil {
		return denied
	}
	// The server trusts the second route's headers on this path, so set them as that route would.
	var removals []resolvedEdit
	for _, name := range d.credentials.headers {
		if name != "" && name != "Cookie" && !slices.Contains(first.headers[:], name) && !policy.Enabled(d.route.ForwardCredentials) {
			removals = append(removals, resolvedEdit{name: name})
		}
	}
	d.rules.edits = append(removals, d.rules.edits...)
	for name, values := range d.credentials.injected {
		d.rules.edits = append(d.rules.edits, resolvedEdit{name: name, value: strings.Join(values, ", ")})
	}
	for _, edit := range d.route.requestEdits {
		if edit.name != "Host" {
			d.rules.edits = append(d.rules.edits, resolvedEdit{name: edit.name, value: d.expand(edit.template)})
		}
	}
	return nil
}

// checkRewrittenReadings refuses a rewritten path that own's server might read as that of a third route.
func (d *decision) checkRewrittenReadings(own *compiledRoute) *refusal {
	for _, reading := range d.otherReadings {
		if other := d.routeOfPath(reading.Path); other != nil && other != d.route && other != own && d.sharesServer(own, other) {
			return ambiguousPath
		}
	}
	avoidsGuard := func(other *compiledRoute) bool {
		return other != own && isNarrower(other, d.route) && d.guardsServerOf(own, other)
	}
	if d.anyRouteWithoutFinalSlash(d.Path, d.otherReadings, avoidsGuard) {
		return ambiguousPath
	}
	return nil
}

func (d *decision) sharesServer(a, b *compiledRoute) bool {
	// Another proxy may send any two routes to one server.
	if d.decidesOnly || a.pool == b.pool {
		return true
	}
	addresses := map[string]bool{}
	for _, address := range d.serversOf(a) {
		addresses[address] = true
	}
	for _, address := range d.serversOf(b) {
		if addresses[address] {
			return true
		}
	}
	return false
}

func (d *decision) serversOf(r *compiledRoute) (addresses []string) {
	if r.Backend == "" {
		return []string{r.URL.Location().Address}
	}
	for _, member := range policy.Get[*policy.Backend](d.tables.view.State, r.Backend).Members() {
		addresses = append(addresses, member.URL.Location().Address)
	}
	return addresses
}

func (d *decision) redirect(rule *policy.CompiledRule, in *condition.Input) (*refusal, error) {
	groups, matches := matchPattern(rule, d.path, in)
	if !matches {
		return nil, nil
	}
	location, err := expandTarget(rule.Text, groups, in, func(part condition.Part, text string) (string, error) {
		if part.Text == "path" {
			return in.RawPath, nil
		}
		return text, nil
	})
	if err != nil {
		return nil, err
	}
	if location == "" {
		return nil, errors.New("the redirect location is empty")
	}
	// A browser takes "//name" and "/\name" for another site. Only the rule's own text may ask for that.
	location = escapeLocation(location)
	if strings.HasPrefix(location, "//") && !strings.HasPrefix(rule.Location, "//") {
		location = "/" + strings.TrimLeft(location, "/")
	}
	return d.newRuleAnswer(refusal{
		status: cmp.Or(int(rule.Status), http.StatusFound), ending: traffic.RuleAnswered, header: http.Header{"Location": {location}}, page: &page{},
	}), nil
}

func escapeLocation(location string) string {
	var escaped strings.Builder
	for i := range len(location) {
		if c := location[i]; c <= ' ' || c > '~' || c == '\\' {
			escaped.WriteString(url.PathEscape(location[i : i+1]))
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}
