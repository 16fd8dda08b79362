package cluster

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
)

const (
	// minVoters is the fewest voters that the cluster shrinks to by itself.
	minVoters = 3
	// closeTimeout bounds all that a node does with the others before it stops.
	closeTimeout = 20 * time.Second
	// presenceLevel is the feature level from which the log records who has stopped or expired.
	presenceLevel feature.Level = 2
)

// ExpectRestart says that another process takes this node's place at once, so
// Close keeps the node's vote and its share of each limit.
func (n *Node) ExpectRestart() { n.restarting.Store(true) }

// leave tells the leader that this node is stopping. The node must admit no more
// requests by then. If the call fails, the cluster treats the stop as a crash.
func (n *Node) leave(ctx context.Context) {
	members := n.members()
	_, listed := members.find(n.config.NodeID)
	if n.restarting.Load() || !listed || len(members) == 1 || n.level() < presenceLevel {
		return
	}
	voters := members.voters()
	if len(n.withoutStopped(voters)) <= len(voters)/2 {
		return // the others have stopped already, and no leader can record it
	}
	n.leaving.Store(true)
	if err := n.tellLeaderOfLeaving(ctx); err != nil {
		n.logger.Warn("cannot tell the leader that this node stops, so it still counts as a member", "error", err)
	}
}

// tellLeaderOfLeaving goes on trying while an election can still succeed. Nodes that stop together, or
// that are short of CPU, can outlast any one wait for a leader, and if they all keep their votes the
// quorum may go with them.
func (n *Node) tellLeaderOfLeaving(ctx context.Context) error {
	for {
		term := n.raft.CurrentTerm()
		err := n.onLeader(ctx, func(lead *leadership) error {
			_, err := callLeader(ctx, n, lead, n.calls.leave, n.config.NodeID)
			return markRetryable(err)
		})
		if !errors.Is(err, ErrNoQuorum) {
			return err
		}
		progress := n.raft.CurrentTerm() != term || n.leadership.Load().leader != ""
		if (!progress && !n.mostVotersMayRun(ctx)) || !ctxtime.Sleep(ctx, retryInterval) {
			return err
		}
	}
}

// mostVotersMayRun counts a voter that is only slow to answer as running, unless none answers in time.
func (n *Node) mostVotersMayRun(ctx context.Context) bool {
	voters := n.members().voters()
	var answering, slow int
	for _, p := range n.poll(ctx, voters.without(n.config.NodeID)) {
		if p.err == nil {
			answering++
		} else if errors.Is(p.err, context.DeadlineExceeded) {
			slow++
		}
	}
	if answering == 0 {
		return false
	}
	if voters.isVoter(n.config.NodeID) {
		answering++
	}
	return answering+slow > len(voters)/2
}

func (n *Node) withoutStopped(members memberList) memberList {
	position := n.machine.Position()
	return slices.DeleteFunc(slices.Clone(members), func(s raft.Server) bool { return position.IsStopped(string(s.ID)) })
}

func (n *Node) serveLeave(ctx context.Context, id string) (none, error) {
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return none{}, err
	}
	if id == n.config.NodeID {
		// Another node that is stopping has just handed leadership to this one.
		switch err := n.transferLeadership(lead); {
		case err == nil:
			return none{}, errNotLeader // the caller retries with the new leader
		case !errors.Is(err, errNoSuccessor):
			return none{}, err
		}
	}
	// The vote goes first. If the process is killed between the two steps, the quorum matters more.
	if id != n.config.NodeID && n.members().isVoter(id) && n.canSpareVoter(ctx, id) {
		if err := n.demoteStopped(ctx, id); err != nil {
			return none{}, err
		}
	}
	return none{}, n.setPresence(ctx, lead, id, fsm.Stopped, "member stopped")
}

func (n *Node) demoteStopped(ctx context.Context, id string) error {
	return n.demote(ctx, raft.ServerID(id), "member gave up its vote until it returns")
}

// canSpareVoter reports whether enough voters would remain without one, and whether
// most of those answer. Otherwise the change could not be committed, and the quorum
// would stay lost even after that voter had returned.
func (n *Node) canSpareVoter(ctx context.Context, id string) bool {
	remaining := n.members().voters().without(id)
	if len(remaining) < n.voterFloor() {
		return false
	}
	answering := 0
	for _, p := range n.pollMembers(ctx, slices.DeleteFunc(slices.Clone(remaining), n.isKnownUnreachable)) {
		if p.Reachable && !p.Stopped {
			answering++
		}
	}
	return answering > len(remaining)/2
}

// isKnownUnreachable is like isUnreachable, but false on a new leader, which has not yet heard
// which members answer. A leader that stops calls its successor within that time.
func (n *Node) isKnownUnreachable(member raft.Server) bool {
	return time.Since(n.leadership.Load().since) >= n.scaled(leaderWaitTimeout) && n.isUnreachable(member)
}

// voterFloor is the fewest voters that may remain. It takes the highest bootstrap_expect
// among the running voters, since a node that was added later often sets none.
func (n *Node) voterFloor() int {
	floor := max(minVoters, n.config.BootstrapExpect)
	for _, voter := range slices.DeleteFunc(n.members().voters(), n.isKnownUnreachable) {
		floor = max(floor, n.memberIdentity(string(voter.ID)).BootstrapExpect)
	}
	return floor
}

// setPresence commits a node's presence, waits until the reachable members have
// applied it, and logs message. The caller holds membershipMu.
func (n *Node) setPresence(ctx context.Context, lead *leadership, id string, presence fsm.Presence, message string) error {
	outcome, err := n.commit(ctx, fsm.PresenceEntry(lead.term, id, presence))
	if err != nil {
		return markRetryable(err)
	}
	n.logger.Info(message, "node", id)
	n.propagate(ctx, lead, outcome.Index)
	return nil
}

// excludeStoppedWhenReady takes stopped members out of N once this node knows which they are.
func (n *Node) excludeStoppedWhenReady() {
	select {
	case <-n.ready:
		n.machine.ExcludeStopped()
	case <-n.running.Done():
	}
}
