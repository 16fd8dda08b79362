package cluster

import (
	"time"

	"github.com/hashicorp/raft"
)

// Status is what a node knows of itself and its leader, without calling another
// node.
type Status struct {
	NodeID    string
	ClusterID string
	// Role is "leader", "follower", "candidate", "non-voter" or "joining".
	Role string
	Term uint64

	LeaderID         string
	LeaderAPIAddress string
	LeaderAddress    string
	// LeaderSince is when this node learned of the present leader.
	LeaderSince time.Time
	// LastContact is when this node last heard from a leader, or now if it leads.
	LastContact time.Time

	// Ready says that the node has caught up since it started.
	Ready bool
	// HasQuorum says that the node knows a leader. A leader steps down when a
	// majority stops answering it.
	HasQuorum bool

	// Voters counts the voters, and ReachableVoters those that answered this node's last
	// check, which runs every 4 s. Both are 0 before the first check, and on a standalone node.
	Voters, ReachableVoters int

	CommitIndex  uint64
	AppliedIndex uint64

	// FeatureLevel is the cluster's feature level, which is at most the lowest among its members.
	FeatureLevel int
}

// IsLeader reports whether the node leads.
func (s Status) IsLeader() bool { return s.HasQuorum && s.LeaderID == s.NodeID }

// Status describes this node.
func (n *Node) Status() Status {
	lead := n.leadership.Load()
	applied := n.machine.Position().Index
	s := Status{
		NodeID:       n.config.NodeID,
		ClusterID:    n.network.Self().ClusterID,
		Term:         n.raft.CurrentTerm(),
		LastContact:  n.raft.LastContact(),
		Ready:        n.isReady(),
		CommitIndex:  max(n.raft.CommitIndex(), applied),
		AppliedIndex: applied,
		FeatureLevel: int(n.level()),
	}
	if count := n.voterCount.Load(); count != nil {
		s.Voters = count.all
		s.ReachableVoters = count.reachable
	}
	if lead.leader != "" && n.running.Err() == nil {
		leader := n.memberIdentity(lead.leader)
		s.HasQuorum = true
		s.LeaderID = lead.leader
		s.LeaderSince = lead.since
		s.LeaderAddress = leader.Address
		s.LeaderAPIAddress = leader.APIAddress
	}
	switch self, listed := n.members().find(s.NodeID); {
	case s.IsLeader():
		s.Role = "leader"
		s.LastContact = time.Now()
	case !listed:
		s.Role = "joining"
	case self.Suffrage != raft.Voter:
		s.Role = "non-voter"
	case n.raft.State() == raft.Candidate:
		s.Role = "candidate"
	default:
		s.Role = "follower"
	}
	return s
}
