package cluster

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/testutil"
)

// slowDisk delays the writes of the members that it is given to.
type slowDisk struct {
	delay atomic.Int64
	// hung is locked for as long as the disk hangs.
	hung sync.RWMutex
}

// withSlowDisks gives each member a disk of its own, which is fast at first.
func (g *group) withSlowDisks() map[*member]*slowDisk {
	disks := map[*member]*slowDisk{}
	for _, m := range g.members {
		d := new(slowDisk)
		disks[m] = d
		m.config.beforeWrite = func() {
			d.hung.RLock()
			defer d.hung.RUnlock()
			time.Sleep(time.Duration(d.delay.Load()))
		}
	}
	return disks
}

func (d *slowDisk) hang(t *testing.T) (resume func()) {
	d.hung.Lock()
	resume = sync.OnceFunc(d.hung.Unlock)
	t.Cleanup(resume)
	return resume
}

func (m *member) problem(check string) string {
	for _, result := range m.Node.config.Health.Results() {
		if result.Name == check {
			return result.Problem
		}
	}
	return ""
}

// failOver crashes the leader, and requires that the others then take a write.
func (g *group) failOver() {
	g.t.Helper()
	old := g.leader()
	term := old.Status().Term
	old.crash()
	began := time.Now()
	next := g.without(old).leader()
	g.t.Logf("a new leader after %s and %d terms", time.Since(began).Round(time.Millisecond), next.Status().Term-term)
	next.put("alice")
}

func TestElectionWithSlowDisks(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	disks := g.withSlowDisks()
	g.start()
	for _, d := range disks {
		d.delay.Store(int64(500 * time.Millisecond))
	}
	g.failOver()
}

func TestElectionWithDistantVoters(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.links.Delay(150 * time.Millisecond)
	g.failOver()
}

func TestDistantNodeJoins(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	g.leader().put("alice")
	g.links.Delay(150 * time.Millisecond)
	far := g.add()
	far.config.NonVoter = true
	far.start().awaitReady().wantUsers("alice")
}

func TestLeaderWhoseDiskHangsIsReplaced(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	disks := g.withSlowDisks()
	g.start()
	sick := g.leader()
	sick.put("alice")
	resume := disks[sick].hang(t)
	go func() { _ = sick.commitMarker(t.Context(), fsm.Mark, sick.Status().Term) }()

	healthy := g.without(sick)
	healthy.leader().put("bob")
	testutil.Eventually(t, "the sick node says so, and names the new leader", func() bool {
		return sick.problem("slow_disk") != "" && sick.Status().LeaderID == healthy.leader().id()
	})
	resume()
	sick.wantRead("alice", "bob")
	testutil.Eventually(t, "the disk is reported as well", func() bool {
		healthy.leader().put("bob")
		return sick.problem("slow_disk") == ""
	})
}

func TestLeaderStaysIfTheOthersCannotElectOne(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 2)
	disks := g.withSlowDisks()
	g.start()
	sick := g.leader()
	sick.put("alice")
	term := sick.Status().Term
	disks[sick].hang(t)
	go func() { _ = sick.commitMarker(t.Context(), fsm.Mark, term) }()
	testutil.Eventually(t, "the write is long overdue", func() bool {
		return sick.writeTiming.Stalled() > stalledWriteTimeout+time.Second || sick.Status().Term != term || !sick.Status().IsLeader()
	})
	if sick.transport.HasResigned(term) {
		t.Error("the leader resigned, although its vote is needed")
	}
}

func TestFollowerWhoseDiskHangsTurnsUnhealthy(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	disks := g.withSlowDisks()
	g.start()
	sick := g.follower()
	resume := disks[sick].hang(t)
	healthy := g.without(sick)
	healthy.leader().put("alice")

	isUnhealthy := func(m *member) bool { return len(m.Node.config.Health.Problems(health.Unhealthy)) > 0 }
	testutil.Eventually(t, "the follower is unhealthy", func() bool { return isUnhealthy(sick) })
	if problem := sick.problem("replication_stalled"); !strings.Contains(problem, "applied none") {
		t.Errorf("the reason is %q", problem)
	}
	if slices.ContainsFunc(healthy.members, isUnhealthy) {
		t.Error("another node is unhealthy too")
	}
	testutil.Eventually(t, "the list of peers says so", func() bool {
		peers, _ := healthy.members[0].Peers(t.Context())
		return slices.ContainsFunc(peers, func(p Peer) bool { return p.ID == sick.id() && p.FailingChecks == "replication_stalled" })
	})
	resume()
	testutil.Eventually(t, "the follower is healthy again", func() bool { return !isUnhealthy(sick) })
	sick.wantRead("alice")
}

func TestLagCountsOnlyWhileTheLeaderIsAhead(t *testing.T) {
	start := time.Now()
	var watch lagWatch
	for _, step := range []struct {
		second                 int
		applied, leaderApplied uint64
		wantSeconds            int
	}{
		{0, 5, 5, 0},
		{60, 5, 5, 0},  // an idle cluster
		{120, 5, 0, 0}, // no leader
		{121, 5, 9, 1},
		{130, 5, 9, 10},
		{131, 6, 99, 1}, // behind, but applying
	} {
		got := watch.observe(step.applied, step.leaderApplied, start.Add(time.Duration(step.second)*time.Second))
		if got != time.Duration(step.wantSeconds)*time.Second {
			t.Errorf("%+v: got %s", step, got)
		}
	}
}

func TestMemberThatLagsALittleIsNotSentASnapshot(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 1)
	leader := g.members[0]
	leader.config.retention = retention{maxEntries: 48, maxBytes: 1 << 20, trailing: 2, maxFollowerLag: 8192}
	g.start()
	far := g.add()
	far.config.NonVoter = true
	far.config.retention = retention{maxEntries: 1 << 30, maxBytes: 1 << 30} // it takes none of its own
	far.start().awaitReady()
	testutil.Eventually(t, "the member has answered a heartbeat", func() bool {
		reachable, _ := leader.transport.Progress("n2")
		return reachable
	})
	// A cut link holds back what is sent, as a long one does.
	g.links.Cut(leader.id(), far.id())
	bounds := leader.config.retention
	hasSnapshot := func() bool { return leader.raft.Stats()["last_snapshot_index"] != "0" }
	for !leader.machine.NeedsSnapshot(bounds.maxEntries, bounds.maxBytes) && !hasSnapshot() {
		testutil.Must(t, leader.commitMarker(t.Context(), fsm.Mark, leader.Status().Term))
	}
	testutil.Eventually(t, "the leader takes a snapshot", hasSnapshot)
	g.links.Heal()
	leader.put("alice")
	far.wantRead("alice")
	if index := far.raft.Stats()["last_snapshot_index"]; index != "0" {
		t.Errorf("the member has a snapshot at index %s", index)
	}
}

func TestMultiplierStretchesTimeouts(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	for _, m := range g.members {
		m.config.PerformanceMultiplier = 5
	}
	g.start()
	old := g.leader()
	rest := g.without(old)
	heard := time.Now()
	old.put("alice")
	old.crash()
	rest.leader()
	if waited := time.Since(heard); waited < 5*electionTimeout {
		t.Errorf("a new leader after only %s", waited)
	}
}
