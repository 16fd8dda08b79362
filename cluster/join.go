package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	// electionQuietTime is how long a member that reaches a majority probes no peer, unless a leader appears.
	electionQuietTime = 2 * time.Second
	// pausePerBacklog and maxBacklogPause set the pause of yieldToHandshakes.
	pausePerBacklog = 16
	maxBacklogPause = 8 * time.Second
	// maxMembershipInterval is the longest wait between two calls of
	// reconcileSelf. The wait grows by retryInterval each time, and starts again
	// when the log of a node that is not yet ready grows.
	maxMembershipInterval = 250 * time.Millisecond
	// maxPromotionLag is how many committed entries a non-voter may lack and
	// still be promoted to voter.
	maxPromotionLag = 64
)

// joinRequest says how a node wants to be listed among the members. The leader
// makes at most one change for each request and keeps no state between them, so
// the node repeats the request until it is listed that way.
type joinRequest struct {
	Node     peer.Identity
	NonVoter bool
	// Applied is the index of the last entry that the node has applied.
	Applied uint64
}

type joinReply struct{ ClusterID string }

// isListedAsConfigured reports whether this node is a member, with its current
// address, with a vote if it should have one, and not recorded as stopped.
func (n *Node) isListedAsConfigured() bool {
	members := n.members()
	self, found := members.find(n.config.NodeID)
	// After Recover, a node configured as a non-voter is the only voter. It
	// keeps its vote until there is another voter.
	shouldVote := !n.config.NonVoter || len(members.voters().without(n.config.NodeID)) == 0
	stopped := n.machine.Position().IsStopped(n.config.NodeID)
	return found && !stopped && string(self.Address) == n.network.Self().Address && (self.Suffrage == raft.Voter) == shouldVote
}

// maintainMembership bootstraps or joins a cluster, and then keeps this node
// listed as configured, until the node stops.
func (n *Node) maintainMembership() {
	logger := logdedup.Logger(n.logger)
	started := time.Now()
	var last uint64
	for wait := time.Duration(0); ctxtime.Sleep(n.running, wait); {
		switch err := n.reconcileSelf(started); {
		case errors.Is(err, errRemoved):
			n.fail(errRemoved)
		case errors.Is(err, ErrInvalid):
			logger.Error("cannot join the cluster", "reason", err)
		case err != nil && !safeToRetry(err) && n.running.Err() == nil:
			logger.Info("waiting for a cluster", "reason", err)
		}
		wait = min(wait+retryInterval, maxMembershipInterval)
		if index := n.raft.LastIndex(); index != last && !n.isReady() {
			last = index
			wait = retryInterval
		}
	}
}

// reconcileSelf takes this node's next step towards being listed as configured.
// Its error says what the node is waiting for.
func (n *Node) reconcileSelf(started time.Time) error {
	lead := n.leadership.Load()
	switch {
	case lead.leader != "" && n.isListedAsConfigured():
		n.config.Health.Register("too_few_members", health.Warning).Set(n.memberCountProblem())
		return n.markFormed()
	case !n.yieldToHandshakes(lead):
		return nil
	case lead.leader != "":
		return n.join(n.members().target(lead.leader))
	case n.config.standalone():
		return nil
	}
	results := n.probePeers(probeRequest{})
	if leader, ok := results.leader(); ok {
		return n.join(leader)
	}
	if n.network.Self().ClusterID == "" {
		return n.tryBootstrap(results, started)
	}
	if len(results.replies) > len(n.members().voters())/2 {
		// Enough nodes have found each other to hold an election. Each further probe is a
		// TLS handshake, which on a starved CPU takes the time that the election needs.
		ctxtime.Sleep(lead.ctx, n.scaled(electionQuietTime))
	}
	if len(results.unreachable) > 0 && time.Since(lead.since) > n.scaled(leaderWaitTimeout) {
		return fmt.Errorf("there is no leader, and no answer from %v", results.unreachable)
	}
	return nil
}

// yieldToHandshakes pauses in proportion to the backlog of handshakes, and reports false if the leadership
// has changed by then. Each probe and each join call is a handshake, so repeating those that time out in
// the backlog would keep it from ever shrinking.
func (n *Node) yieldToHandshakes(lead *leadership) bool {
	backlog := peer.HandshakeBacklog(lead.ctx)
	return ctxtime.Sleep(lead.ctx, min(pausePerBacklog*backlog, maxBacklogPause))
}

// markFormed commits the Formed entry, on the leader, once a new cluster has
// bootstrap_expect voters. Reads and writes are refused until then, so that
// nothing is acknowledged while the node that bootstrapped holds the only copy.
func (n *Node) markFormed() error {
	lead, _ := n.ownLeadership()
	if lead == nil || n.machine.Position().Formed || len(n.members().voters()) < n.config.BootstrapExpect {
		return nil
	}
	// The level comes first, since the first policy may use any feature that all members have.
	// If a member does not answer now, raiseLevelWhenUpgraded tries again later.
	_ = n.raiseLevel(lead)
	return n.commitMarker(lead.ctx, fsm.Formed, lead.term)
}

