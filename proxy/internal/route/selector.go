package route

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	expression "github.com/authd-proxy/authd/internal/condition"
	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/policy"
)

// Selector is the compiled match block of one route.
type Selector struct {
	route *policy.Route
	// prefix is path_prefix with no final slash.
	prefix     string
	conditions []condition
	// When is nil if the route has none.
	When *expression.Program
	// identity is equal for routes that have the same match block and priority.
	// A Table treats them as variants of one route.
	identity string

	// prefixes are the texts under which a Table indexes the route. The path of
	// every request that matches starts with one of them.
	prefixes []string
	// key, if it is not nil, is a matcher of exact values by which a Table also indexes the
	// route. Every request that matches has one of its values.
	key *matcher
}

// condition holds if any of its matchers does.
type condition []matcher

// matcher holds if any value from its source matches any of its patterns.
type matcher struct {
	source   source
	patterns []pattern
}

// Compile returns the selector of a valid route.
func Compile(route *policy.Route) *Selector {
	return newSelector(route, asWritten, policy.PathPattern)
}

// CompileCaseless is Compile for requests whose Path has been through pathcase.Fold.
func CompileCaseless(route *policy.Route) *Selector {
	return newSelector(route, pathcase.Fold, func(text string) (policy.Pattern, error) {
		pattern, err := policy.PathPattern(text)
		return pattern.Caseless(), err
	})
}

func newSelector(route *policy.Route, spellPath spelling, pathPattern func(string) (policy.Pattern, error)) *Selector {
	match := &route.Match
	encoded, _ := json.Marshal(match) // it holds only text and booleans
	s := &Selector{route: route, prefix: strings.TrimSuffix(spellPath(match.PathPrefix), "/"), identity: strconv.Itoa(route.Priority) + string(encoded)}
	if route.OnlyDecides() {
		// It must not stand in for a route that other listeners serve.
		s.identity += "decides"
	}
	s.When = expression.Stored(match.When)
	paths := newMatcher(source{kind: fromPath}, match.Paths, pathPattern, spellPath)
	s.prefixes = prefixesOf(s.prefix, paths.patterns)
	each := slices.Concat(
		[]matcher{newMatcher(source{kind: fromHost}, match.Hosts, policy.HostPattern, strings.ToLower)},
		newMatchers(fromHeader, match.Headers),
		newMatchers(fromQuery, match.Query),
		[]matcher{newMatcher(source{kind: fromMethod}, match.Methods, policy.ValuePattern, asWritten), paths},
	)
	for _, m := range each {
		if len(m.patterns) > 0 {
			s.require(m)
		}
	}
	s.require(newMatchers(fromHeader, match.AnyHeader)...)
	s.require(newMatchers(fromQuery, match.AnyQuery)...)
	return s
}

func (s *Selector) require(anyOf ...matcher) {
	if len(anyOf) == 0 {
		return
	}
	s.conditions = append(s.conditions, anyOf)
	if first := &anyOf[0]; s.key == nil && len(anyOf) == 1 && first.canBeKey() {
		s.key = first
	}
}

func (m *matcher) canBeKey() bool {
	inexact := slices.ContainsFunc(m.patterns, func(p pattern) bool { return !p.Exact() })
	return !inexact && m.source.kind != fromPath && m.source.kind != fromMethod
}

func newMatcher(from source, texts []string, compile func(string) (policy.Pattern, error), spell spelling) matcher {
	m := matcher{source: from}
	for _, text := range texts {
		compiled, _ := compile(text) // the route has been validated
		m.patterns = append(m.patterns, newPattern(compiled, spell))
	}
	return m
}

func newMatchers(kind sourceKind, conditions policy.Conditions) []matcher {
	var matchers []matcher
	for _, name := range slices.Sorted(maps.Keys(conditions)) {
		from := source{kind, name}
		if kind == fromHeader {
			from.name = http.CanonicalHeaderKey(name)
		}
		matchers = append(matchers, newMatcher(from, conditions[name], policy.ValuePattern, asWritten))
	}
	return matchers
}

// prefixesOf returns each start of the path patterns, or prefix in the place of a shorter one.
func prefixesOf(prefix string, paths []pattern) []string {
	if len(paths) == 0 {
		return []string{prefix}
	}
	var prefixes []string
	for _, p := range paths {
		for _, start := range p.starts {
			if len(start) < len(prefix) {
				start = prefix
			}
			prefixes = append(prefixes, start)
		}
	}
	slices.Sort(prefixes)
	return slices.Compact(prefixes)
}

func (s *Selector) matches(r *Request) bool {
	rest, below := strings.CutPrefix(r.Path, s.prefix)
	if !below || (rest != "" && rest[0] != '/') || (s.route.Match.Anonymous && r.Entity != "") {
		return false
	}
	if s.route.OnlyDecides() && !r.DecidesOnly {
		return false
	}
	for _, c := range s.conditions {
		if !c.holds(r) {
			return false
		}
	}
	return s.When == nil || r.Conditions.Holds(s.When, r.Entity == "")
}

func (c condition) holds(r *Request) bool {
	for i := range c {
		if r.mayFollowWith(c[i].source) || r.anyValue(c[i].source, c[i].accepts) {
			return true
		}
	}
	return false
}

func (m *matcher) accepts(value string) bool {
	for i := range m.patterns {
		if m.patterns[i].matches(value) {
			return true
		}
	}
	return false
}

// specificity is the number of conditions besides path_prefix.
func (s *Selector) specificity() int {
	specificity := len(s.conditions)
	if s.route.Match.Anonymous {
		specificity++
	}
	if s.When != nil {
		specificity++
	}
	return specificity
}

// Compare orders shared routes. It is negative if a is tried before b.
func Compare(a, b *Selector) int {
	return cmp.Or(
		cmp.Compare(b.route.Priority, a.route.Priority),
		cmp.Compare(len(b.prefix), len(a.prefix)),
		cmp.Compare(b.specificity(), a.specificity()),
		strings.Compare(a.route.Name, b.route.Name),
	)
}
