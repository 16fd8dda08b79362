package quota

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

type headers map[string]string

func (h headers) Header(name string) string { return h[name] }
func (h headers) Claim(name string) string  { return h["claim "+name] }

func chargedNames(set *Set, r *Request) []string {
	var names []string
	for _, charge := range set.Resolve(r, nil) {
		names = append(names, charge.Quota.Name)
	}
	slices.Sort(names)
	return names
}

func aliceAsks(path string) *Request {
	return &Request{
		Namespace: "acme/eng", RouteNamespace: "acme", Path: path, Method: "GET",
		Address: netip.MustParseAddr("192.0.2.1"), Entity: "alice", Roles: []string{"gold", "silver"}, Cost: 1,
	}
}

func TestEachStepBeatsAllThatFollow(t *testing.T) {
	ladder := []Selector{
		{User: "alice"},
		{Namespace: "acme", Role: "silver", Path: "api/"},
		{Role: "gold"},
		{Role: "silver"},
		{Namespace: "acme", Path: "api/v1/x", Methods: []string{"GET"}},
		{Namespace: "acme", Path: "api/v1/x"},
		{Namespace: "acme", Path: "api/v1/*"},
		{Namespace: "acme", Path: "api/v1/"},
		{Namespace: "acme/eng", Path: "api/"},
		{Namespace: "acme", Path: "api/"},
		{Namespace: "acme/eng"},
		{Namespace: "acme", Inheritable: true},
		{},
	}
	var all []*Definition
	for i, selector := range slices.Backward(ladder) {
		all = append(all, &Definition{Name: fmt.Sprint(i), ID: uint64(i), Selector: selector})
		if got := chargedNames(NewSet(all, Exemptions{}), aliceAsks("/api/v1/x")); !slices.Equal(got, []string{fmt.Sprint(i)}) {
			t.Errorf("with the steps from %d on, %v applied", i, got)
		}
	}
}

func TestWhatAPathCovers(t *testing.T) {
	for _, c := range []struct {
		selector     Selector
		covers, skip string
	}{
		{Selector{Namespace: "acme", Path: "kv/"}, "/kv /kv/ /kv/a/b /acme/kv/a", "/kvx /x/kv /acmekv"},
		{Selector{Namespace: "acme", Path: "kv*"}, "/kv /kvx /kv/a", "/k"},
		{Selector{Namespace: "acme", Path: "a/b"}, "/a/b /a/b/", "/a/b/c /a/bc /a"},
		{Selector{Path: "kv/"}, "", "/kv/a"}, // the route is a tenant's own
		{Selector{Namespace: "acme"}, "", "/kv"},
		{Selector{Namespace: "other", Inheritable: true}, "", "/kv"},
		{Selector{Methods: []string{"POST"}}, "", "/kv"},
	} {
		set := NewSet([]*Definition{{Selector: c.selector}}, Exemptions{})
		for want, paths := range []string{c.skip, c.covers} {
			for path := range strings.FieldsSeq(paths) {
				if got := len(set.Resolve(aliceAsks(path), nil)); got != want {
					t.Errorf("%+v made %d charges for %s, want %d", c.selector, got, path, want)
				}
			}
		}
	}
}

func TestExemptPathsLiftOnlyCountsOfRequests(t *testing.T) {
	set := NewSet([]*Definition{
		{Name: "requests"}, {Name: "slots", Measure: Slots}, {Name: "bytes", Measure: BytesOut, Stack: true},
	}, Exemptions{Relative: []string{"health", "pub/*", "!pub/costly"}, Absolute: []string{"acme/status", "other/ping"}})
	for path, exempt := range map[string]bool{
		"/health": true, "/health/": true, "/health/x": false, "/pub/a": true, "/pub/costly": false, "/status": true, "/ping": false,
	} {
		want := []string{"bytes", "requests", "slots"}
		if exempt {
			want = []string{"bytes", "slots"}
		}
		if got := chargedNames(set, aliceAsks(path)); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", path, got, want)
		}
	}
}

