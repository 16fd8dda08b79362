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
	// probeTimeout covers the four round trips of a call on a new connection, to a node 300 ms away.
	probeTimeout = 1500 * time.Millisecond
	// bootstrapVoteTTL is how long an empty node refuses its bootstrap vote to
	// others after granting it. It is longer than a round of probes and the
	// first write of the node that bootstraps.
	bootstrapVoteTTL = 5 * time.Second
	// soloBootstrapDelay is how long a node waits before it bootstraps with no
	// other node's vote. If it is a wiped member, its leader connects within
	// that time, and it rejoins instead.
	soloBootstrapDelay = time.Second
)

type probeRequest struct {
	// Founder, if set, is the id of a node that wants to bootstrap, and asks for
	// the receiver's bootstrap vote.
	Founder string
}

type probeReply struct {
	Node peer.Identity
	// Leader is the leader that the node follows, or zero.
	Leader peer.Target
	// Expect is the node's bootstrap_expect. It is zero if the node takes no
	// part in a bootstrap: it is in a cluster, is a non-voter, or only joins.
	Expect int
	// Pledged means that the node granted its bootstrap vote to Founder.
	Pledged bool
}

// bootstrapVote is an empty node's consent to another node's bootstrap. It goes
// to one node at a time, so two groups that share a node cannot both bootstrap a
// cluster.
type bootstrapVote struct {
	mu sync.Mutex // guards the fields below
	// grantedTo is the id of the node that holds the vote until expires.
	grantedTo string
	expires   time.Time
}

// grant gives or renews the vote, unless another node holds it.
func (v *bootstrapVote) grant(nodeID string, ttl time.Duration) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.grantedTo != nodeID && time.Now().Before(v.expires) {
		return false
	}
	v.grantedTo = nodeID
	v.expires = time.Now().Add(ttl)
	return true
}

func (n *Node) serveProbe(_ context.Context, request probeRequest) (probeReply, error) {
	reply := probeReply{Node: n.network.Self()}
	if leader := n.leadership.Load().leader; leader != "" {
		reply.Leader = peer.Target{NodeID: leader, Address: n.memberIdentity(leader).Address}
	}
	if reply.Node.ClusterID == "" && !n.config.NonVoter {
		reply.Expect = n.config.BootstrapExpect
		reply.Pledged = request.Founder != "" && n.bootstrapVote.grant(request.Founder, n.scaled(bootstrapVoteTTL))
	}
	return reply, nil
}

// probeResults are the answers to one round of probes.
type probeResults struct {
	// replies has one reply for each node, this one included, sorted by node id.
	replies []probeReply
	// unreachable lists the addresses that gave no reply.
	unreachable []string
	// wrongKey is set if a node at one of those addresses has another cluster
	// key.
	wrongKey error
}

// probePeers probes the configured peers, the members in the log and the members
// that this node has spoken to. Each connection also tells both ends the other's
// current address, so nodes find each other even if all addresses have changed.
func (n *Node) probePeers(request probeRequest) probeResults {
	// A node that serves keeps its rounds short, since each also tests whether a partition has healed.
	timeout := n.scaled(probeTimeout)
	if !n.isReady() {
		timeout *= 2
	}
	// The round ends when a leader calls, so that a dead peer does not delay joining it.
	ctx, cancel := context.WithTimeout(n.leadership.Load().ctx, timeout)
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
	results := probeResults{replies: []probeReply{own}}
	var mu sync.Mutex // guards results
	concurrently(addresses, func(entry string) none {
		outcomes := concurrently(n.resolvePeer(ctx, entry), func(address string) probeOutcome {
			o := n.probe(ctx, address, request)
			if self.ClusterID == "" && o.reply.Leader.NodeID != "" {
				cancel() // one leader is enough to join, so do not wait for unreachable peers
			}
			return o
		})
		mu.Lock()
		defer mu.Unlock()
		results.add(entry, outcomes)
		return none{}
	})
	slices.Sort(results.unreachable)
	results.unreachable = slices.Compact(results.unreachable)
	slices.SortFunc(results.replies, func(a, b probeReply) int {
		return cmp.Or(cmp.Compare(a.Node.NodeID, b.Node.NodeID), cmp.Compare(a.Node.Address, b.Node.Address))
	})
	results.replies = slices.CompactFunc(results.replies, func(a, b probeReply) bool { return a.Node == b.Node })
	return results
}

