package api_test

import (
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api"
	"github.com/authd-proxy/authd/internal/testutil"
)

// keys also checks that key_info describes exactly the keys.
func (r response) keys() []string {
	r.Helper()
	var answer struct {
		Data struct {
			Keys []string
			Info map[string]json.RawMessage `json:"key_info"`
		}
	}
	testutil.Must(r, json.Unmarshal([]byte(r.body), &answer))
	if info := answer.Data.Info; info != nil && !slices.Equal(slices.Sorted(maps.Keys(info)), slices.Sorted(slices.Values(answer.Data.Keys))) {
		r.Errorf("%s: key_info does not fit the keys: %s", r.call, r.body)
	}
	return answer.Data.Keys
}

func TestEveryListComesInPages(t *testing.T) {
	s := startShowroom(t)
	s.furnish() // a second key and token
	s.put("sys/apply", `{"objects":{
		"model":[{"name":"y","input_price":1}],
		"namespace":[{"name":"x-1"}], "backend":[{"name":"y","urls":["http://127.0.0.1:1"]}], "user":[{"name":"y"}],
		"route":[{"name":"y","url":"http://127.0.0.1:1"}], "list":[{"name":"y"}], "map":[{"name":"y"}], "rule":[{"name":"y","when":"method == 'PUT'","action":"deny"}],
		"quota/rate-limit":[{"name":"y","path":"y","rate":1}], "quota/concurrency":[{"name":"y","path":"y","max_concurrent":1}],
		"quota_override":[{"quota":"x","key":"192.0.2.2","rate":3},{"quota":"x","key":"192.0.2.2","max_concurrent":3}],
		"quota/lease-count":[{"name":"y","path":"x/","max_leases":1}]}}`).is(200)
	for _, route := range api.RouteNames() {
		if route.Method != "LIST" {
			continue
		}
		list := s.example(route)
		all := list.send().is(200).keys()
		if len(all) < 2 {
			t.Fatalf("LIST %s needs two objects to page through", route.Path)
		}
		after := ""
		for _, want := range all {
			if got := list.send("limit=1", "after="+url.QueryEscape(after)).is(200).keys(); !slices.Equal(got, []string{want}) {
				t.Errorf("LIST %s: after %q comes %q, want %q", route.Path, after, got, want)
			}
			after = want
		}
		list.send("after=" + url.QueryEscape(after)).is(404)
		if got := list.send("search=" + url.QueryEscape(after)).is(200).keys(); !slices.Contains(got, after) {
			t.Errorf("LIST %s: a search for %q finds %q", route.Path, after, got)
		}
		list.send("search=nothing+has+this").is(404)
		list.send("limit=many").is(400, "limit")
	}
}

func TestLimitAndAfterActAsInOpenBao(t *testing.T) {
	a := start(t)
	for _, name := range []string{"ab", "ef", "ij", "mn"} {
		a.put("sys/users/"+name, "").is(204)
	}
	const all = `["ab","ef","ij","mn"]`
	for query, want := range map[string]string{
		"limit=0": all, "limit=-1": all, "limit=1000": all, "limit=&after=": all, "after=a": all,
		"after=b": `["ef","ij","mn"]`, "after=b&limit=2": `["ef","ij"]`, "after=ij&limit=1": `["mn"]`,
	} {
		testutil.Equal(t, query, a.get("sys/users?list=true&"+query).is(200).field("data.keys"), want)
	}
	a.list("sys/users?after=z").is(404, missing)
}

func TestSearchNarrowsAListBeforeItIsPaged(t *testing.T) {
	a := start(t)
	a.put("sys/apply", `{"objects":{
		"namespace":[{"name":"acme"}, {"name":"other"}],
		"user":[{"name":"Ann"}, {"name":"bob","roles":["planner"],"tokens":["s3cret-token"]}, {"name":"cy"}, {"name":"hanna","namespace":"acme"}],
		"route":[{"name":"r","url":"http://u:s3cret@127.0.0.1:1","match":{"hosts":["shop.test", "*.Example.com"]}}],
		"quota/rate-limit":[{"name":"p","path":"reports/","rate":1}, {"name":"q","user":"cy","rate":1}]}}`).is(200)
	for query, want := range map[string]string{
		"users?search=aNN": `["Ann","bob","hanna"]`, "users?search=ann&after=Ann&limit=1": `["bob"]`, "users?search=acme&detailed=true": `["hanna"]`,
		"routes?search=api.example.com": `["r"]`,
		"routes?search=shop":            `["r"]`, "quotas/rate-limit?search=reports": `["p"]`, "quotas/rate-limit?search=cy": `["q"]`, "namespaces?search=cm": `["acme/"]`,
	} {
		testutil.Equal(t, query, a.list("sys/"+query).is(200).field("data.keys"), want)
	}
	testutil.Equal(t, "a search in a namespace", a.list("acme/sys/users?search=ann").is(200).field("data.keys"), `["hanna"]`)
	a.list("sys/users?search=s3cret").is(404, missing)
	a.list("sys/routes?search=badexample.com").is(404, missing)
	a.list("sys/routes?search=s3cret").is(404, missing)

	a.put("sys/keys", `{"user":"cy","ttl":"1h"}`).is(200)
	a.put("sys/keys", `{"user":"hanna","ttl":"1h"}`).is(200)
	if got, want := a.list("sys/keys?search=HANNA").is(200).keys(), a.list("sys/keys?user=hanna").is(200).keys(); !slices.Equal(got, want) {
		t.Errorf("a search for a user finds the keys %v, want %v", got, want)
	}
}
