package quota

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// The naive resolver follows the manual line by line, with no index.

func atOrBelow(namespace, ancestor string) bool {
	return ancestor == "" || namespace == ancestor || strings.HasPrefix(namespace, ancestor+"/")
}

func isExact(path string) bool { return path != "" && !strings.ContainsAny(path[len(path)-1:], "*/") }

func naiveCovers(s Selector, r *Request) bool {
	path := strings.TrimPrefix(r.Path, "/")
	if r.RouteNamespace != "" && atOrBelow(path, r.RouteNamespace) {
		path = strings.TrimPrefix(path[len(r.RouteNamespace):], "/")
	}
	switch {
	case !atOrBelow(r.Namespace, s.Namespace),
		s.User != "" && s.User != r.Entity,
		s.Role != "" && !slices.Contains(r.Roles, s.Role),
		s.Methods != nil && !slices.Contains(s.Methods, r.Method):
		return false
	case s.Path == "":
		return s.User != "" || s.Role != "" || s.Inheritable || s.Namespace == "" || s.Namespace == r.Namespace
	case !atOrBelow(s.Namespace, r.RouteNamespace):
		return false
	case isExact(s.Path):
		return path == s.Path || path == s.Path+"/"
	case strings.HasSuffix(s.Path, "*"):
		return strings.HasPrefix(path, strings.TrimSuffix(s.Path, "*"))
	default:
		return strings.HasPrefix(path+"/", s.Path)
	}
}

// naiveWinner narrows the field rule by rule, until only twins are left.
func naiveWinner(field []*Definition, r *Request) []*Definition {
	keepBest := func(score func(Selector) int) {
		best := score(slices.MaxFunc(field, func(a, b *Definition) int { return score(a.Selector) - score(b.Selector) }).Selector)
		field = slices.DeleteFunc(slices.Clone(field), func(d *Definition) bool { return score(d.Selector) < best })
	}
	prefer := func(is func(Selector) bool) {
		keepBest(func(s Selector) int { return map[bool]int{true: 1}[is(s)] })
	}
	prefer(func(s Selector) bool { return s.User != "" })
	prefer(func(s Selector) bool { return s.User == "" && s.Role != "" })
	prefer(func(s Selector) bool { return isExact(s.Path) })
	prefer(func(s Selector) bool { return s.Path != "" })
	keepBest(func(s Selector) int { return len(strings.TrimSuffix(s.Path, "*")) })
	prefer(func(s Selector) bool { return strings.HasSuffix(s.Path, "*") })
	keepBest(func(s Selector) int { return len(s.Namespace) })
	prefer(func(s Selector) bool { return s.Role != "" })
	keepBest(func(s Selector) int { return -slices.Index(r.Roles, s.Role) })
	prefer(func(s Selector) bool { return s.Methods != nil })
	keepBest(func(s Selector) int { return -len(s.Methods) })
	return field
}

func naiveResolve(all []*Definition, r *Request) (names []string) {
	for _, d := range all {
		if !naiveCovers(d.Selector, r) {
			continue
		}
		field := []*Definition{d}
		for _, rival := range all {
			if !rival.Stack && !rival.Shadow && rival.Measure == d.Measure && naiveCovers(rival.Selector, r) {
				field = append(field, rival)
			}
		}
		if d.Stack || slices.Contains(naiveWinner(field, r), d) {
			names = append(names, d.Name)
		}
	}
	slices.Sort(names)
	return names
}

func pickOne[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

var someNamespaces = []string{"", "", "a", "a/b", "a/b/c", "ab"}

func randomQuotas(random *rand.Rand) (all []*Definition) {
	taken := map[string]bool{}
	for i := range random.IntN(30) {
		d := &Definition{
			Name: fmt.Sprint("q", i), ID: uint64(i), Measure: pickOne(random, Requests, Requests, Slots),
			Stack: random.IntN(8) == 0, Shadow: random.IntN(8) == 0,
			Selector: Selector{
				Namespace: pickOne(random, someNamespaces...),
				Path:      pickOne(random, "", "", "", "*", "x/", "x*", "x/*", "x/y", "x/y/", "x/y*", "x/y/z", "xy/"),
				User:      pickOne(random, "", "", "", "", "", "", "u1", "u2"),
				Role:      pickOne(random, "", "", "", "", "r1", "r2"),
				Methods:   pickOne(random, nil, nil, nil, []string{"GET"}, []string{"GET", "PUT"}),
			},
		}
		// The policy refuses twins.
		if twin := fmt.Sprint(d.Measure, d.Selector); d.Stack || d.Shadow || !taken[twin] {
			taken[twin] = taken[twin] || (!d.Stack && !d.Shadow)
			d.Selector.Inheritable = random.IntN(2) == 0
			all = append(all, d)
		}
	}
	return all
}

func randomRequest(random *rand.Rand) *Request {
	r := &Request{
		Namespace: pickOne(random, someNamespaces...), RouteNamespace: pickOne(random, someNamespaces...),
		Path:   pickOne(random, "", "", "/a", "/a/b") + pickOne(random, "/", "/x", "/x/", "/xy", "/x/y", "/x/y/", "/x/yz", "/x/y/z"),
		Method: pickOne(random, "GET", "PUT", "POST"), Entity: pickOne(random, "", "u1", "u2"),
		Roles: pickOne(random, nil, []string{"r1"}, []string{"r1", "r2"}, []string{"r2", "r1", "r2"}),
	}
	if !atOrBelow(r.Namespace, r.RouteNamespace) {
		r.Namespace = r.RouteNamespace
	}
	return r
}

func TestResolveAndExplainAgreeWithANaiveResolver(t *testing.T) {
	for seed := range uint64(600) {
		random := rand.New(rand.NewPCG(seed, 0))
		all := randomQuotas(random)
		set := NewSet(all, Exemptions{})
		for range 20 {
			r := randomRequest(random)
			var explained []string
			for _, e := range set.Explain(r) {
				if e.Applies {
					explained = append(explained, e.Quota.Name)
				}
			}
			slices.Sort(explained)
			if got, want := chargedNames(set, r), naiveResolve(all, r); !slices.Equal(got, want) || !slices.Equal(explained, want) {
				for _, d := range all {
					t.Logf("%s %+v", d.Name, d.Selector)
				}
				t.Fatalf("seed %d, %+v: resolved %v and explained %v, want %v", seed, r, got, explained, want)
			}
		}
	}
}