func TestAStrangerCannotDrainASharedBucket(t *testing.T) {
	set := NewSet([]*Definition{
		{Name: "by-address", Stack: true}, {Name: "shared", GroupBy: ByNothing}, {Name: "slots", Measure: Slots},
	}, Exemptions{})
	r := aliceAsks("/x")
	r.Denied = true
	if got := chargedNames(set, r); !slices.Equal(got, []string{"by-address"}) {
		t.Errorf("a denied request was charged to %v", got)
	}
}

func TestKeys(t *testing.T) {
	long := strings.Repeat("tenant-", 1000)
	for _, c := range []struct {
		quota                Definition
		address, entity, key string
	}{
		{Definition{}, "::ffff:192.0.2.1", "", "192.0.2.1"},
		{Definition{IPv6Prefix: 64}, "2001:db8::1:2", "", "2001:db8::/64"},
		{Definition{IPv6Prefix: 128}, "2001:db8::1:2", "", "2001:db8::1:2"},
		{Definition{GroupBy: ByNothing}, "192.0.2.1", "alice", "*"},
		{Definition{GroupBy: ByEntityThenAddress}, "192.0.2.1", "alice", "alice"},
		{Definition{GroupBy: ByEntityThenAddress}, "192.0.2.1", "", "192.0.2.1"},
		{Definition{GroupBy: ByEntityThenNothing}, "192.0.2.1", "", "*"},
		{Definition{GroupBy: ByNamespace}, "192.0.2.1", "", "acme/eng"},
		{Definition{GroupBy: ByClaim, GroupName: "org"}, "192.0.2.1", "", "o1"},
		{Definition{GroupBy: ByHeader, GroupName: "Missing"}, "192.0.2.1", "", "192.0.2.1"},
		{Definition{GroupBy: ByHeader, GroupName: "Long"}, "192.0.2.1", "", "tenant-tenant-~"},
		{Definition{GroupBy: ByHeader, GroupName: "Key", SecretKeys: true}, "192.0.2.1", "", "~"},
	} {
		r := aliceAsks("/")
		r.Address = netip.MustParseAddr(c.address)
		r.Entity = c.entity
		r.Values = headers{"Long": long, "Key": "k1", "claim org": "o1"}
		key, _ := c.quota.keyFor(r)
		if shown := key.String(); shown != c.key && (!strings.HasSuffix(c.key, digestMark) || !strings.HasPrefix(shown, c.key)) {
			t.Errorf("%+v: the key is %q, want %q", c, shown, c.key)
		}
		if !slices.Contains(c.quota.ParseKey(key.String()), key) {
			t.Errorf("%q does not parse back", key)
		}
	}
	if textKey(long+"a", false) == textKey(long+"b", false) {
		t.Error("long values that differ at their end share a key")
	}
}

func manyQuotas() *Set {
	var all []*Definition
	for i := range 10_000 {
		all = append(all, &Definition{ID: uint64(i), GroupBy: ByEntityThenAddress, Selector: Selector{Namespace: "acme", Path: fmt.Sprintf("p%d/", i)}})
	}
	return NewSet(all, Exemptions{Relative: []string{"health"}})
}

func BenchmarkResolve(b *testing.B) {
	set := manyQuotas()
	r := aliceAsks("/p77/x")
	charges := make([]Charge, 0, 4)
	for b.Loop() {
		charges = set.Resolve(r, charges[:0])
	}
}

func TestResolvingAllocatesNothing(t *testing.T) {
	set := manyQuotas()
	r := aliceAsks("/p77/x")
	charges := make([]Charge, 0, 4)
	if allocations := testing.AllocsPerRun(100, func() { charges = set.Resolve(r, charges[:0]) }); allocations != 0 || len(charges) != 1 {
		t.Errorf("%v allocations for %d charges", allocations, len(charges))
	}
}
