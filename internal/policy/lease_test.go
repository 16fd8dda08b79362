package policy_test

import (
	"bytes"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/quota"
)

// leaseStory applies commands as the log would, at a time of the test's choosing.
type leaseStory struct {
	*testing.T
	state  *policy.State
	now    time.Time
	issued int
}

func newLeaseStory(t *testing.T, objects ...policy.Object) *leaseStory {
	t.Parallel()
	s := &leaseStory{T: t, state: policy.NewState(), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	for _, object := range objects {
		s.must(s.apply(policy.Put(object)))
	}
	return s
}

func (s *leaseStory) apply(changes ...policy.Change) *policy.Error {
	s.Helper()
	encoded, err := policy.EncodeCommand(policy.Command{Changes: changes, Now: s.now})
	if err != nil {
		s.Fatal(err)
	}
	cmd, err := policy.DecodeCommand(encoded)
	if err != nil {
		s.Fatal(err)
	}
	var result policy.Result
	s.state, result = s.state.Apply(cmd)
	return result.Err
}

func (s *leaseStory) must(err *policy.Error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *leaseStory) lease(ttl time.Duration) policy.Lease {
	return policy.Lease{IssuedAt: schema.Time{Time: s.now}, ExpiresAt: schema.Time{Time: s.now.Add(ttl)}}
}

// issue makes the keys k1, k2 and so on, each its own lease id.
func (s *leaseStory) issue(user string, ttl time.Duration) *policy.Error {
	s.issued++
	id := fmt.Sprint("k", s.issued)
	return s.apply(policy.Put(&policy.Key{LeaseID: id, User: user, Hash: policy.HashToken(id), Lease: s.lease(ttl)}))
}

func (s *leaseStory) mint(name, parent string, rank policy.AdminPolicy, ttl time.Duration) *policy.Error {
	return s.apply(policy.Put(&policy.AdminToken{Accessor: name, Parent: parent, Policy: rank, Hash: policy.HashToken(name), Lease: s.lease(ttl)}))
}

func (s *leaseStory) works(key string) bool {
	found, user := s.state.KeyFor(policy.HashToken(key).Sum(), s.now)
	return found != nil && user.Name == found.User
}

func (s *leaseStory) wantCounts(want map[string]int) {
	s.Helper()
	if got := s.state.LeaseCounts(s.now); !maps.Equal(got, want) {
		s.Fatalf("counts = %v, want %v", got, want)
	}
}

func (s *leaseStory) wantFull(err *policy.Error, name string) {
	s.Helper()
	if err == nil || err.Code != policy.Exhausted || err.Ref.Name != name {
		s.Fatalf("got %v, want the quota %q to be full", err, name)
	}
}

func leaseCount(scope policy.Scope, maxLeases uint32) *policy.LeaseCount {
	return &policy.LeaseCount{Scope: scope, MaxLeases: maxLeases}
}

func TestExpiredKeyStopsAndHoldsNoPlace(t *testing.T) {
	s := newLeaseStory(t, &policy.User{Name: "alice"}, leaseCount(policy.Scope{Name: "all"}, 2))
	s.must(s.issue("alice", time.Minute))
	s.must(s.issue("alice", time.Hour))
	s.wantFull(s.issue("alice", time.Hour), "all")
	if !s.works("k1") || s.works("k3") || s.state.HasExpired(s.now) {
		t.Fatal("the keys that were issued, and only those, must work")
	}
	first := s.state.Record(policy.Ref{Kind: policy.KindKey, Name: "k1"})

	s.now = s.now.Add(time.Minute)
	if s.works("k1") || !s.works("k2") || !s.state.HasExpired(s.now) {
		t.Fatal("k1 must have expired, before any sweep")
	}
	s.wantCounts(map[string]int{"all": 1})
	s.must(s.issue("alice", time.Hour))

	// A renewal made just before the expiry, and committed after the place was given away.
	s.now = s.now.Add(-time.Second)
	renewed := *first.Object.(*policy.Key)
	renewed.Lease = s.lease(time.Hour)
	if err := s.apply(policy.Put(&renewed).IfUnchanged(first)); err == nil || err.Code != policy.Conflict {
		t.Fatalf("late renewal: %v", err)
	}
	s.wantCounts(map[string]int{"all": 2})
}

func TestKeysCountAgainstTheQuotaThatWins(t *testing.T) {
	s := newLeaseStory(t,
		&policy.Namespace{Name: "a"}, &policy.Namespace{Name: "a/b"},
		&policy.User{Name: "top"}, &policy.User{Name: "parent", Namespace: "a"}, &policy.User{Name: "child", Namespace: "a/b"},
		&policy.User{Name: "gold", Namespace: "a", Roles: []string{"gold"}},
	)
	for _, user := range []string{"top", "parent", "child", "gold", "gold"} {
		s.must(s.issue(user, time.Hour))
	}
	s.must(s.apply(policy.Put(leaseCount(policy.Scope{Name: "all"}, 9)), policy.Put(leaseCount(policy.Scope{Name: "a", Path: "a"}, 2))))
	s.wantCounts(map[string]int{"all": 2, "a": 3})
	s.wantFull(s.issue("parent", time.Hour), "a")

	s.must(s.apply(policy.Put(leaseCount(policy.Scope{Name: "gold", Role: "gold"}, 3))))
	s.must(s.apply(policy.Put(leaseCount(policy.Scope{Name: "a", Path: "a", Inheritable: true}, 2))))
	s.wantCounts(map[string]int{"all": 1, "a": 2, "gold": 2})
	s.wantFull(s.issue("child", time.Hour), "a")
	s.must(s.issue("gold", time.Hour))
	s.wantFull(s.issue("gold", time.Hour), "gold")

	if policy.Compile(s.state, nil).Quotas.Has(quota.Leases) {
		t.Error("requests would be charged to lease-count quotas")
	}
}

func TestKeysSurviveASnapshotAndGoWithTheirUser(t *testing.T) {
	s := newLeaseStory(t, &policy.User{Name: "al"}, &policy.User{Name: "alice"}, leaseCount(policy.Scope{Name: "all"}, 5))
	s.must(s.issue("al", time.Hour))
	s.must(s.issue("alice", time.Hour))
	var snapshot bytes.Buffer
	err := s.state.Encode(&snapshot)
	if err == nil {
		s.state, err = policy.DecodeState(&snapshot)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.wantCounts(map[string]int{"all": 2})

	s.must(s.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "al"})))
	if s.issue("al", time.Hour) == nil {
		t.Error("a deleted user got a key")
	}
	s.must(s.apply(policy.Put(&policy.User{Name: "al"})))
	if s.works("k1") || !s.works("k2") {
		t.Error("only the deleted user's key must be gone")
	}
	s.wantCounts(map[string]int{"all": 1})
}

