package provider

import (
	"net/http"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
)

// Set is the providers of one version of the policy. It never changes, though
// its providers keep caches. Making one starts nothing.
type Set struct {
	state     *policy.State
	methods   map[string]*Method
	externals map[string]*External
	issuers   issuers
	// identity holds the headers that only a provider may send to a backend, spelled by Dashed.
	identity map[string]bool

	// Arguments and Headers name the places that any provider reads credentials from.
	Arguments, Headers []string
}

// NewSet returns the providers of state. One that is unchanged since previous,
// which may be nil, keeps its keys, caches and connections.
func NewSet(state *policy.State, logger hclog.Logger, previous *Set) *Set {
	if previous == nil {
		previous = &Set{}
	}
	if state.Same(previous.state, policy.ProviderKinds()...) {
		return previous
	}
	s := &Set{state: state, methods: map[string]*Method{}, externals: map[string]*External{}, identity: map[string]bool{}}
	for _, kind := range policy.ProviderKinds() {
		for record := range state.Records(kind) {
			s.add(record.Object.(policy.Provider), logger, previous)
		}
	}
	return s
}

func (s *Set) add(config policy.Provider, logger hclog.Logger, previous *Set) {
	name := config.ObjectName()
	for _, header := range config.IdentityHeaders() {
		// These two are not reserved, because clients need to send them on routes that do not use the provider.
		if header != "Authorization" && header != "Cookie" {
			s.identity[Dashed(string(header))] = true
		}
	}
	if external, ok := config.(*policy.ExternalAuth); ok {
		e := previous.externals[name]
		if e == nil || e.ExternalAuth != external {
			e = newExternal(external, logger.With("provider", name))
		}
		s.externals[name] = e
		return
	}
	m := previous.methods[name]
	if m == nil || m.config != config {
		m = newMethod(config, logger.With("provider", name))
	}
	s.methods[name] = m
	s.issuers.add(m)
	for _, from := range m.sources {
		switch {
		case from.part == policy.InQuery && !slices.Contains(s.Arguments, from.name):
			s.Arguments = append(s.Arguments, from.name)
		case from.part == policy.InHeader && !slices.Contains(s.Headers, from.name):
			s.Headers = append(s.Headers, from.name)
		}
	}
}

// Method returns a provider that a route of the same policy lists among its methods.
func (s *Set) Method(name string) *Method { return s.methods[name] }

// External returns the service that a route of the same policy names.
func (s *Set) External(name string) *External { return s.externals[name] }

// HasIdentityHeaders reports whether IsIdentityHeader can be true.
func (s *Set) HasIdentityHeaders() bool { return len(s.identity) > 0 }

// IsIdentityHeader reports whether a backend may trust the header as coming from
// some provider, so that a client must not send it.
func (s *Set) IsIdentityHeader(name string) bool { return s.identity[Dashed(name)] }

// Dashed returns a header's canonical name with "-" for each "_", "." or other punctuation, since CGI,
// PHP and frameworks modelled on them cannot tell these apart.
func Dashed(name string) string {
	return http.CanonicalHeaderKey(strings.Map(func(r rune) rune {
		if readsAsDash(r) {
			return '-'
		}
		return r
	}, name))
}

// IsDashed reports whether "-" is the only punctuation in a header's name.
func IsDashed(name string) bool {
	for _, r := range name {
		if readsAsDash(r) {
			return false
		}
	}
	return true
}

func readsAsDash(r rune) bool {
	return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '-'
}