// probe probes one address, which may be this node's own.
func (n *Node) probe(ctx context.Context, address string, request probeRequest) probeOutcome {
	target := peer.Target{Address: address}
	if self := n.network.Self(); address == self.Address || address == n.config.Address {
		target.NodeID = self.NodeID
	}
	reply, err := n.calls.probe(ctx, target, request)
	return probeOutcome{address: address, reply: reply, err: err}
}

// add takes the outcomes for the addresses that one entry stands for.
func (results *probeResults) add(entry string, outcomes []probeOutcome) {
	results.unreachable = append(results.unreachable, silentNodes(entry, outcomes)...)
	for _, o := range outcomes {
		if o.err == nil {
			results.replies = append(results.replies, o.reply)
		} else if errors.Is(o.err, peer.ErrWrongKey) {
			results.wrongKey = o.err
		}
	}
}

// leader returns the first leader that any reply names.
func (results probeResults) leader() (peer.Target, bool) {
	for _, reply := range results.replies {
		if reply.Leader.NodeID != "" {
			return reply.Leader, true
		}
	}
	return peer.Target{}, false
}

// bootstrapGroup returns the nodes that may bootstrap a cluster together, sorted
// by id, or the reason why none may. Most of the probed peers must have
// answered, so that a wiped node that cannot reach its cluster never starts a
// second one.
func (results probeResults) bootstrapGroup(expect int) ([]probeReply, error) {
	var group []probeReply
	for i, reply := range results.replies {
		switch {
		case reply.Node.ClusterID != "":
			return nil, fmt.Errorf("node %q is in a cluster that has no leader", reply.Node.NodeID)
		case i > 0 && reply.Node.NodeID == results.replies[i-1].Node.NodeID:
			return nil, fmt.Errorf("two nodes have node_id %q", reply.Node.NodeID)
		case reply.Expect != 0 && expect != 0 && reply.Expect != expect:
			return nil, fmt.Errorf("bootstrap_expect is %d here and %d on node %q", expect, reply.Expect, reply.Node.NodeID)
		case reply.Expect != 0:
			group = append(group, reply)
		}
	}
	switch {
	case len(group) < max(expect, 1) && results.wrongKey != nil:
		return nil, results.wrongKey
	case expect == 0:
		return nil, fmt.Errorf("no peer is in a cluster, and without bootstrap_expect this node does not bootstrap one; no answer from %v", results.unreachable)
	case len(group) < expect:
		return nil, fmt.Errorf("found %d of the %d nodes of bootstrap_expect; no answer from %v", len(group), expect, results.unreachable)
	case len(results.unreachable) >= len(results.replies):
		return nil, fmt.Errorf("most peers must answer before a cluster is bootstrapped, in case they have one; no answer from %v", results.unreachable)
	}
	return group, nil
}

// tryBootstrap bootstraps a cluster if this node has the lowest id in the
// bootstrap group and gets the vote of every node in it. The others then join as
// any new node would.
func (n *Node) tryBootstrap(results probeResults, started time.Time) error {
	expect := n.config.BootstrapExpect
	if n.config.NonVoter {
		expect = 0
	}
	group, err := results.bootstrapGroup(expect)
	if err != nil || group[0].Node.NodeID != n.config.NodeID {
		return err
	}
	if len(results.replies) == 1 && time.Since(started) < n.scaled(soloBootstrapDelay) {
		return nil
	}
	if known := n.network.KnownMembers(); len(known) > 0 {
		return fmt.Errorf("node %q is in a cluster, and cannot be reached", known[0].NodeID)
	}
	if group, err = n.probePeers(probeRequest{Founder: n.config.NodeID}).bootstrapGroup(expect); err != nil {
		return err
	}
	if slices.ContainsFunc(group, func(reply probeReply) bool { return !reply.Pledged }) {
		return errors.New("another node is bootstrapping the cluster")
	}
	return n.bootstrap()
}

// bootstrap starts a new cluster with this node as its only member.
func (n *Node) bootstrap() error {
	id := newClusterID()
	if err := n.setClusterID(id); err != nil {
		return err
	}
	self := raft.Server{ID: raft.ServerID(n.config.NodeID), Address: raft.ServerAddress(n.network.Self().Address)}
	if err := n.raft.BootstrapCluster(raft.Configuration{Servers: []raft.Server{self}}).Error(); err != nil {
		return fmt.Errorf("bootstrap a cluster: %w", err)
	}
	n.logger.Info("bootstrapped a cluster", "cluster_id", id)
	n.transport.CheckLeaderTimeout()
	return nil
}

// setClusterID stores the cluster id, and then lets the peer network accept
// Raft's connections, which it refuses while the node has no cluster.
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
