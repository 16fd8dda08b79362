package cluster

import (
	"errors"
	"strings"
	"testing"
)

func TestNodesJoinByThemselves(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	first := g.members[0]
	first.put("alice")
	voter := g.add()
	reader := g.add()
	reader.config.NonVoter = true
	reader.config.Peers = []string{voter.config.Advertise} // any member will do
	g.start()
	reader.wantUsers("alice")
	reader.put("bob")
	first.wantMembers("n1 n2 n3?")
	if log := first.log.String(); !strings.Contains(log[strings.Index(log, "address changed: node=n2"):], "promoted to voter: node=n2") {
		t.Errorf("n2 did not begin as a non-voter:\n%s", log)
	}

	reader.stop()
	reader.start().awaitReady().wantMembers("n1 n2 n3?")
	if role := reader.Status().Role; role != "non-voter" {
		t.Errorf("the role is %s", role)
	}

	// The setting decides, in both directions.
	reader.stop()
	reader.config.NonVoter = false
	reader.start().awaitReady().wantMembers("n1 n2 n3")
	voter.stop()
	voter.config.NonVoter = true
	voter.start().awaitReady().wantMembers("n1 n2? n3")
}

func TestWipedNodeRejoinsWithoutBootstrapping(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	wiped := g.members[0] // the node that bootstrapped
	wiped.put("alice")
	id := wiped.Status().ClusterID
	wiped.wipe()

	wiped.config.BootstrapExpect = 1
	g.links.Isolate(wiped.id())
	wiped.start().awaitLog("most peers must answer")
	g.links.Heal()
	wiped.awaitReady().wantUsers("alice")
	wiped.wantMembers("n1 n2 n3")
	if got := wiped.Status().ClusterID; got != id {
		t.Errorf("the node is in cluster %s, want %s", got, id)
	}
}

func TestWipedMajorityWaitsForTheSurvivor(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.crash()
	g.members[2].start()
	for _, m := range g.members[:2] {
		m.wipe()
		m.config.BootstrapExpect = 2
		m.start().awaitLog("is in a cluster that has no leader")
	}
	if status := g.members[0].Status(); status.ClusterID != "" {
		t.Errorf("status is %+v", status)
	}
}

func TestNodeOfAnotherClusterIsRefused(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	foreign := startGroup(t, 1).members[0]
	foreign.put("foreigner")
	foreign.stop()

	// The mistake: a member starts on a copy of another cluster's data directory.
	mistaken := g.members[0]
	other := g.members[1]
	mistaken.stop()
	mistaken.config.DataDir = foreign.config.DataDir
	mistaken.start()
	mistaken.awaitLog("belong to different clusters")
	other.awaitLog("belong to different clusters")
	other.wantUsers()
}

func TestDuplicateOfARunningMemberIsRefused(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	original := g.follower()
	duplicate := g.add()
	duplicate.config.NodeID = original.id()
	duplicate.config.Address = "127.0.0.1:0"
	duplicate.config.Advertise = ""
	duplicate.links = newGroup(t, 0).links
	duplicate.start().awaitLog("has node_id")
	original.wantMembers("n1 n2")
}

func TestClusterSurvivesAChangeOfEveryAddress(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.leader().put("alice")
	g.crash()
	moved := newGroup(t, 3)
	for i, m := range moved.members {
		m.config.DataDir = g.members[i].config.DataDir
		m.config.Advertise = strings.Replace(m.config.Advertise, "127.0.0.1", "localhost", 1)
	}
	moved.start()
	for _, m := range moved.members {
		m.wantRead("alice")
		if stored := m.members().target(m.id()).Address; stored != m.config.Advertise {
			t.Errorf("the cluster has %s at %s, want the name %s", m.id(), stored, m.config.Advertise)
		}
	}
}

func TestClusterKeyRotatesNodeByNode(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	for _, previous := range [][]string{{testKey}, nil} {
		for _, m := range g.members {
			m.stop()
			m.config.Key = otherKey
			m.config.PreviousKeys = previous
			m.start().awaitReady()
		}
	}
	late := g.add()
	late.start().awaitLog("do not share a cluster key")
}

func TestRemovePeer(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader := g.leader()
	dead := g.without(leader).members[0]
	alive := g.without(leader).members[1]
	remove := func(id string) error { return alive.RemovePeer(t.Context(), id) }
	if err := remove("nobody"); !errors.Is(err, ErrUnknownPeer) {
		t.Errorf("removing an unknown id gave %v", err)
	}

	dead.crash()
	wantError(t, remove(leader.id()), "remove the dead ones first")
	retryThroughElections(t, func() error { return remove(dead.id()) })
	wantError(t, dead.start().awaitFailure(), "was removed")

	retryThroughElections(t, func() error { return remove(leader.id()) })
	wantError(t, leader.awaitFailure(), "was removed")
	alive.wantMembers(alive.id())
	wantError(t, remove(alive.id()), "the only voter")

	dead.wipe()
	alive.put("alice")
	dead.start().awaitReady().wantUsers("alice")
}