func TestAdminTokensStayUnderTheirParent(t *testing.T) {
	s := newLeaseStory(t)
	s.must(s.mint("parent", "", policy.QuotaAdmin, time.Hour))
	s.must(s.mint("other", "", policy.Root, 2*time.Hour))
	for name, err := range map[string]*policy.Error{
		"outranks":  s.mint("x", "parent", policy.Root, time.Minute),
		"sidesteps": s.mint("x", "parent", policy.KeyAdmin, time.Minute),
		"outlives":  s.mint("x", "parent", policy.ReadOnly, time.Hour+1),
		"is orphan": s.mint("x", "nobody", policy.ReadOnly, time.Minute),
	} {
		if err == nil {
			t.Errorf("made a child that %s", name)
		}
	}
	s.must(s.mint("child", "parent", policy.QuotaAdmin, time.Hour))
	s.must(s.mint("grandchild", "child", policy.ReadOnly, time.Hour))
	s.must(s.apply(policy.Delete(policy.Ref{Kind: policy.KindAdminToken, Name: "parent"})))
	if names := s.state.Names(policy.KindAdminToken); len(names) != 1 || s.state.AdminTokenFor(policy.HashToken("other"), s.now) == nil {
		t.Fatalf("tokens left: %v", names)
	}
	if s.works("other") {
		t.Error("an admin token passes for a key")
	}
	s.now = s.now.Add(2 * time.Hour)
	if s.state.AdminTokenFor(policy.HashToken("other"), s.now) != nil {
		t.Error("an expired token works")
	}
	s.must(s.apply())
	if s.state.Len(policy.KindAdminToken) != 0 {
		t.Error("an expired token was not swept")
	}
}

func TestAFamilyOfAdminTokensIsBounded(t *testing.T) {
	s := newLeaseStory(t)
	s.must(s.mint("head", "", policy.ReadOnly, time.Hour))
	var family []policy.Change
	for i := range 250 {
		name := fmt.Sprint(i)
		family = append(family, policy.Put(&policy.AdminToken{Accessor: name, Parent: "head", Policy: policy.ReadOnly, Hash: policy.HashToken(name), Lease: s.lease(time.Hour)}))
	}
	s.must(s.apply(family...))
	s.wantFull(s.mint("x", "7", policy.ReadOnly, time.Minute), "")
	s.must(s.mint("x", "", policy.ReadOnly, time.Minute))
}
