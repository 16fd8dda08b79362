package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/archive"
	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
)

const (
	compactionInterval   = 250 * time.Millisecond
	compactionRetryDelay = 5 * time.Second
	restoreTimeout       = 5 * time.Minute
)

// compact takes a snapshot whenever the log has grown past the retention. Raft's
// own trigger counts only entries, and one checkpoint can be a thousand times
// the size of another.
func (n *Node) compact() {
	logger := logdedup.Logger(n.logger)
	for ctxtime.Sleep(n.running, compactionInterval) {
		if !n.advancePastStaleTail() && !n.machine.NeedsSnapshot(n.config.retention.maxEntries, n.config.retention.maxBytes) {
			continue
		}
		err := n.waitFuture(n.running, func() raft.Future { return n.raft.Snapshot() })
		if err != nil && ctxtime.Sleep(n.running, compactionRetryDelay) {
			logger.Warn("could not take a snapshot, so the log is growing", "error", err)
		}
	}
}

// advancePastStaleTail helps a follower whose stale entries reach beyond the
// latest snapshot (see Transport.TakeStaleTail). It commits Marks until the log
// is longer than that follower's, and then reports that a new snapshot is due.
func (n *Node) advancePastStaleTail() bool {
	staleTail := n.transport.TakeStaleTail()
	lead, err := n.ownLeadership()
	if staleTail == 0 || err != nil {
		return false
	}
	for n.machine.Position().Index <= staleTail {
		if n.commitMarker(lead.ctx, fsm.Mark, lead.term) != nil {
			return false
		}
	}
	return true
}

// SaveSnapshot writes the policy and the ledger, as they were at the time of
// the call or later. On any error but the writer's, it has written nothing.
func (n *Node) SaveSnapshot(ctx context.Context, w io.Writer) error {
	err := n.onLeader(ctx, func(lead *leadership) error {
		_, err := callLeader(ctx, n, lead, n.calls.flush, none{})
		return markRetryable(err)
	})
	if err != nil {
		return err
	}
	if err := n.syncWithLeader(ctx, appliedIndex); err != nil {
		return err
	}
	image, err := n.machine.Capture()
	if err != nil {
		return err
	}
	var state bytes.Buffer
	if err := image.Encode(&state); err != nil {
		return err
	}
	return archive.Write(w, image.Position.Index, image.Position.Term, state.Bytes())
}

// RestoreSnapshot replaces the cluster's policy and ledger with a snapshot's,
// which may be of another cluster. The members stay as they are.
func (n *Node) RestoreSnapshot(ctx context.Context, snapshot io.Reader) error {
	state, err := archive.Read(snapshot)
	if err != nil {
		return badSnapshot(err)
	}
	if err := n.checkSnapshotLevel(ctx, state); err != nil {
		return err
	}
	var index uint64
	err = n.onLeader(ctx, func(lead *leadership) (err error) {
		ctx, cancel := withLinkedTimeout(ctx, lead.ctx, restoreTimeout)
		defer cancel()
		index, err = n.calls.restore(ctx, n.members().target(lead.leader), state)
		if err != nil && !safeToRetry(err) && !errors.Is(err, ErrInvalid) {
			return fmt.Errorf("%w: %w", ErrUnknownOutcome, err)
		}
		return err
	})
	if err != nil {
		return err
	}
	ctx, cancel := n.withTimeout(ctx, restoreTimeout)
	defer cancel()
	return n.machine.Await(ctx, index)
}

func badSnapshot(cause error) error {
	return fmt.Errorf("%w: the snapshot cannot be used, and nothing was changed: %w", ErrInvalid, cause)
}

func (n *Node) serveRestore(ctx context.Context, state []byte) (uint64, error) {
	// Load the snapshot into a scratch state machine first. One that failed to
	// load after Raft had installed it would stop every node.
	scratch := limiter.New(limiter.Config{NodeID: n.config.NodeID, Logger: n.logger})
	err := fsm.Verify(state, scratch)
	scratch.Close()
	if err != nil {
		return 0, badSnapshot(err)
	}
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	n.leaderMu.Lock()
	defer n.leaderMu.Unlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return 0, err
	}
	index, err := n.replaceState(lead, state)
	if err == nil {
		n.logger.Warn("restored a snapshot", "index", index)
		n.propagate(ctx, lead, index)
	}
	return index, err
}

// replaceState installs state on the leader, and returns the index from which it
// is in force. It does not take the caller's context, so a caller that
// disconnects cannot interrupt it. The caller holds leaderMu for writing.
func (n *Node) replaceState(lead *leadership, state []byte) (uint64, error) {
	ctx, cancel := context.WithTimeout(lead.ctx, restoreTimeout)
	defer cancel()
	// Stop the ledger during the restore and reopen it afterwards. Left open, it
	// would write the old balances over the restored ones.
	defer n.openLedger(lead)
	if err := n.config.Limiter.Yield(ctx); err != nil {
		return 0, markRetryable(err)
	}
	n.restoring.Store(true)
	defer n.restoring.Store(false)
	position := n.machine.Position()
	position.Index = n.raft.LastIndex() + 1
	position.PolicyIndex = position.Index
	rebased, size, err := fsm.Rebase(state, position)
	if err != nil {
		return 0, err
	}
	err = n.waitFuture(ctx, func() raft.Future {
		return resolvedFuture{n.raft.Restore(&raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Size: size}, rebased, callTimeout)}
	})
	if err != nil {
		return 0, err
	}
	// Reads wait for the last committed entry, which must be one that the
	// machine sees. Raft ends a restore with one that it does not.
	if err := n.commitMarker(ctx, fsm.Mark, lead.term); err != nil {
		// Not wrapped: the restore has happened, so the error must not be safe to retry.
		return 0, fmt.Errorf("after the restore: %s", err.Error())
	}
	return n.machine.Position().Index, nil
}

// resolvedFuture is the raft.Future of a call that has already returned.
type resolvedFuture struct{ err error }

func (f resolvedFuture) Error() error { return f.err }
