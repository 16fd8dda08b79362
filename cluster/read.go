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
	if n.policyDiffers.Load() {
		return nil, errPolicyDiffers
	}
	if err := n.syncWithLeader(ctx, policyIndex); err != nil {
		return nil, err
	}
	return n.View(), nil
}

// policyIndex and appliedIndex choose the index that syncWithLeader waits for.
// Followers learn late that a checkpoint is committed, so a read of the policy
// waits only for the last entry that changed the policy.
func policyIndex(p fsm.Position) uint64  { return p.PolicyIndex }
func appliedIndex(p fsm.Position) uint64 { return p.Index }

// syncWithLeader asks the leader for its position, and waits until this node has
// applied the index that wanted picks from it.
func (n *Node) syncWithLeader(ctx context.Context, wanted func(fsm.Position) uint64) error {
	return n.onLeader(ctx, func(lead *leadership) error {
		position, err := callLeader(ctx, n, lead, n.calls.position, none{})
		if err == nil {
			ctx, cancel := withLinkedTimeout(ctx, lead.ctx, n.scaled(callTimeout))
			defer cancel()
			err = n.machine.Await(ctx, wanted(position))
		}
		return markRetryable(err)
	})
}

func (n *Node) servePosition(ctx context.Context, _ none) (fsm.Position, error) {
	// Wait for any restore to finish. Part way through one, the commit index is
	// that of an entry that the state machine never sees, and Await would hang.
	n.leaderMu.RLock()
	defer n.leaderMu.RUnlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return fsm.Position{}, err
	}
	// A follower may have applied a committed entry before this node has.
	ctx, cancel := withLinkedTimeout(ctx, lead.ctx, n.scaled(callTimeout))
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

// catchUp closes n.ready once this node is a member and has applied all that the
// leader has committed. Until a leader tells it what is committed, a restarted
// node has applied only its last snapshot.
func (n *Node) catchUp() {
	// The membership is checked again after the sync, because the entries that
	// arrived during it may have changed it.
	for !n.isListedAsConfigured() || n.syncWithLeader(n.running, appliedIndex) != nil || !n.isListedAsConfigured() {
		if !ctxtime.Sleep(n.running, retryInterval) {
			return
		}
	}
	n.confirmClock(n.running)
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
