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
	"github.com/authd-proxy/authd/internal/policy"
)

// Selector is the compiled match block of one route.
type Selector struct {
	route *policy.Route
	// stem is path_prefix with no final slash.
	stem       string
	conditions []condition
	// When is nil if the route has none.
	When *expression.Program
	// identity is the same for twins: routes that match the same requests and rank alike.
	identity string

	// stems and key say where a Table files the route. Any request that matches
	// lies at or below one of stems and, if there is a key, has one of its values.
	stems []string
	key   *test
}

// condition holds if any of its tests does.
type condition []test

// test holds if any value from its source fits any of its patterns.
type test struct {
	source   source
	patterns []policy.Pattern
}

// Compile returns the selector of a valid route.
func Compile(route *policy.Route) *Selector {
	m := &route.Match
	encoded, _ := json.Marshal(m) // it holds only text and booleans
	s := &Selector{route: route, stem: strings.TrimSuffix(m.PathPrefix, "/"), identity: strconv.Itoa(route.Priority) + string(encoded)}
	s.When = expression.Stored(m.When)
	paths := newTest(source{kind: fromPath}, m.Paths, policy.PathPattern)
	s.stems = stemsOf(s.stem, paths.patterns)
	each := slices.Concat(
		[]test{newTest(source{kind: fromHost}, m.Hosts, policy.HostPattern)},
		newTests(fromHeader, m.Headers),
		newTests(fromQuery, m.Query),
		[]test{newTest(source{kind: fromMethod}, m.Methods, policy.ValuePattern), paths},
	)
	for _, t := range each {
		if len(t.patterns) > 0 {
			s.require(t)
		}
	}
	s.require(newTests(fromHeader, m.AnyHeader)...)
	s.require(newTests(fromQuery, m.AnyQuery)...)
	return s
}

func (s *Selector) require(anyOf ...test) {
	if len(anyOf) == 0 {
		return
	}
	s.conditions = append(s.conditions, anyOf)
	if first := &anyOf[0]; s.key == nil && len(anyOf) == 1 && first.canBeKey() {
		s.key = first
	}
}

func (t *test) canBeKey() bool {
	inexact := slices.ContainsFunc(t.patterns, func(p policy.Pattern) bool { return !p.Exact() })
	return !inexact && t.source.kind != fromPath && t.source.kind != fromMethod
}

func newTest(from source, texts []string, compile func(string) (policy.Pattern, error)) test {
	t := test{source: from}
	for _, text := range texts {
		pattern, _ := compile(text) // the route has been validated
		t.patterns = append(t.patterns, pattern)
	}
	return t
}

func newTests(kind sourceKind, conditions policy.Conditions) []test {
	var tests []test
	for _, name := range slices.Sorted(maps.Keys(conditions)) {
		from := source{kind, name}
		if kind == fromHeader {
			from.name = http.CanonicalHeaderKey(name)
		}
		tests = append(tests, newTest(from, conditions[name], policy.ValuePattern))
	}
	return tests
}

// stemsOf narrows stem by the whole segments that each of paths starts with.
func stemsOf(stem string, paths []policy.Pattern) []string {
	if len(paths) == 0 {
		return []string{stem}
	}
	var stems []string
	for _, pattern := range paths {
		known := strings.TrimSuffix(pattern.Prefix, "/")
		if !pattern.Exact() {
			known = pattern.Prefix[:max(0, strings.LastIndexByte(pattern.Prefix, '/'))]
		}
		if len(known) < len(stem) {
			known = stem
		}
		stems = append(stems, known)
	}
	slices.Sort(stems)
	return slices.Compact(stems)
}

func (s *Selector) matches(r *Request) bool {
	rest, below := strings.CutPrefix(r.Path, s.stem)
	if !below || (rest != "" && rest[0] != '/') || (s.route.Match.Anonymous && r.Entity != "") {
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
		if r.anyValue(c[i].source, c[i].fits) {
			return true
		}
	}
	return false
}

func (t *test) fits(value string) bool {
	for _, pattern := range t.patterns {
		if pattern.Matches(value) {
			return true
		}
	}
	return false
}

// weight is the number of conditions besides path_prefix.
func (s *Selector) weight() int {
	weight := len(s.conditions)
	if s.route.Match.Anonymous {
		weight++
	}
	if s.When != nil {
		weight++
	}
	return weight
}

// Compare orders shared routes. It is negative if a is tried before b.
func Compare(a, b *Selector) int {
	return cmp.Or(
		cmp.Compare(b.route.Priority, a.route.Priority),
		cmp.Compare(len(b.stem), len(a.stem)),
		cmp.Compare(b.weight(), a.weight()),
		strings.Compare(a.route.Name, b.route.Name),
	)
}

// reaches reports whether the caller is one whom the route could admit.
func (s *Selector) reaches(r *Request) bool {
	return s.route.AdmitsAnonymous() || policy.Within(r.Namespace, s.route.Namespace) || slices.Contains(s.route.Auth.Users, r.Entity)
}
