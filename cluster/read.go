package cluster

import (
	"context"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

// View returns the policy that this node enforces, without asking any other.
func (n *Node) View() *policy.View { return n.machine.View() }

// Read returns a policy that has every write acknowledged before the call.
func (n *Node) Read(ctx context.Context) (*policy.View, error) {
	if err := n.syncWithLeader(ctx, policyIndex); err != nil {
		return nil, err
	}
	return n.View(), nil
}

// What align is to wait for. Checkpoints reach followers at leisure, and a read
// of the policy need not wait for them.
func policyIndex(p fsm.Position) uint64  { return p.PolicyIndex }
func appliedIndex(p fsm.Position) uint64 { return p.Index }

// syncWithLeader waits until this node has applied what the leader had committed.
func (n *Node) syncWithLeader(ctx context.Context, wanted func(fsm.Position) uint64) error {
	return n.onLeader(ctx, func(lead *leadership) error {
		position, err := callLeader(ctx, n, lead, n.calls.position, none{})
		if err == nil {
			ctx, cancel := withLinkedTimeout(ctx, lead.ctx, callTimeout)
			defer cancel()
			err = n.machine.Await(ctx, wanted(position))
		}
		return markRetryable(err)
	})
}

func (n *Node) servePosition(ctx context.Context, _ none) (fsm.Position, error) {
	// A restore ends the log with an entry that the machine never sees.
	n.leaderMu.RLock()
	defer n.leaderMu.RUnlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return fsm.Position{}, err
	}
	// A follower may have applied a committed entry before this node has.
	ctx, cancel := withLinkedTimeout(ctx, lead.ctx, callTimeout)
	defer cancel()
	if err := n.machine.Await(ctx, n.raft.CommitIndex()); err != nil {
		return fsm.Position{}, err
	}
	position := n.machine.Position()
	if !position.Formed {
		return position, errNotLeader
	}
	return position, nil
}

// catchUp closes n.ready. A restarted node holds only its last snapshot until
// a leader tells it what is committed.
func (n *Node) catchUp() {
	// Checked twice, since the first answer may come from the old part of the log.
	for !n.isListedAsConfigured() || n.syncWithLeader(n.running, appliedIndex) != nil || !n.isListedAsConfigured() {
		if !ctxtime.Sleep(n.running, retryInterval) {
			return
		}
	}
	n.logger.Info("caught up with the cluster", "index", n.machine.Position().Index)
	close(n.ready)
}

func (n *Node) isReady() bool {
	select {
	case <-n.ready:
		return true
	default:
		return false
	}
}
