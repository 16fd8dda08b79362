package api_test

import (
	"slices"
	"testing"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/version"
)

func TestVaultClientReadsAutopilotStateAndMembers(t *testing.T) {
	t.Parallel()
	nodes := apitest.StartCluster(t, 3)
	sys := vaultClient(t, nodes[1]).Sys()
	state, err := sys.RaftAutopilotState()
	testutil.Must(t, err)
	// On a busy machine a member can be too slow for one poll, and then shows as failed.
	testutil.Eventually(t, "every member answers", func() bool {
		state, err = sys.RaftAutopilotState()
		return err == nil && state.Healthy
	})
	if state.FailureTolerance != 1 || !slices.Equal(state.Voters, []string{"n1", "n2", "n3"}) {
		t.Errorf("the state is %v", state)
	}
	leader := state.Servers[state.Leader]
	if leader == nil || leader.Status != "leader" || leader.NodeStatus != "alive" || leader.LastIndex == 0 || leader.LastTerm == 0 || leader.Version != version.Number() {
		t.Fatalf("the leader is %v", leader)
	}

	members, err := sys.HAStatus()
	testutil.Must(t, err)
	if len(members.Nodes) != 3 {
		t.Fatalf("the members are %+v", members.Nodes)
	}
	for _, m := range members.Nodes {
		if m.ActiveNode != (m.Hostname == state.Leader) || m.ActiveNode != (m.LastEcho == nil) || m.ClusterAddress != "https://"+state.Servers[m.Hostname].Address {
			t.Errorf("a member is %+v", m)
		}
	}

	testutil.Must(t, nodes[2].Cluster.Close(t.Context()))
	state, err = sys.RaftAutopilotState()
	testutil.Must(t, err)
	if gone := state.Servers["n3"]; state.Healthy || state.FailureTolerance != 0 || gone.Healthy || gone.NodeStatus != "left" {
		t.Errorf("with n3 stopped, the state is %v", state)
	}
}
