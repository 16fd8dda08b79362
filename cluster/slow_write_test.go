package cluster

import (
	"sync"
	"sync/atomic"
	"testing"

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
