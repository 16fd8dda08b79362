package route

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
)

func compile(t testing.TB, name string, priority int, match policy.Match) *Selector {
	route := &policy.Route{Name: name, URL: "http://backend.test", Priority: priority, Match: match}
	if err := route.Validate(); err != nil {
		t.Fatal(err)
	}
	return Compile(route)
}

func TestTableFindsWhatAScanWould(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	some := func(from ...string) (picked []string) {
		for random.IntN(3) == 0 {
			picked = append(picked, pick(from...))
		}
		return picked
	}
	conditions := func(names ...string) policy.Conditions {
		c := policy.Conditions{}
		for _, name := range some(names...) {
			c[name] = append(some("1", "2"), pick("1", "2", "~[23]"))
		}
		return c
	}
	found := 0
	for range 200 {
		var selectors []*Selector
		for i := range 1 + random.IntN(20) {
			selectors = append(selectors, compile(t, fmt.Sprint("r", i), random.IntN(2), policy.Match{
				PathPrefix: pick("", "/", "/a", "/a/", "/a/b", "/ab", "/b"),
				Paths:      some("/", "/a", "/a/", "/a/b", "/a.*", "/a/.*", "/a/b/.+", "/(a|b)/c", "^/a/b$", "(?i)/A/b", "a"),
				Hosts:      some("x.test", "x.test:80", "y.test", "*.test", "y.*"),
				Methods:    some("GET", "PUT"),
				Headers:    conditions("K", "L"),
				Query:      conditions("k", "l"),
				AnyHeader:  conditions("K", "L"),
			}))
		}
		slices.SortFunc(selectors, Compare)
		table := NewTable(selectors)
		for range 50 {
			r := &Request{
				Method: pick("GET", "PUT"),
				Path:   pick("/", "/a", "/a/", "/ab", "/a/b", "/a/b/", "/a/b/c", "/b/c", "/c"),
				Host:   pick("x.test", "X.test:80", "y.test:81", "z"),
				Query:  pick("", "k=1", "k=3&k=2", "l=2&k=1"),
				Header: http.Header{pick("K", "L"): {pick("1", "2"), pick("2", "3")}},
			}
			want := slices.IndexFunc(selectors, func(s *Selector) bool { return s.matches(r) })
			if got := table.Find(r); got != want {
				t.Fatalf("%+v found route %d, but a scan finds %d", r, got, want)
			}
			if want >= 0 {
				found++
			}
		}
	}
	if found < 3000 {
		t.Errorf("only %d of the requests matched a route, which proves little", found)
	}
}

// shapes are the ways in which many routes differ from each other.
var shapes = map[string]func(id string) policy.Match{
	"prefix": func(id string) policy.Match { return policy.Match{PathPrefix: "/t/" + id} },
	"regexp": func(id string) policy.Match { return policy.Match{Paths: []string{"/t/" + id + "/.*"}} },
	"host":   func(id string) policy.Match { return policy.Match{Hosts: []string{id + ".test"}} },
	"header": func(id string) policy.Match { return policy.Match{Headers: policy.Conditions{"Tenant": {id}}} },
	"query":  func(id string) policy.Match { return policy.Match{Query: policy.Conditions{"tenant": {id}}} },
}

// tableOf returns a table of routes of one shape, and a request for the last of them.
func tableOf(t testing.TB, shape string, size int) (*Table, *Request) {
	var selectors []*Selector
	var id string
	for i := range size {
		id = fmt.Sprintf("%05d", i)
		selectors = append(selectors, compile(t, id, 0, shapes[shape](id)))
	}
	return NewTable(selectors), &Request{Path: "/t/" + id + "/items/7", Host: id + ".test:80", Query: "tenant=" + id, Header: http.Header{"Tenant": {id}}}
}

func TestFindDoesNotAllocate(t *testing.T) {
	// A regular expression draws on a sync.Pool, which the race detector empties at random.
	for _, shape := range []string{"prefix", "host", "header", "query"} {
		table, r := tableOf(t, shape, 100)
		var position int
		if allocations := testing.AllocsPerRun(10, func() { position = table.Find(r) }); allocations > 0 || position != 99 {
			t.Errorf("by %s, route %d was found with %v allocations", shape, position, allocations)
		}
	}
}

func BenchmarkFind(b *testing.B) {
	for shape := range shapes {
		for _, size := range []int{10, 10_000} {
			b.Run(fmt.Sprint(shape, "/", size), func(b *testing.B) {
				table, r := tableOf(b, shape, size)
				for b.Loop() {
					table.Find(r)
				}
			})
		}
	}
}
