package policy

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/schema"
)

func decodeKind(t *testing.T, kind Kind, fields string) (Object, error) {
	t.Helper()
	value, err := schema.ParseJSON([]byte("{" + fields + "}"))
	if err != nil {
		t.Fatal(err)
	}
	if !kind.Info().Singleton {
		value = value.With("name", schema.String("x"))
	}
	return Decode(kind, value)
}

func TestFaultsInRulesAndConditions(t *testing.T) {
	for _, c := range []struct {
		kind         Kind
		fields, want string
	}{
		{KindRule, `"action":""`, "action: give one of"},
		{KindRule, `"action":"redirect"`, "location: the action"},
		{KindRule, `"action":"allow","status":403`, "status: has no meaning"},
		{KindRule, `"action":"deny","status":200`, "between 400"},
		{KindRule, `"action":"deny","status":429`, "for quotas"},
		{KindRule, `"action":"redirect","location":"/","status":200`, "301"},
		{KindRule, `"action":"respond","status":204,"body":"x"`, "cannot have one"},
		{KindRule, `"action":"respond","body":"{{nope}}"`, "body: in {{nope}}"},
		{KindRule, `"action":"tarpit","delay":"6m"`, "delay"},
		{KindRule, `"action":"tarpit","phase":"response"`, "requests only"},
		{KindRule, `"action":"rewrite","path":"/a/../b"`, "segment"},
		{KindRule, `"action":"rewrite","path":"/a?b"`, "query"},
		{KindRule, `"action":"rewrite"`, "or method, query or remove_query"},
		{KindRule, `"action":"deny","method":"GET"`, "no meaning"},
		{KindRule, `"action":"rewrite","method":"head"`, "cannot be HEAD"},
		{KindRule, `"action":"rewrite","method":"GET /x"`, "not a method"},
		{KindRule, `"action":"rewrite","query":"?a=1"`, "leave out"},
		{KindRule, `"action":"rewrite","query":"a=b c"`, "as escapes"},
		{KindRule, `"action":"rewrite","query":"a=$1"`, "no group $1"},
		{KindRule, `"action":"rewrite","query":"a={{raw_query}}"`, "may stand once"},
		{KindRule, `"action":"rewrite","query":"{{raw_query}}&{{raw_query}}"`, "may stand once"},
		{KindRule, `"action":"rewrite","remove_query":["a",""]`, "needs a name"},
		{KindRule, `"action":"deny","when":"quotas.a.left < 1"`, "one of remaining"},
		{KindRule, `"action":"deny","when":"quotas[user].remaining < 1"`, "name a quota outright"},
		{KindRule, `"action":"deny","when":"slots.a < 1"`, "name a quota outright"},
		{KindRateLimit, `"rate":1,"when":"quotas.a.remaining < 1"`, "only a rule"},
		{KindProxyConfig, `"error_pages":[{"body":"{{quotas.a.used}}"}]`, "only a rule"},
		{KindRoute, `"url":"http://b.test","match":{"when":"quotas.a.remaining < 1"}`, "not known yet"},
		{KindRoute, `"url":"http://b.test","deny_paths":["/("]`, "deny_paths.0"},
		{KindRoute, `"url":"http://b.test","deny_paths":["admin/.*"]`, "whole path"},
		{KindRule, `"action":"rewrite","path":"/$2","pattern":"(a)"`, "no group $2"},
		{KindRule, `"action":"rewrite","path":"/","pattern":"("`, "pattern: error"},
		{KindRule, `"action":"set_header","headers":{"content-length":"1"}`, "authd sets this"},
		{KindRule, `"action":"set_header","headers":{"A":"x\r\nB: y"}`, "control"},
		{KindRule, `"action":"remove_header","names":["transfer-encoding"]`, "cannot be removed"},
		{KindRoute, `"backend":"b","match":{"when":"claims.a == ''"}`, "match.when: claims is not known yet"},
		{KindRoute, `"backend":"b","rules":[{"name":"a","action":"deny","priority":1}]`, "rules.0.priority"},
		{KindRoute, `"backend":"b","rules":[{"name":"a","action":"deny"},{"name":"a","action":"deny"}]`, "another rule"},
		{KindRoute, `"backend":"b","compression":{"types":["text/event-stream"]}`, "never compressed"},
		{KindRoute, `"backend":"b","compression":{"types":["*/*"]}`, "not a type"},
		{KindRateLimit, `"rate":1,"when":"status == 1"`, "when: status"},
		{KindRateLimit, `"rate":1,"count":"auth_failures","when":"user == ''"`, "not known yet"},
		{KindLeaseCount, `"max_leases":1,"when":"true"`, "no meaning"},
		{KindProxyConfig, `"error_pages":[{"statuses":[200],"body":""}]`, "error_pages.0.statuses.0"},
		{KindProxyConfig, `"request_id":{"header":"authorization"}`, "cannot carry"},
		{KindList, `"match":"domain","entries":["*.a.test"]`, "not a domain"},
		{KindMap, `"match":"ip","entries":{"10.0.0.0/8":"a","10.0.0.1/8":"b"}`, "another spelling"},
	} {
		if _, err := decodeKind(t, c.kind, c.fields); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s gave %v, want %s", c.fields, err, c.want)
		}
	}
}

