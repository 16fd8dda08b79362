package cluster

import (
	"errors"
	"fmt"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/store"
)

// Recover is for a cluster that has lost its quorum for good. It makes the
// stopped node in dataDir the only member of a new cluster with the same data,
// and returns the ids of the members that it dropped. The new cluster has a new
// id, so those can come back only with an empty data directory.
func Recover(dataDir string) (dropped []string, err error) {
	nodeID, err := store.Owner(dataDir)
	if err != nil {
		return nil, fmt.Errorf("data_dir %s holds no node to recover: %w", dataDir, err)
	}
	var failure error
	data, err := store.Open(store.Options{Dir: dataDir, NodeID: nodeID, ForRecovery: true, Logger: hclog.NewNullLogger(), OnFailure: func(err error) { failure = err }})
	if err != nil {
		return nil, err
	}
	members, err := data.Recover(raft.ServerID(nodeID), newClusterID())
	if failure != nil {
		err = failure
	}
	if err := errors.Join(err, data.Close()); err != nil {
		return nil, err
	}
	for _, member := range memberList(members).without(nodeID) {
		dropped = append(dropped, string(member.ID))
	}
	return dropped, nil
}
