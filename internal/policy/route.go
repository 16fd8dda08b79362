package policy

import (
	"cmp"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// Route says which requests go where, and who may send them.
type Route struct {
	Name      string `json:"name" authd:"label"`
	Namespace string `json:"namespace,omitzero"`
	Priority  int    `json:"priority,omitzero"`
	Match     Match  `json:"match,omitzero"`
	Backend   string `json:"backend,omitzero"`
	URL       URL    `json:"url,omitzero"`
}

// Match holds a route's conditions. A request must meet all that are set.
type Match struct {
	PathPrefix string `json:"path_prefix,omitzero"`
}

// Kind implements Object.
func (*Route) Kind() Kind { return KindRoute }

// ObjectName implements Object.
func (r *Route) ObjectName() string { return r.Name }

// Validate implements Object.
func (r *Route) Validate() error {
	if r.Match.PathPrefix != "" && !strings.HasPrefix(r.Match.PathPrefix, "/") {
		return schema.Within("match", schema.Errorf("path_prefix", `must start with "/"`))
	}
	if (r.Backend == "") == (r.URL == "") {
		return schema.Errorf("backend", "a route needs either backend or url")
	}
	if r.URL != "" {
		if err := r.URL.validate(); err != nil {
			return schema.Within("url", err)
		}
	}
	return cmp.Or(
		schema.Within("name", ValidateName(r.Name)),
		schema.Within("namespace", settleNamespace(&r.Namespace)),
	)
}

func (r *Route) references() []reference {
	references := namespaceReference("namespace", r.Namespace)
	if r.Backend != "" {
		references = append(references, reference{[]string{"backend"}, Ref{KindBackend, r.Backend}})
	}
	return references
}

// prefixes returns the namespaces of the routes that have each path_prefix.
func (s *State) prefixes() map[string][]string {
	prefixes := map[string][]string{}
	for route := range All[*Route](s) {
		addPrefix(prefixes, route.Namespace, route.Match.PathPrefix)
	}
	return prefixes
}
