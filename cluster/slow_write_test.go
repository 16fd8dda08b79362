package cluster

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func TestStrictRequestsAreAdmittedWhileAWriteIsBeingApplied(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	var entered atomic.Int32
	release := make(chan none)
	finishWrite := sync.OnceFunc(func() { close(release) })
	defer finishWrite()
	for _, m := range g.members {
		m.config.OnView = func(view *policy.View) {
			if policy.Get[*policy.User](view.State, "slow") != nil {
				entered.Add(1)
				<-release
			}
		}
	}
	g.start()
	leader := g.leader()
	leader.putQuota("strict")
	var writer sync.WaitGroup
	writer.Go(func() {
		// An election may lose the write, or leave its outcome unknown.
		for entered.Load() == 0 && t.Context().Err() == nil {
			_, _ = leader.Write(t.Context(), policy.Command{Changes: []policy.Change{putUser("slow")}})
		}
	})
	testutil.Eventually(t, "every node is applying the write", func() bool { return entered.Load() == 3 })

	// Each request needs a checkpoint of its own, and Raft keeps at most 128 batches for the state machine.
	const requests = 140
	admitted := admitWhileLeading(t, leader, requests)
	finishWrite()
	writer.Wait()
	testutil.Eventually(t, "a new term", func() bool { return g.members[0].StepDown(t.Context()) == nil })
	// An ask that timed out on a stalled machine may have been charged too.
	if spent := g.follower().spent("alice"); spent < admitted {
		t.Errorf("the next leader knows of %d requests, but %d were admitted", spent, admitted)
	}
}

// admitWhileLeading has leader admit this many requests, and returns how many it did. That is fewer
// only if an election comes between, since a new leader decides nothing until it has applied the log.
func admitWhileLeading(t *testing.T, leader *member, requests int64) (admitted int64) {
	d, keys := leader.bucket("alice")
	for admitted < requests {
		var decision quota.Decision
		testutil.Eventually(t, "a request is admitted", func() bool {
			decision = leader.limiter.Admit(t.Context(), []quota.Charge{{Quota: d, Key: keys[0], Cost: 1}})
			_, err := leader.ownLeadership()
			return decision.Outcome == quota.Admitted || err != nil
		})
		if decision.Outcome != quota.Admitted {
			t.Logf("the leader changed after %d requests", admitted)
			break
		}
		admitted++
	}
	return admitted
}

func TestLargeWritesGoThroughTheLogInChunks(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	testutil.Eventually(t, "the cluster has its level", func() bool { return g.leader().level() == feature.Current })
	role := strings.Repeat("r", 1100<<10)
	var writers sync.WaitGroup
	for i, m := range g.members {
		writers.Go(func() {
			user := &policy.User{Name: fmt.Sprint("u", i), Roles: []string{role}}
			// An election may leave the outcome unknown.
			for range 20 {
				if _, err := m.Write(t.Context(), policy.Command{Changes: []policy.Change{policy.Put(user)}}); err == nil {
					return
				}
			}
		})
	}
	writers.Wait()
	for _, m := range g.members {
		testutil.Eventually(t, m.id()+" has both users", func() bool { return m.View().State.Len(policy.KindUser) == 2 })
	}
	m := g.members[0]
	for index, _ := m.store.Logs.FirstIndex(); index <= m.machine.Position().Index; index++ {
		var entry raft.Log
		testutil.Must(t, m.store.Logs.GetLog(index, &entry))
		if len(entry.Data) > len(role) {
			t.Errorf("entry %d has %d bytes", index, len(entry.Data))
		}
	}
}
