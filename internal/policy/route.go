package policy

import (
	"cmp"
	"errors"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Route says which requests go where, and who may send them.
type Route struct {
	Name string `json:"name" authd:"label"`
	Meta
	Namespace string `json:"namespace,omitzero"`
	Priority  int    `json:"priority,omitzero"`
	Match     Match  `json:"match,omitzero"`
	Backend   string `json:"backend,omitzero"`
	URL       URL    `json:"url,omitzero"`
	// Forward is on unless it is set to false. See OnlyDecides.
	Forward *bool `json:"forward,omitzero" level:"2"`
	// RequestPathArg sends every request to the backend's URL as written, with
	// the client's path and query in this argument.
	RequestPathArg string `json:"request_path_arg,omitzero"`
	Forwarding

	// Cost is the tokens that a request takes, 1 if not set. The backend may correct it in CostHeader.
	Cost       uint32     `json:"cost,omitzero"`
	CostHeader HeaderName `json:"cost_header,omitzero"`

	API API `json:"api,omitzero" level:"2"`
	// DefaultOutputTokens is what a call to an LLM API reserves for its output if it states no cap.
	DefaultOutputTokens *uint32 `json:"default_output_tokens,omitzero" level:"2"`

	Auth     RouteAuth `json:"auth,omitzero"`
	IPFilter *IPFilter `json:"ip_filter,omitzero"`
	CORS     *CORS     `json:"cors,omitzero" level:"2"`
	// DenyPaths are regular expressions for the whole decoded path. A request that fits one gets 403, and tries no other route.
	DenyPaths []string `json:"deny_paths,omitzero" level:"2"`

	// Rules run in order, for the requests that Auth has let in.
	Rules []Rule `json:"rules,omitzero" authd:"block=rule"`
	Responses
}

// Kind implements Object.
func (*Route) Kind() Kind { return KindRoute }

// ObjectName implements Object.
func (r *Route) ObjectName() string { return r.Name }

// OnlyDecides reports whether the route exists only for decision listeners, and so needs no backend.
func (r *Route) OnlyDecides() bool { return r.Forward != nil && !*r.Forward }

// Validate implements Object.
func (r *Route) Validate() error {
	if (r.Backend != "" && r.URL != "") || (r.Backend == "" && r.URL == "" && !r.OnlyDecides()) {
		return schema.Errorf("backend", "a route needs either backend or url")
	}
	if r.URL != "" {
		if err := r.URL.validate(); err != nil {
			return schema.Within("url", err)
		}
	}
	return cmp.Or(
		schema.Within("name", ValidateName(r.Name)),
		schema.Within("namespace", normaliseNamespace(&r.Namespace)),
		schema.Within("match", r.Match.validate()),
		schema.Within("request_path_arg", validateText(r.RequestPathArg, maxNameSize)),
		r.validateAPI(),
		validatePatterns("deny_paths", r.DenyPaths, deniedPathPattern),
		r.validateHeaders(),
		validateRouteRules(r.Rules),
		r.validateResponses(),
		schema.Within("cors", r.CORS.validate()),
		schema.Within("auth", r.Auth.validate(r.Match.Anonymous)),
	)
}

// deniedPathPattern refuses a pattern that no path can fit, since it would deny nothing.
func deniedPathPattern(text string) (Pattern, error) {
	p, err := PathPattern(text)
	if err == nil && (p.Exact() || p.Prefix != "") && !strings.HasPrefix(p.Prefix, "/") {
		err = errors.New(`the pattern must fit a whole path, which starts with "/"`)
	}
	return p, err
}

func (r *Route) references() []reference {
	references := append(namespaceReference("namespace", r.Namespace), r.Auth.references()...)
	references = append(references, r.conditionReferences()...)
	if r.Backend != "" {
		references = append(references, reference{[]string{"backend"}, Ref{KindBackend, r.Backend}})
	}
	return references
}

// IPFilter admits or refuses clients by address.
type IPFilter struct {
	// Allow, if it is not empty, refuses every other address. Deny outweighs it.
	Allow schema.Networks `json:"allow,omitzero"`
	Deny  schema.Networks `json:"deny,omitzero"`
	// RealIPHeader is where a trusted proxy states the address for this filter alone.
	RealIPHeader HeaderName `json:"real_ip_header,omitzero"`
}