func (n *Node) join(leader peer.Target) error {
	if n.leaving.Load() {
		return nil
	}
	ctx, cancel := context.WithTimeout(n.running, 2*n.scaled(leaderWaitTimeout))
	defer cancel()
	self := n.network.Self()
	if leader.NodeID == self.NodeID && self.ClusterID == "" {
		return fmt.Errorf("%w: the cluster's leader also has node_id %q", ErrInvalid, self.NodeID)
	}
	reply, err := n.calls.join(ctx, leader, joinRequest{Node: self, NonVoter: n.config.NonVoter, Applied: n.machine.Position().Index})
	if err != nil || self.ClusterID != "" {
		return err
	}
	n.logger.Info("joined a cluster", "cluster_id", reply.ClusterID, "leader", leader.NodeID)
	return n.setClusterID(reply.ClusterID)
}

func (n *Node) serveJoin(ctx context.Context, request joinRequest) (joinReply, error) {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	lead, err := n.confirmLeadership(ctx)
	if err == nil {
		err = n.reconcileMember(ctx, lead, request)
	}
	return joinReply{ClusterID: n.network.Self().ClusterID}, err
}

// reconcileMember makes, on the leader, the next change that a join request
// calls for. The caller holds membershipMu.
func (n *Node) reconcileMember(ctx context.Context, lead *leadership, request joinRequest) error {
	id := raft.ServerID(request.Node.NodeID)
	address := raft.ServerAddress(request.Node.Address)
	members := n.members()
	empty := request.Node.ClusterID == ""
	member, listed := members.find(request.Node.NodeID)
	if !empty && !listed && !n.mayRejoin(request.Node.NodeID) {
		return errRemoved
	}
	if level := request.Node.Level.OrFirst(); level < n.level() {
		return fmt.Errorf("%w: node %q understands feature level %d, and the cluster's data is of level %d: upgrade authd on that node",
			ErrInvalid, id, level, n.level())
	}
	if err := n.checkIdentityConflict(ctx, members, request.Node); err != nil {
		return err
	}
	if err := n.releaseAddress(ctx, lead, request.Node); err != nil {
		return err
	}
	n.contacts.note(request.Node.NodeID, true)
	voter := listed && member.Suffrage == raft.Voter
	switch {
	case voter && request.NonVoter && string(id) == n.config.NodeID && member.Address == address:
		// The leader is to become a non-voter. Its successor demotes it.
		return n.transferLeadership(lead)
	case voter && (empty || (request.NonVoter && string(id) != n.config.NodeID)):
		// A voter that is empty was wiped and has forgotten its votes and its
		// log, so it must not vote until it has caught up again.
		return n.demote(ctx, id, "member demoted to non-voter")
	case !listed || member.Address != address:
		return n.changeMembership(ctx, "member added or its address changed", id, func() raft.Future { return resolvedFuture{n.addOrMove(lead, id, address, listed)} })
	case !empty && n.machine.Position().IsStopped(string(id)):
		return n.setPresence(ctx, lead, string(id), fsm.Present, "member returned")
	case !voter && !request.NonVoter && n.hasCaughtUp(id, request.Applied):
		return n.changeMembership(ctx, "member promoted to voter", id, func() raft.Future { return n.raft.AddVoter(id, address, 0, n.scaled(callTimeout)) })
	}
	return nil
}

func (n *Node) demote(ctx context.Context, id raft.ServerID, message string) error {
	return n.changeMembership(ctx, message, id, func() raft.Future { return n.raft.DemoteVoter(id, 0, n.scaled(callTimeout)) })
}

// addOrMove adds a new node as a non-voter, or changes a member's address.
// Raft's AddNonvoter does both, and leaves a voter its vote.
func (n *Node) addOrMove(lead *leadership, id raft.ServerID, address raft.ServerAddress, listed bool) error {
	add := func() error { return n.raft.AddNonvoter(id, address, 0, n.scaled(callTimeout)).Error() }
	if !listed || string(id) == n.config.NodeID {
		return add()
	}
	ctx, cancel := context.WithTimeout(lead.ctx, n.scaled(callTimeout))
	defer cancel()
	return n.transport.ChangeAddress(ctx, id, address, lead.term, add)
}

// checkIdentityConflict refuses an empty node that has the id of a member that is
// still running.
func (n *Node) checkIdentityConflict(ctx context.Context, members memberList, node peer.Identity) error {
	if member, listed := members.find(node.NodeID); listed && node.ClusterID == "" {
		ctx, cancel := context.WithTimeout(ctx, n.scaled(probeTimeout))
		defer cancel()
		if _, err := n.calls.report(ctx, targetOf(member), none{}); err == nil {
			return fmt.Errorf("%w: a running member, at %s, has node_id %q", ErrInvalid, member.Address, node.NodeID)
		}
	}
	return nil
}

func (n *Node) hasCaughtUp(id raft.ServerID, applied uint64) bool {
	reachable, matched := n.transport.Progress(id)
	return reachable && applied > 0 && matched+maxPromotionLag >= n.raft.CommitIndex()
}

// changeMembership waits for the change that start begins, and logs message if
// it succeeds.
func (n *Node) changeMembership(ctx context.Context, message string, id raft.ServerID, start func() raft.Future) error {
	if err := n.waitFuture(ctx, start); err != nil {
		return markRetryable(err)
	}
	n.logger.Info(message, "node", id)
	return nil
}
