package cluster

import (
	"os"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
)

func TestNodesStartInAnyOrder(t *testing.T) {
	t.Parallel()
	for _, order := range [][3]int{{0, 1, 2}, {2, 1, 0}} {
		g := newGroup(t, 3)
		first := g.members[order[0]].start()
		first.awaitLog("found 1 of the 3 nodes")
		g.members[order[1]].start()
		first.awaitLog("found 2 of the 3 nodes")
		if status := first.Status(); status.Ready || status.ClusterID != "" || status.Role != "joining" {
			t.Fatalf("two of three nodes have a cluster: %+v", status)
		}
		g.start()
		for _, m := range g.members {
			m.wantMembers("n1 n2 n3")
			if got, want := m.Status().ClusterID, first.Status().ClusterID; got != want || got == "" {
				t.Errorf("%s is in cluster %q, want %q", m.id(), got, want)
			}
		}
		g.crash()
	}
}

func TestNodesWithoutRelaysDialTheAddressTheyBind(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 2)
	for _, m := range g.members {
		m.config.Address = "127.0.0.1:0"
		m.config.Advertise = ""
		m.config.Peers = nil
		m.config.BootstrapExpect = 0
	}
	bootstrapper := g.members[0]
	joiner := g.members[1]
	bootstrapper.config.BootstrapExpect = 1
	joiner.config.Peers = []string{bootstrapper.start().awaitReady().Status().LeaderAddress}
	joiner.start().awaitReady().wantMembers("n1 n2")
}

func TestStandaloneNodeKeepsItsPolicyAndCanGrowIntoACluster(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 1)
	m := g.members[0]
	clustered := m.config
	m.config = Config{NodeID: m.id(), DataDir: clustered.DataDir}
	m.start().awaitReady().put("alice")
	if info, err := os.Stat(m.config.DataDir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the data directory is %v, %v; want mode 0700", info, err)
	}
	wantError(t, m.StepDown(t.Context()), "no other voter")
	m.crash()
	m.start().awaitReady().wantUsers("alice")

	m.stop()
	single := m.config
	m.config = clustered
	g.add()
	g.start()
	g.members[1].wantUsers("alice")

	g.crash()
	m.config = single
	wantError(t, m.open(), "belongs to a cluster of 2 nodes")
}

func TestNodeInMemoryWritesNoFile(t *testing.T) {
	t.Parallel()
	m := newStandalone(t)
	m.config.InMemory = true
	var latest *policy.View
	m.config.OnView = func(view *policy.View) { latest = view }
	m.start().awaitReady().put("alice")
	if latest != m.View() {
		t.Error("the write was acknowledged before OnView had its policy")
	}
	if _, err := os.Stat(m.config.DataDir); !os.IsNotExist(err) {
		t.Errorf("the data directory exists: %v", err)
	}
}

func TestWrongKeyIsRefusedAndBothLogsSayWhy(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 1)
	outsider := g.add()
	outsider.config.Key = otherKey
	outsider.start()
	for _, m := range g.members {
		m.awaitLog("do not share a cluster key")
		if log := m.log.String(); strings.Contains(log, testKey) || strings.Contains(log, otherKey) {
			t.Errorf("%s logged a cluster key", m.id())
		}
	}
	g.members[0].wantMembers("n1")
}

func TestNodesThatDisagreeDoNotBootstrap(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 2)
	g.members[1].config.BootstrapExpect = 3
	g.members[1].start()
	g.members[0].start().awaitLog("bootstrap_expect is 2 here and 3 on node")
}

func TestBadConfigNamesItsCause(t *testing.T) {
	t.Parallel()
	for want, corrupt := range map[string]func(*Config){
		"node_id is required":    func(c *Config) { c.NodeID = "" },
		"data_dir is required":   func(c *Config) { c.DataDir = "" },
		"at least 32 characters": func(c *Config) { c.PreviousKeys = []string{"short"} },
		"set cluster.advertise":  func(c *Config) { c.Advertise = "0.0.0.0:8201" },
		"needs cluster.peers": func(c *Config) {
			c.NonVoter = true
			c.Peers = nil
		},
	} {
		m := newGroup(t, 1).members[0]
		corrupt(&m.config)
		wantError(t, m.open(), want)
	}
}
