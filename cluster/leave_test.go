package cluster

import (
	"slices"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (m *member) awaitRemoval(id string) {
	m.t.Helper()
	testutil.Eventually(m.t, id+" is removed", func() bool { return !slices.Contains(m.machine.Position().Members, id) })
}

func (m *member) wantStopped(want ...string) {
	m.t.Helper()
	retryThroughElections(m.t, func() error { return m.syncWithLeader(m.t.Context(), appliedIndex) })
	if got := slices.Sorted(slices.Values(m.machine.Position().Stopped)); !slices.Equal(got, want) {
		m.t.Fatalf("%s has %v as stopped, want %v", m.id(), got, want)
	}
}

func TestVotersThatStopGiveUpTheirVotesDownToThree(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	first := g.members[0]
	added := []*member{g.add(), g.add(), g.add()}
	g.start()
	concurrently(added, func(m *member) none { m.stop(); return none{} })
	first.put("alice")
	first.wantMembers("n1 n2 n3 n4? n5? n6?")
	first.wantStopped("n4", "n5", "n6")

	g.members[2].stop()
	first.wantMembers("n1 n2 n3 n4? n5? n6?")
	first.wantStopped("n3", "n4", "n5", "n6")

	// With a fourth voter, n3's vote can be spared after all.
	added[0].start().awaitReady().wantUsers("alice")
	testutil.Eventually(t, "n3 loses its vote", func() bool { return !first.members().isVoter("n3") })
	first.wantMembers("n1 n2 n3? n4 n5? n6?")

	for _, m := range g.members {
		if m.Node != nil {
			m.stop()
		}
	}
	g.start()
	first.wantMembers("n1 n2 n3 n4 n5 n6")
	first.wantStopped()
}

func startSixVoters(t *testing.T) *group {
	g := startGroup(t, 3)
	for range 3 {
		g.add()
	}
	g.start()
	return g
}

func TestLeadersThatStopInTurnGiveUpTheirVotesFirst(t *testing.T) {
	t.Parallel()
	g := startSixVoters(t)
	for range 3 {
		leader := g.leader()
		leader.stop()
		g = g.without(leader)
		if g.leader().members().isVoter(leader.id()) {
			t.Fatalf("%s has stopped, and still has its vote", leader.id())
		}
	}
	g.leader().put("alice")
}

func TestLeaderAndFollowersThatStopTogetherGiveUpTheirVotes(t *testing.T) {
	t.Parallel()
	g := startSixVoters(t)
	leader := g.leader()
	followers := g.without(leader).members
	concurrently([]*member{leader, followers[0], followers[1]}, func(m *member) none { m.stop(); return none{} })
	testutil.Equal(t, "the number of voters", len(g.leader().members().voters()), 3)
	followers[2].put("alice")
}

func TestALeaderPassesOverASuccessorThatIsStopping(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader := g.leader()
	followers := g.without(leader).members
	picks := func() string {
		successor, _ := leader.pickSuccessor(t.Context()) // the caller tries again
		return string(successor.ID)
	}
	for i, stopping := range followers {
		stopping.closing.Store(true)
		// On a busy machine the other may not answer in time, which leaves only the one that stops.
		testutil.Eventually(t, "the other follower is picked each time", func() bool {
			return !slices.ContainsFunc(make([]int, 10), func(int) bool { return picks() != followers[1-i].id() })
		})
		stopping.closing.Store(false)
	}
	for _, m := range followers {
		m.closing.Store(true)
	}
	testutil.Eventually(t, "a follower that stops is better than none", func() bool { return picks() != "" })
}

func TestANodeWaitsForASlowLeaderToRecordThatItStops(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	fourth := g.add().start().awaitReady()
	leader := g.leader()
	if leader == fourth {
		fourth = g.members[0]
	}
	// The first call times out behind this lock, which is longer than any one wait for a leader.
	leader.membershipMu.Lock()
	time.AfterFunc(callTimeout+time.Second, leader.membershipMu.Unlock)
	fourth.stop()
	g.leader().wantStopped(fourth.id())
}

func TestDeadServerTimeoutDefaults(t *testing.T) {
	var config Config
	testutil.Equal(t, "a voter's timeout", config.deadTimeout(raft.Voter), 24*time.Hour)
	testutil.Equal(t, "a non-voter's timeout", config.deadTimeout(raft.Nonvoter), 10*time.Minute)
}

func TestVoterKeepsItsVoteAtBootstrapExpect(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 4)
	leader := g.leader()
	leader.stop()
	g.leader().wantMembers("n1 n2 n3 n4")
	g.leader().wantStopped(leader.id())
}

func TestVoterKeepsItsVoteIfTheRestHaveNoQuorum(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.add()
	g.add()
	g.start()
	leader := g.leader()
	others := g.without(leader).members
	others[0].crash()
	others[1].crash()
	others[2].stop()
	others[2].start().awaitReady().put("alice")
	leader.wantMembers("n1 n2 n3 n4 n5")
}

func TestNodeThatExpectsARestartDoesNotLeave(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	fourth := g.add().start().awaitReady()
	fourth.ExpectRestart()
	fourth.stop()
	g.leader().wantMembers("n1 n2 n3 n4")
	g.leader().wantStopped()
}

func TestDeadMembersAreRemovedAndRejoinWithTheirData(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	voter := g.add()
	reader := g.add()
	reader.config.NonVoter = true
	for _, m := range g.members {
		m.config.DeadServerTimeout = time.Second
	}
	g.start()
	first := g.members[0]
	voter.crash()
	reader.crash()
	first.awaitRemoval(voter.id())
	first.awaitRemoval(reader.id())
	first.put("alice")

	// At the floor, a dead voter stays until another takes its place.
	g.members[2].crash()
	testutil.Eventually(t, "n3 counts as dead", func() bool {
		leader := g.leader()
		dead, _ := leader.members().find("n3")
		lead, err := leader.ownLeadership()
		return err == nil && leader.isDead(dead) && leader.sweep(lead) == nil
	})
	first.wantMembers("n1 n2 n3")
	voter.start().awaitReady().wantUsers("alice")
	first.awaitRemoval("n3")
	first.wantMembers("n1 n2 n4")

	retryThroughElections(t, func() error { return first.RemovePeer(t.Context(), reader.id()) })
	wantError(t, reader.start().awaitFailure(), "was removed")
}

func TestDeadMemberDoesNotHoldBackTheLevelForEver(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 2)
	for _, m := range g.members {
		m.config.DeadServerTimeout = time.Second
	}
	second := g.members[1]
	second.config.level = feature.First
	old := g.add()
	old.config.NonVoter = true
	old.config.level = feature.First
	g.start()
	old.crash()
	second.stop()
	second.config.level = feature.Current
	second.start().awaitReady()
	testutil.Eventually(t, "the level rises, and the dead member is recorded", func() bool { return second.machine.Position().IsExpired(old.id()) })
	old.config.level = feature.Current
	old.start().awaitReady().wantMembers("n1 n2 n3?")
}
