package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/peer"
)

const (
	probeTimeout = time.Second
	// bootstrapVoteTTL is how long an empty node keeps itself for one founder. It
	// outlasts the founder's round of probes and its first write.
	bootstrapVoteTTL = 5 * time.Second
	// soloBootstrapDelay is how long a node that could found a cluster with nobody's
	// consent first listens for a leader that still counts it a member.
	soloBootstrapDelay = time.Second
)

type probeRequest struct {
	// Founder, if set, asks for a pledge to join that node and no other.
	Founder string
}

type probeReply struct {
	Node    peer.Identity
	Leader  peer.Target
	Expect  int // zero if the node takes no part in founding
	Pledged bool
}

// bootstrapVote keeps two groups that overlap from each founding a cluster.
type bootstrapVote struct {
	mu        sync.Mutex
	grantedTo string
	expires   time.Time
}

func (v *bootstrapVote) grant(bootstrapper string) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.grantedTo != bootstrapper && time.Now().Before(v.expires) {
		return false
	}
	v.grantedTo = bootstrapper
	v.expires = time.Now().Add(bootstrapVoteTTL)
	return true
}

func (n *Node) serveProbe(_ context.Context, request probeRequest) (probeReply, error) {
	reply := probeReply{Node: n.network.Self()}
	if leader := n.leadership.Load().leader; leader != "" {
		reply.Leader = peer.Target{NodeID: leader, Address: n.memberIdentity(leader).Address}
	}
	if reply.Node.ClusterID == "" && !n.config.NonVoter {
		reply.Expect = n.config.BootstrapExpect
		reply.Pledged = request.Founder != "" && n.bootstrapVote.grant(request.Founder)
	}
	return reply, nil
}

// probeResults is what the nodes that this one knows of have answered.
type probeResults struct {
	replies     []probeReply // one for each node, this one included, by id
	unreachable []string     // the addresses that gave no answer
	wrongKey    error        // set if one of those did answer, with another key
}

// probePeers probes every address that may lead to the cluster. The hellos that it
// causes also let nodes whose addresses have all changed find each other.
func (n *Node) probePeers(request probeRequest) probeResults {
	ctx, cancel := context.WithTimeout(n.running, probeTimeout)
	defer cancel()
	self := n.network.Self()
	addresses := slices.Clone(n.config.Peers)
	for _, member := range n.members() {
		addresses = append(addresses, string(member.Address))
	}
	for _, known := range n.network.KnownMembers() {
		addresses = append(addresses, known.Address)
	}
	slices.Sort(addresses)
	addresses = slices.DeleteFunc(slices.Compact(addresses), func(a string) bool { return a == self.Address || a == n.config.Address })

	own, _ := n.serveProbe(ctx, request)
	s := probeResults{replies: []probeReply{own}}
	var mu sync.Mutex
	concurrently(addresses, func(address string) none {
		reply, err := n.calls.probe(ctx, peer.Target{Address: address}, request)
		mu.Lock()
		defer mu.Unlock()
		if err == nil {
			s.replies = append(s.replies, reply)
			if self.ClusterID == "" && reply.Leader.NodeID != "" {
				cancel() // a joiner need not wait for the dead
			}
		} else {
			s.unreachable = append(s.unreachable, address)
		}
		if errors.Is(err, peer.ErrWrongKey) {
			s.wrongKey = err
		}
		return none{}
	})
	slices.Sort(s.unreachable)
	slices.SortFunc(s.replies, func(a, b probeReply) int {
		return cmp.Or(cmp.Compare(a.Node.NodeID, b.Node.NodeID), cmp.Compare(a.Node.Address, b.Node.Address))
	})
	s.replies = slices.CompactFunc(s.replies, func(a, b probeReply) bool { return a.Node == b.Node })
	return s
}

// leader returns a leader that somebody follows.
func (s probeResults) leader() (peer.Target, bool) {
	for _, reply := range s.replies {
		if reply.Leader.NodeID != "" {
			return reply.Leader, true
		}
	}
	return peer.Target{}, false
}

// bootstrapGroup returns the nodes that may found a cluster together, or the reason
// why none may. They must be most of the listed peers, so that a wiped node
// that cannot reach its cluster never starts another.
func (s probeResults) bootstrapGroup(expect int) ([]probeReply, error) {
	var group []probeReply
	for i, reply := range s.replies {
		switch {
		case reply.Node.ClusterID != "":
			return nil, fmt.Errorf("node %q is in a cluster that has no leader", reply.Node.NodeID)
		case i > 0 && reply.Node.NodeID == s.replies[i-1].Node.NodeID:
			return nil, fmt.Errorf("two nodes have node_id %q", reply.Node.NodeID)
		case reply.Expect != 0 && expect != 0 && reply.Expect != expect:
			return nil, fmt.Errorf("bootstrap_expect is %d here and %d on node %q", expect, reply.Expect, reply.Node.NodeID)
		case reply.Expect != 0:
			group = append(group, reply)
		}
	}
	switch {
	case len(group) < max(expect, 1) && s.wrongKey != nil:
		return nil, s.wrongKey
	case expect == 0:
		return nil, fmt.Errorf("no peer is in a cluster, and without bootstrap_expect this node founds none; no answer from %v", s.unreachable)
	case len(group) < expect:
		return nil, fmt.Errorf("found %d of the %d nodes of bootstrap_expect; no answer from %v", len(group), expect, s.unreachable)
	case len(s.unreachable) >= len(s.replies):
		return nil, fmt.Errorf("most peers must answer before a cluster is founded, in case they have one; no answer from %v", s.unreachable)
	}
	return group, nil
}

// tryBootstrap founds a cluster if that falls to this node. The others then join
// it as any new node would.
func (n *Node) tryBootstrap(s probeResults, started time.Time) error {
	expect := n.config.BootstrapExpect
	if n.config.NonVoter {
		expect = 0
	}
	group, err := s.bootstrapGroup(expect)
	if err != nil || group[0].Node.NodeID != n.config.NodeID {
		return err
	}
	if len(s.replies) == 1 && time.Since(started) < soloBootstrapDelay {
		return nil
	}
	if known := n.network.KnownMembers(); len(known) > 0 {
		return fmt.Errorf("node %q is in a cluster, and cannot be reached", known[0].NodeID)
	}
	if group, err = n.probePeers(probeRequest{Founder: n.config.NodeID}).bootstrapGroup(expect); err != nil {
		return err
	}
	if slices.ContainsFunc(group, func(reply probeReply) bool { return !reply.Pledged }) {
		return errors.New("another node is founding the cluster")
	}
	return n.bootstrap()
}

func (n *Node) bootstrap() error {
	id := newClusterID()
	if err := n.setClusterID(id); err != nil {
		return err
	}
	self := raft.Server{ID: raft.ServerID(n.config.NodeID), Address: raft.ServerAddress(n.network.Self().Address)}
	if err := n.raft.BootstrapCluster(raft.Configuration{Servers: []raft.Server{self}}).Error(); err != nil {
		return fmt.Errorf("found a cluster: %w", err)
	}
	n.logger.Info("founded a cluster", "cluster_id", id)
	n.checkLeaderTimeoutNow()
	return nil
}

// setClusterID makes this node part of a cluster, and so opens it to Raft.
func (n *Node) setClusterID(clusterID string) error {
	if err := n.store.SetClusterID(clusterID); err != nil {
		return err
	}
	n.network.SetClusterID(clusterID)
	return nil
}

// newClusterID returns a random id in the shape of a UUID, as Vault's are.
func newClusterID() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // never fails
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
