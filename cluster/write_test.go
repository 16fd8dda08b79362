package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestWritesThroughAnyNodeSurviveARestartOfAll(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	var users []string
	for _, through := range g.members {
		users = append(users, "via-"+through.id())
		through.put("via-" + through.id())
		through.wantUsers(users...)
		for _, m := range g.members {
			m.wantRead(users...)
		}
	}

	result, err := g.follower().Write(t.Context(), policy.Command{Changes: []policy.Change{policy.Put(&policy.User{Name: "u", Namespace: "nowhere"})}})
	if err != nil || result.Err == nil || result.Err.Code != policy.Invalid {
		t.Errorf("a forwarded write that does not fit gave %+v, %v", result, err)
	}

	g.crash()
	g.start()
	for _, m := range g.members {
		m.wantUsers(users...)
	}
}

func TestWriteWaitsForReachableNodes(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	var slow atomic.Pointer[member]
	entered := make(chan none)
	release := make(chan none)
	for _, m := range g.members {
		m.config.OnView = func(*policy.View) {
			if slow.CompareAndSwap(m, nil) {
				close(entered)
				<-release
			}
		}
	}
	g.start()
	leader := g.leader()
	follower := g.follower()
	slow.Store(follower)
	go func() {
		<-entered
		_, _ = leader.Peers(t.Context()) // a round of calls, in which a write that did not wait would return
		close(release)
	}()
	began := time.Now()
	testutil.Eventually(t, "the leader hears the follower", func() bool { return !leader.isUnreachable(raft.Server{ID: raft.ServerID(follower.id())}) })
	leader.put("alice")
	select {
	case <-release:
	default:
		// After a longer stall the follower may rightly count as unreachable.
		if time.Since(began) < electionTimeout/2 {
			t.Error("the write returned before a reachable follower had applied it")
		}
	}
}

// Each write here succeeds only once, so one that was applied twice shows as a conflict.
func TestWritesApplyOnceThroughChangesOfLeader(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	for round, stopLeader := range []func(*member){(*member).stop, (*member).crash} {
		leader := g.leader()
		var acknowledged sync.Map
		var count atomic.Int64
		var writers sync.WaitGroup
		writing, stop := context.WithCancel(t.Context())
		for _, m := range g.without(leader).members {
			writers.Go(func() {
				for i := 0; writing.Err() == nil; i++ {
					name := fmt.Sprintf("u%d-%s-%d", round, m.id(), i)
					result, err := m.Write(t.Context(), policy.Command{Changes: []policy.Change{putUser(name).IfUnchanged(nil)}})
					if result.Err != nil {
						t.Errorf("%s was applied twice: %v", name, result.Err)
					}
					if !errors.Is(err, ErrUnknownOutcome) {
						acknowledged.Store(name, err == nil)
					}
					if err == nil {
						count.Add(1)
					}
				}
			})
		}
		testutil.Eventually(t, "writes flow", func() bool { return count.Load() > 4 })
		stopLeader(leader)
		before := count.Load()
		testutil.Eventually(t, "writes flow again", func() bool { return count.Load() > before+4 })
		stop()
		writers.Wait()

		g.start()
		names := leader.View().State.Names(policy.KindUser)
		for name, want := range acknowledged.Range {
			if slices.Contains(names, name.(string)) != want {
				t.Errorf("%s was acknowledged: %v, but the policy says otherwise", name, want)
			}
		}
	}
}

func TestLeaderTransfersLeadership(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	first := g.leader()
	through := g.follower()
	term := first.Status().Term
	retryThroughElections(t, func() error { return through.StepDown(t.Context()) })
	if status := through.Status(); status.Term <= term {
		t.Fatalf("after a step-down of term %d: %+v", term, status)
	}
	second := g.leader()
	if status := first.Status(); status.LeaderAPIAddress != second.config.APIAddress || status.LeaderAddress != second.config.Advertise {
		t.Errorf("%s leads, but %+v", second.id(), status)
	}
	// A stalled machine may depose a leader before it can transfer leadership.
	testutil.Eventually(t, "a leader has a successor before it closes", func() bool {
		g.start()
		leader := g.leader()
		earlier := len(leader.log.String())
		leader.stop()
		_, afterwards, _ := strings.Cut(leader.log.String()[earlier:], "transferring leadership")
		return strings.Contains(afterwards, "new leader")
	})
}

func TestNodeWithoutQuorumKeepsItsPolicyAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	old := g.leader()
	old.put("alice")
	g.links.Isolate(old.id())

	// The old leader still believes that it leads, but must not answer a read or append a write.
	if _, err := old.Write(t.Context(), policy.Command{Changes: []policy.Change{putUser("lost")}}); !errors.Is(err, ErrNoQuorum) {
		t.Errorf("a write gave %v", err)
	}
	g.without(old).leader().put("bob")
	if _, err := old.Read(t.Context()); !errors.Is(err, ErrNoQuorum) {
		t.Errorf("a read gave %v", err)
	}
	if status := old.Status(); status.HasQuorum || !status.Ready || status.IsLeader() {
		t.Errorf("status is %+v", status)
	}
	old.wantUsers("alice")

	g.links.Heal()
	old.wantRead("alice", "bob")
}

func TestStartingNodeIsNotReadyWithAStalePolicy(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader := g.leader()
	late := g.follower()
	leader.put("revoked")
	late.wantRead("revoked")
	testutil.Must(t, late.raft.Snapshot().Error())
	late.crash()
	leader.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "revoked"}))

	g.links.Isolate(late.id())
	late.start().wantUsers("revoked")
	testutil.Eventually(t, "the node starts an election", func() bool { return late.Status().Role == "candidate" })
	if late.Status().Ready {
		t.Fatal("the node is ready with a revoked user")
	}
	g.links.Heal()
	late.awaitReady().wantUsers()
}

func TestGatherAsksEveryMember(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	for _, m := range g.members {
		m.Handle("echo", func(_ context.Context, body []byte) ([]byte, error) {
			return append(body[:len(body):len(body)], m.id()...), nil
		})
	}
	g.members[2].crash()
	got := map[string]string{}
	for _, reply := range g.members[1].Gather(t.Context(), "echo", []byte("from ")) {
		got[reply.NodeID] = string(reply.Body)
		if reply.Err != nil {
			got[reply.NodeID] = "error"
		}
	}
	if want := "map[n1:from n1 n2:from n2 n3:error]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
	// Replies come in the order in which the members joined.
	errorOf := func(id, topic string, body []byte) error {
		replies := g.members[1].Gather(t.Context(), topic, body)
		return replies[slices.IndexFunc(replies, func(r Reply) bool { return r.NodeID == id })].Err
	}
	wantError(t, errorOf("n1", "other", nil), `does not answer on "other"`)
	// The node's own answer crosses no connection, where so large a body could run out of time first.
	wantError(t, errorOf("n2", "echo", make([]byte, maxGatherSize)), "at most")
}
