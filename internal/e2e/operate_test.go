package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/authd-proxy/authd/internal/testutil"
)

// writeClusterConfig gives the node a cluster block. more is further lines of that block.
func (n *node) writeClusterConfig(advertise string, peers []string, more string) {
	n.writeConfig("cluster.hcl", fmt.Sprintf("cluster {\naddress = %q\nadvertise = %q\nkey = %q\npeers = [\"%s\"]\n%s\n}",
		n.peerAddress, advertise, clusterKey, strings.Join(peers, `", "`), more))
}

// restartAs stops the node, starts another binary on its data, and waits until it is ready.
func (n *node) restartAs(program string) {
	n.stop()
	n.program = program
	nodes{n}.start()
}

// listedPeer is one row of list-peers.
type listedPeer struct {
	ID        string `json:"node_id"`
	Address   string `json:"address"`
	Voter     bool   `json:"voter"`
	Reachable bool   `json:"reachable"`
}

// listPeers returns nothing if the node does not answer.
func (n *node) listPeers() []listedPeer {
	var list struct {
		Data struct {
			Config struct{ Servers []listedPeer }
		}
	}
	_ = json.Unmarshal([]byte(n.api(http.MethodGet, "sys/storage/raft/configuration", "").body), &list)
	return list.Data.Config.Servers
}

// moveLeaderTo asks for step-downs until target leads, and returns how many it took.
func (all nodes) moveLeaderTo(target *node) (stepDowns uint64) {
	testutil.Eventually(target.t, target.id+" leads", func() bool {
		if all.leader() == target {
			return true
		}
		stepDowns++
		target.api(http.MethodPut, "sys/step-down", "") // one that fails is repeated
		return false
	})
	return stepDowns
}

// snapshotNames lists the finished snapshots in the node's data directory.
func (n *node) snapshotNames() (names []string) {
	entries, _ := os.ReadDir(filepath.Join(n.dataDir(), "snapshots")) // there may be none yet
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), ".tmp") {
			names = append(names, entry.Name())
		}
	}
	return names
}

// fillLogUntilSnapshot makes large writes until every node has taken a new snapshot.
func (all nodes) fillLogUntilSnapshot() {
	before := map[*node][]string{}
	for _, n := range all {
		before[n] = n.snapshotNames()
	}
	writes := 0
	testutil.Eventually(all[0].t, "every node takes a snapshot", func() bool {
		writes++
		entries := make([]string, 500)
		for i := range entries {
			entries[i] = fmt.Sprintf("%0500d%0500d", writes, i)
		}
		all[0].write(http.MethodPut, "lists/filler", `{"entries": ["`+strings.Join(entries, `","`)+`"]}`)
		return !slices.ContainsFunc(all, func(n *node) bool { return slices.Equal(n.snapshotNames(), before[n]) })
	})
	all[0].write(http.MethodDelete, "lists/filler", "")
}
