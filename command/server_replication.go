package command

import (
	"github.com/authd-proxy/authd/cluster"
)

// replicationConfig returns nil for a node with no replication block.
func (n *node) replicationConfig() *cluster.ReplicationConfig {
	s := n.startSettings.Replication
	if s == nil {
		return nil
	}
	if n.startSettings.Cluster == nil {
		n.logger.Warn("there is no cluster block, so this node has no peer port, and no secondary can reach it")
	}
	config := &cluster.ReplicationConfig{Name: s.Name, Keys: []string{string(s.Key)}, Primary: s.Primary}
	for _, key := range s.PreviousKeys {
		config.Keys = append(config.Keys, string(key))
	}
	return config
}
