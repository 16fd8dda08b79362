package route

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/pathcase"
	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
)

type chooser struct{ *rand.Rand }

func (c chooser) pick(from ...string) string { return from[c.IntN(len(from))] }

func (c chooser) some(from ...string) (picked []string) {
	for c.IntN(3) == 0 {
		picked = append(picked, c.pick(from...))
	}
	return picked
}

func (c chooser) conditions(names ...string) policy.Conditions {
	conditions := policy.Conditions{}
	for _, name := range c.some(names...) {
		conditions[name] = append(c.some("1", "2"), c.pick("1", "2", "~[23]"))
	}
	return conditions
}

func (c chooser) match() policy.Match {
	// Plain blocks recur, and so make variants.
	if c.IntN(5) == 0 {
		return policy.Match{PathPrefix: "/a/b", Hosts: c.some("x.test")}
	}
	return policy.Match{
		PathPrefix: c.pick("", "/", "/a", "/a/", "/a/b", "/ab", "/b"),
		Paths:      c.some("/", "/a", "/a/", "/a/b", "/a.*", "/a/.*", "/a/b/.+", "/(a|b)/c", "^/a/b$", "(?i)/A/b", "a"),
		Hosts:      c.some("x.test", "x.test:80", "y.test", "*.test", "y.*"),
		Methods:    c.some("GET", "PUT"),
		Headers:    c.conditions("K", "L"),
		Query:      c.conditions("k", "l"),
		AnyHeader:  c.conditions("K", "L"),
	}
}

func (c chooser) request() *Request {
	return &Request{
		Method: c.pick("GET", "PUT"),
		Path:   c.pick("/", "/a", "/a/", "/ab", "/a/b", "/a/b/", "/a/b/c", "/b/c", "/c"),
		Host:   c.pick("x.test", "X.test:80", "y.test:81", "z"),
		Query:  c.pick("", "k=1", "k=3&k=2", "l=2&k=1"),
		Header: http.Header{c.pick("K", "L"): {c.pick("1", "2"), c.pick("2", "3")}},
		Entity: c.pick("", "ann"), Namespace: c.pick("", "m", "n"),
		AnnouncedHeaders: c.some("k"),
	}
}

// scan finds the route for r with no index.
func scan(entries []*Entry[string], r *Request) *Entry[string] {
	first := slices.IndexFunc(entries, func(e *Entry[string]) bool { return e.Selector.matches(r) })
	if first < 0 {
		return nil
	}
	s := entries[first].Selector
	if r.Entity == "" || policy.Within(r.Namespace, s.route.Namespace) {
		return entries[first]
	}
	for _, namespace := range []string{r.Namespace, ""} {
		for _, e := range entries {
			if e.Selector.identity == s.identity && e.Selector.route.Namespace == namespace {
				return e
			}
		}
	}
	return entries[first]
}

func TestEveryVersionOfATableFindsWhatAScanWould(t *testing.T) {
	c := chooser{rand.New(rand.NewPCG(1, 2))}
	var table Table[string]
	byName := map[string]*Entry[string]{}
	var tables []Table[string]
	var sorted [][]*Entry[string]
	for range 300 {
		batch := new(persistent.Batch)
		for range 1 + c.IntN(5) {
			name := fmt.Sprint("r", c.IntN(25))
			if old := byName[name]; old != nil {
				table.Remove(batch, old)
				delete(byName, name)
			}
			if c.IntN(3) > 0 {
				byName[name] = &Entry[string]{Selector: compile(t, name, c.IntN(2), c.match()), Route: name}
				byName[name].Selector.route.Namespace = c.pick("", "m", "n")
				table.Add(batch, byName[name])
			}
		}
		tables = append(tables, table)
		sorted = append(sorted, slices.SortedFunc(maps.Values(byName), compareEntries))
	}
	found := 0
	for i := range tables {
		for range 30 {
			r := c.request()
			want := scan(sorted[i], r)
			if got := tables[i].Find(r); got != want {
				t.Fatalf("in version %d, %+v found %+v, but a scan finds %+v", i, r, got, want)
			}
			if want != nil {
				found++
			}
		}
	}
	if found < 3000 {
		t.Errorf("only %d of the requests matched a route, which proves little", found)
	}
	for _, e := range byName {
		table.Remove(nil, e)
	}
	if left := table.groups.Len() + table.unkeyed.Len() + table.keyed.Len(); left > 0 {
		t.Errorf("a table with no routes still has %d keys", left)
	}
}

func TestTheLiteralsOfAPatternRuleOutNoMatch(t *testing.T) {
	c := chooser{rand.New(rand.NewPCG(3, 4))}
	matched := 0
	for range 600 {
		var text strings.Builder
		for range 1 + c.IntN(4) {
			text.WriteString(c.pick("a", "S", "k", "/", "a/", "(a|s/)", "(a|)", "a?", "(a.*)?", "s+", ".", ".*", "[aS]", "[^a]", "(?i)", "(?i:ſ)", "(?-i:s)", "^", "$", `\b`, "a{2}", "|", "\uFFFD"))
		}
		path, _ := policy.PathPattern(text.String()) // one that is invalid is exact and empty
		host, _ := policy.HostPattern(text.String())
		for i, p := range []policy.Pattern{path, path.Caseless(), host} {
			spell := []spelling{asWritten, pathcase.Fold, strings.ToLower}[i]
			analysed := newPattern(p, spell)
			for range 40 {
				value := spell(strings.Join(append(c.some("a", "s", "/"), c.pick("a", "A", "s", "S", "ſ", "k", "\u212A", "/", "\xff"), c.pick("", "", "a", "/", "s")), ""))
				if !p.Matches(value) {
					continue
				}
				matched++
				if !analysed.matches(value) || !slices.ContainsFunc(analysed.starts, func(start string) bool { return strings.HasPrefix(value, start) }) {
					t.Fatalf("%q matches %q, but has the starts %q and the parts %q", text.String(), value, analysed.starts, analysed.parts)
				}
			}
		}
	}
	if matched < 1000 {
		t.Errorf("only %d texts matched, which proves little", matched)
	}
}
