package cluster

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

const burst = 1000

// putQuota writes a quota on every request, which refills too slowly to matter.
func (m *member) putQuota(consistency string) {
	m.t.Helper()
	q := &policy.RateLimit{Rate: 1, Interval: schema.Duration(24 * time.Hour), Burst: burst}
	q.Name = "q"
	q.GroupBy = "entity_then_ip"
	q.Consistency = policy.Consistency(consistency)
	testutil.Must(m.t, q.Validate())
	m.apply(policy.Put(q))
}

func (m *member) bucket(client string) (*quota.Definition, []quota.Key) {
	d := m.View().Definition(policy.Ref{Kind: policy.KindRateLimit, Name: "q"})
	return d, d.ParseKey(client)
}

func (m *member) spend(client string, cost int64) {
	m.t.Helper()
	d, keys := m.bucket(client)
	testutil.Eventually(m.t, m.id()+" admits "+client, func() bool {
		return m.limiter.Admit(m.t.Context(), []quota.Charge{{Quota: d, Key: keys[0], Cost: cost}}).Outcome == quota.Admitted
	})
}

func (m *member) spent(client string) (spent int64) {
	m.t.Helper()
	d, keys := m.bucket(client)
	testutil.Eventually(m.t, "the ledger answers", func() bool {
		usage, err := m.limiter.Usage(m.t.Context(), d, keys[:1], 1)
		for _, key := range usage.Keys {
			spent = burst - key.Remaining
		}
		return err == nil
	})
	return spent
}

func (m *member) wantSpent(client string, want int64) {
	m.t.Helper()
	if got := m.spent(client); got != want {
		m.t.Fatalf("%s has spent %d, want %d", client, got, want)
	}
}

func TestLogStaysBoundedUnderCheckpoints(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	bounds := retention{maxEntries: 16, maxBytes: 1 << 20, trailing: 8}
	for _, m := range g.members {
		m.config.retention = bounds
	}
	g.start()
	through := g.follower()
	through.putQuota("strict")
	const clients, rounds = 10, 5
	for i := range clients * rounds {
		through.spend(fmt.Sprint("client-", i%clients), 1)
	}
	for _, m := range g.members {
		testutil.Eventually(t, m.id()+" has dropped the old entries and snapshots", func() bool {
			first, _ := m.store.Logs.FirstIndex()
			snapshots, _ := os.ReadDir(filepath.Join(m.config.DataDir, "snapshots"))
			return first > 1 && m.raft.LastIndex()-first < uint64(bounds.maxEntries)+bounds.trailing && len(snapshots) == 1
		})
	}
	g.crash()
	g.start()
	for i := range clients {
		// An ask that timed out on a stalled machine may have been charged too.
		if got := through.spent(fmt.Sprint("client-", i)); got < rounds {
			t.Errorf("client %d has spent %d, want %d", i, got, rounds)
		}
	}
}

func TestPlannedStopsForgetNoSpending(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.leader().putQuota("cluster")
	g.follower().spend("alice", 1)
	retryThroughElections(t, func() error { return g.members[0].StepDown(t.Context()) })
	g.follower().wantSpent("alice", 1)

	leader := g.leader()
	leader.spend("alice", 1)
	leader.stop()
	g.leader().wantSpent("alice", 2)

	// The followers go first, and take the quorum with them.
	g.start()
	leader = g.leader()
	leader.spend("alice", 1)
	leader.spend("alice", 1)
	for _, m := range append(g.without(leader).members, leader) {
		m.stop()
	}
	g.start()
	g.leader().wantSpent("alice", 4)
}

func TestAStepDownThatIsTooSlowSaysWhoStillLeads(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	// On a busy machine, an election may end the term by itself.
	testutil.Eventually(t, "the error names the leader", func() bool {
		leader := g.leader()
		leader.leaderMu.Lock()
		defer leader.leaderMu.Unlock()
		ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		err := g.without(leader).members[0].StepDown(ctx)
		return errors.Is(err, ErrNoQuorum) && strings.Contains(err.Error(), leader.id()+" still leads")
	})
}

func TestSnapshotHoldsWhatWasJustSpent(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	through := g.follower()
	through.putQuota("cluster")
	through.spend("alice", 1)
	through.spend("alice", 2)
	snapshot := through.save()
	through.spend("alice", 10)
	through.spend("bob", 10)

	through.restore(snapshot)
	through.spend("alice", 4)
	retryThroughElections(t, func() error { return through.StepDown(t.Context()) })
	through.wantSpent("alice", 7)
	through.wantSpent("bob", 0)
}
