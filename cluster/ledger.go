package cluster

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
)

// limiterCluster is what the limiter needs of the cluster: a connection to the
// leader's ledger, and a way to commit checkpoints.
type limiterCluster struct{ node *Node }

func (l limiterCluster) DialLedger(ctx context.Context, nodeID string) (net.Conn, error) {
	conn, err := l.node.network.Dial(ctx, l.node.members().target(nodeID), peer.Ledger)
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// CommitCheckpoint returns nil only if the checkpoint was appended in term
// and committed. The ledger renews its lease on that, so a deposed leader cannot
// renew it. The checkpoint may still wait behind a write: see fsm.Queue.
func (l limiterCluster) CommitCheckpoint(ctx context.Context, term uint64, checkpoint []byte) error {
	if l.node.restoring.Load() {
		return errors.New("a snapshot is being restored")
	}
	_, err := l.node.commit(ctx, fsm.Entry{Kind: fsm.Checkpoint, Term: term, Body: checkpoint})
	return err
}

// flushBeforeLeaving waits for the leader to commit the latest spending, because
// the leader may lose its quorum when this node stops.
func (n *Node) flushBeforeLeaving(ctx context.Context, lead *leadership) {
	if lead.leader != "" {
		ctx, cancel := context.WithTimeout(ctx, n.scaled(leaderWaitTimeout))
		defer cancel()
		_, _ = callLeader(ctx, n, lead, n.calls.flush, none{}) // the node leaves either way
	}
}

// SyncAccounts waits until this node's limiter has all that the leader had charged before the call.
func (n *Node) SyncAccounts(ctx context.Context) error {
	err := n.onLeader(ctx, func(lead *leadership) error {
		_, err := callLeader(ctx, n, lead, n.calls.flush, none{})
		return markRetryable(err)
	})
	if err != nil {
		return err
	}
	return n.syncWithLeader(ctx, appliedIndex)
}

// serveFlush waits until all that was spent before the call is committed.
func (n *Node) serveFlush(ctx context.Context, _ none) (none, error) {
	for asked := time.Now(); n.config.Limiter.Stats().CheckpointLag > time.Since(asked); {
		if !ctxtime.Sleep(ctx, retryInterval) {
			return none{}, ctx.Err()
		}
	}
	return none{}, nil
}

// serveLedger passes the connections from other nodes' agents to the limiter.
func (n *Node) serveLedger() {
	listener := n.network.Listener(peer.Ledger)
	for conn := listener.Next(); conn != nil; conn = listener.Next() {
		go func() {
			n.config.Limiter.Serve(conn.Remote.NodeID, conn)
			_ = conn.Close()
		}()
	}
}
