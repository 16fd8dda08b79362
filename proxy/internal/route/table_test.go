package route

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
)

func compile(t testing.TB, name string, priority int, match policy.Match) *Selector {
	route := &policy.Route{Name: name, URL: "http://backend.test", Priority: priority, Match: match}
	if err := route.Validate(); err != nil {
		t.Fatal(err)
	}
	return Compile(route)
}

// shapes are the ways in which many routes differ from each other.
var shapes = map[string]func(id string) policy.Match{
	"prefix":                  func(id string) policy.Match { return policy.Match{PathPrefix: "/t/" + id} },
	"regexp":                  func(id string) policy.Match { return policy.Match{Paths: []string{"/t/" + id + "/.*"}} },
	"regexp within a segment": paths("/t/ID.*"),
	"regexp with anchors":     paths("^/t/ID/(.*)/[0-9]+$"),
	"regexp with a choice":    paths("/(t|tenants)/ID/.*"),
	"regexp in any case":      paths("(?i)/t/ID/.*"),
	"regexp after a wildcard": paths("/[^/]+/ID/.*"),
	"host pattern":            func(id string) policy.Match { return policy.Match{Hosts: []string{id + `\.(test|example)`}} },
	"host":                    func(id string) policy.Match { return policy.Match{Hosts: []string{id + ".test"}} },
	"header":                  func(id string) policy.Match { return policy.Match{Headers: policy.Conditions{"Tenant": {id}}} },
	"query":                   func(id string) policy.Match { return policy.Match{Query: policy.Conditions{"tenant": {id}}} },
}

func paths(pattern string) func(id string) policy.Match {
	return func(id string) policy.Match {
		return policy.Match{Paths: []string{strings.ReplaceAll(pattern, "ID", id)}}
	}
}

func TestARegularExpressionIsIndexedByItsLiteralPrefix(t *testing.T) {
	for _, shape := range []string{"regexp", "regexp within a segment", "regexp with anchors", "regexp with a choice", "regexp in any case"} {
		table, r := tableOf(t, shape, 100)
		candidates := 0
		prefixes := table.unkeyed.PrefixesOf(r.Path)
		for list, more := prefixes.Next(); more; list, more = prefixes.Next() {
			candidates += list.Len()
		}
		if found := table.Find(r); candidates != 1 || found == nil || found.Route != 99 {
			t.Errorf("by %s, %+v was found among %d candidates", shape, found, candidates)
		}
	}
}

// tableOf returns a table of routes of one shape, and a request for the last of them.
func tableOf(t testing.TB, shape string, size int) (*Table[int], *Request) {
	table := &Table[int]{}
	batch := new(persistent.Batch)
	var id string
	for i := range size {
		id = fmt.Sprintf("%05d", i)
		table.Add(batch, &Entry[int]{Selector: compile(t, id, 0, shapes[shape](id)), Route: i})
	}
	return table, &Request{Path: "/t/" + id + "/items/7", Host: id + ".test:80", Query: "tenant=" + id, Header: http.Header{"Tenant": {id}}}
}

func TestFindDoesNotAllocate(t *testing.T) {
	// A regular expression draws on a sync.Pool, which the race detector empties at random.
	for _, shape := range []string{"prefix", "host", "header", "query"} {
		table, r := tableOf(t, shape, 100)
		var position int
		if allocations := testing.AllocsPerRun(10, func() { position = table.Find(r).Route }); allocations > 0 || position != 99 {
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
					if table.Find(r) == nil {
						b.Fatal("no route matches")
					}
				}
			})
		}
	}
}
