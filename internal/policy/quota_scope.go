package policy

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// quotaObject is an Object that is a quota.
type quotaObject interface {
	Object
	scope() *Scope
	// grouping returns group_by with its default. When it changes, the quota's buckets start afresh.
	grouping() GroupBy
	// define fills in what the type of quota adds to its Scope.
	define(*quota.Definition)
}

// Scope says which requests a quota is for.
type Scope struct {
	Name string `json:"name" authd:"label"`
	Meta
	Path        string   `json:"path,omitzero"`
	Role        string   `json:"role,omitzero"`
	User        string   `json:"user,omitzero"`
	Methods     []string `json:"methods,omitzero"`
	When        string   `json:"when,omitzero"`
	Inheritable bool     `json:"inheritable,omitzero"`
	Expiry
	Delegation
}

const maxPathSize = 4096

// ObjectName implements Object.
func (s *Scope) ObjectName() string { return s.Name }

func (s *Scope) scope() *Scope { return s }

func (s *Scope) validate() (err error) {
	s.Methods, err = normaliseMethods(s.Methods)
	if err != nil {
		return err
	}
	s.Path, err = cleanQuotaPath(s.Path)
	if err != nil {
		return schema.Within("path", err)
	}
	// A global quota reads back as inheritable, but the flag is not stored. If it were,
	// a patch that adds a path would leave the quota inheritable without anyone asking.
	s.Inheritable = s.Inheritable && s.Path != ""
	return cmp.Or(
		schema.Within("name", ValidateName(s.Name)),
		normaliseWhen(&s.When, condition.Authorised),
		schema.Within("role", validateRole(s.Role)),
		schema.Within("user", validateText(s.User, maxPathSize)),
		s.Expiry.validate(),
		s.validateAt(s.Path),
	)
}

func (s *Scope) references() []reference { return whenReferences(s.When, "when") }

// cleanQuotaPath drops empty segments, as the proxy does, and refuses what no cleaned path could match.
func cleanQuotaPath(path string) (string, error) {
	if err := validateText(path, maxPathSize); err != nil {
		return "", err
	}
	segments := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
	switch {
	case slices.Contains(segments, ".") || slices.Contains(segments, ".."):
		return "", errors.New(`a path cannot hold "." or ".." segments`)
	case strings.Contains(path, "?"):
		return "", errors.New("a quota matches the path alone, with no query")
	case len(segments) > 0 && strings.HasSuffix(path, "/"):
		segments = append(segments, "")
	}
	return strings.Join(segments, "/"), nil
}

func (s *Scope) presented() Scope {
	shown := *s
	shown.Inheritable = s.Inheritable || s.Path == ""
	return shown
}

// selector returns the scope as package quota reads it, with its path split by the namespaces of state.
func (s *Scope) selector(state *State) quota.Selector {
	namespace, path := state.SplitPath(s.Path)
	return quota.Selector{
		Namespace:   namespace,
		Path:        path,
		User:        s.User,
		Role:        s.Role,
		Methods:     s.Methods,
		When:        s.When,
		Inheritable: s.Inheritable,
	}
}

// selectorUniqueKeys refuses a second quota of one kind with the same selectors, since neither would take precedence.
func (s *Scope) selectorUniqueKeys(kind Kind) []uniqueKey {
	if s.DelegatedTo != "" {
		return nil // it stacks
	}
	key := strings.Join(append([]string{string(kind), s.Path, s.Role, s.User, s.When}, s.Methods...), "\x00")
	return []uniqueKey{{"path", key, "quota rule with similar properties exists under the name %q"}}
}

// Accounting says how a quota of requests or slots keeps its accounts.
type Accounting struct {
	GroupBy     GroupBy     `json:"group_by,omitzero"`
	IPv6Prefix  uint8       `json:"ipv6_prefix,omitzero"`
	Consistency Consistency `json:"consistency,omitzero"`
	Stack       bool        `json:"stack,omitzero"`
	Shadow      bool        `json:"shadow,omitzero"`
	// Message replaces the text of the quota's 429.
	Message string `json:"message,omitzero" level:"2"`
	// ClusterShares divides the limit among replicated clusters, by their names.
	ClusterShares map[string]float64 `json:"cluster_shares,omitzero" level:"2"`
}

const (
	defaultIPv6Prefix   = 64
	maxQuotaMessageSize = 1024
)

func (a *Accounting) validate() error {
	if a.IPv6Prefix > 128 {
		return schema.Errorf("ipv6_prefix", "must be between 1 and 128")
	}
	return cmp.Or(
		schema.Within("message", validateText(a.Message, maxQuotaMessageSize)),
		schema.Within("cluster_shares", validateClusterShares(a.ClusterShares)),
	)
}

func (a *Accounting) presented(groupBy GroupBy) Accounting {
	shown := *a
	shown.GroupBy = groupBy
	shown.IPv6Prefix = a.ipv6Prefix()
	shown.Consistency = cmp.Or(a.Consistency, "cluster")
	return shown
}

// define copies a into d. The defaults of a must be filled in.
func (a *Accounting) define(d *quota.Definition) {
	a.GroupBy.define(d)
	d.IPv6Prefix = int(a.IPv6Prefix)
	d.Consistency = quota.Consistency(slices.Index(a.Consistency.Choices(), string(a.Consistency)))
	d.Stack = a.Stack
	d.Shadow = a.Shadow
	d.Message = a.Message
}

// Consistency is the spelling of a quota.Consistency.
type Consistency string

// Choices implements schema.Enum, in the order of quota's constants.
func (Consistency) Choices() []string { return []string{"cluster", "strict", "node"} }