func TestEveryUseHoldsAListInPlace(t *testing.T) {
	const route, when = `"url":"http://b.test",`, `"when":"host in lists.l"`
	for _, c := range []struct {
		kind   Kind
		fields string
	}{
		{KindRule, `"action":"deny",` + when},
		{KindRule, `"action":"set_header","headers":{"A":"{{host in lists.l}}"}`},
		{KindRule, `"action":"redirect","location":"/{{host in lists.l}}"`},
		{KindRoute, route + `"match":{` + when + `}`},
		{KindRoute, route + `"error_pages":[{"body":"",` + when + `}]`},
		{KindUser, `"routes":[{"name":"r",` + route + `"rules":[{"name":"a","action":"deny",` + when + `}]}]`},
		{KindRateLimit, `"rate":1,` + when},
		{KindConcurrency, `"max_concurrent":1,` + when},
		{KindProxyConfig, `"error_pages":[{"body":"{{host in lists.l}}"}]`},
	} {
		object, err := decodeKind(t, c.kind, c.fields)
		if err != nil {
			t.Fatal(err)
		}
		list := &List{Name: "l"}
		_, alone := NewState().Apply(Command{Changes: []Change{Put(object)}})
		state, both := NewState().Apply(Command{Changes: []Change{Put(object), Put(list)}})
		_, deleted := state.Apply(Command{Changes: []Change{Delete(RefOf(list))}})
		if alone.Err == nil || both.Err != nil || deleted.Err == nil {
			t.Errorf("%s: alone %v, with its list %v, deleting that %v", c.fields, alone.Err, both.Err, deleted.Err)
		}
	}
}

func TestEditsAreStoredAsWritesAre(t *testing.T) {
	list := &List{Name: "l", Entries: []string{"b", "d"}}
	state, _ := NewState().Apply(Command{Changes: []Change{Put(list)}})
	logged, err := EncodeCommand(Command{Edit: &EntryEdit{Ref: RefOf(list), Add: []string{"e", "a", "d", "c", "a"}, Remove: []string{"b", "z"}}})
	if err != nil {
		t.Fatal(err)
	}
	edit, err := DecodeCommand(logged)
	if err != nil {
		t.Fatal(err)
	}
	state, _ = state.Apply(edit)
	want := &List{Name: "l", Entries: []string{"a", "c", "d", "e"}}
	for _, repeat := range []Command{edit, {Changes: []Change{Put(want)}}} {
		if _, result := state.Apply(repeat); result.Err != nil || len(result.Changed) > 0 {
			t.Errorf("a repeat gave %+v", result)
		}
	}
	var snapshot bytes.Buffer
	if err := state.Encode(&snapshot); err != nil {
		t.Fatal(err)
	}
	restored, err := DecodeState(&snapshot)
	if err != nil || !slices.Equal(Get[*List](restored, "l").Entries, want.Entries) || !slices.Equal(list.Entries, []string{"b", "d"}) {
		t.Errorf("restored %+v, %v", restored, err)
	}
}

func BenchmarkEditOfALargeList(b *testing.B) {
	list := &List{Name: "l", Match: "ip"}
	for i := range maxEntries - 1 {
		list.Entries = append(list.Entries, fmt.Sprintf("10.%d.%d.%d", i>>16, i>>8&255, i&255))
	}
	if err := list.Validate(); err != nil {
		b.Fatal(err)
	}
	state, _ := NewState().Apply(Command{Changes: []Change{Put(list)}})
	view := Compile(state, nil)
	for b.Loop() {
		next, _ := state.Apply(Command{Edit: &EntryEdit{Ref: RefOf(list), Add: []string{"192.0.2.1"}}})
		Compile(next, view)
	}
}
