package cluster

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/archive"
	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/limiter"
)

const restoreTimeout = 5 * time.Minute

// RestoreSnapshot replaces the cluster's policy and ledger with a snapshot's,
// which may be of another cluster. The members stay as they are.
func (n *Node) RestoreSnapshot(ctx context.Context, snapshot io.Reader) error {
	state, err := archive.ReadEncrypted(snapshot, n.config.Encryption)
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
	// load after Raft had committed it would stop every node.
	scratch := limiter.New(limiter.Config{NodeID: n.config.NodeID, Logger: n.logger})
	err := fsm.VerifyRestore(state, scratch, n.View().State)
	scratch.Close()
	if err != nil {
		return 0, badSnapshot(err)
	}
	// The node that took the call may be of the first release, which checks no level.
	if err := n.checkSnapshotLevel(ctx, state); err != nil {
		return 0, markRetryable(err)
	}
	// This also keeps the chunks of two restores apart.
	n.membershipMu.Lock()
	defer n.membershipMu.Unlock()
	lead, err := n.confirmLeadership(ctx)
	if err != nil {
		return 0, err
	}
	if err := n.checkRoom(ctx, uint64(len(state))); err != nil {
		return 0, badSnapshot(err)
	}
	restore := n.restoreThroughLog
	if n.level() < fsm.Levels[fsm.RestoreCommit] {
		restore = n.restoreAtFirstLevel
	}
	// The caller's context is left out, so that a caller who disconnects cannot interrupt the restore.
	restoreCtx, cancel := context.WithTimeout(lead.ctx, restoreTimeout)
	defer cancel()
	index, err := restore(restoreCtx, lead, state)
	if err == nil {
		n.logger.Warn("restored a snapshot", "index", index)
		n.propagate(ctx, lead, index)
	}
	return index, err
}

// checkRoom refuses a restore that would fill a member's disk, and so stop that member.
func (n *Node) checkRoom(ctx context.Context, size uint64) error {
	// The backup is written to the log and then to a snapshot, and the log's file grows in steps.
	needed := 3*size + 1<<20
	ctx, cancel := n.withTimeout(ctx, n.scaled(callTimeout))
	defer cancel()
	return errors.Join(concurrently(n.members(), func(member raft.Server) error {
		free := n.freeSpace()
		if string(member.ID) != n.config.NodeID {
			// A member that is down or of the first release cannot tell, and does not hold the restore up.
			if n.isUnreachable(member) {
				return nil
			}
			var err error
			if free, err = n.calls.freeSpace(ctx, targetOf(member), none{}); err != nil {
				free = math.MaxUint64
			}
		}
		if free < needed {
			return fmt.Errorf("no space left on the disk of node %q: the restore needs %d bytes in data_dir, and %d are free", member.ID, needed, free)
		}
		return nil
	})...)
}

// freeSpace returns the bytes that this node can still store, or the largest number if it knows no bound.
func (n *Node) freeSpace() uint64 {
	if !n.config.InMemory {
		if free, err := n.config.freeSpace(n.config.DataDir); err == nil {
			return free
		}
	}
	return math.MaxUint64
}

func (n *Node) serveFreeSpace(context.Context, none) (uint64, error) { return n.freeSpace(), nil }

// restoreThroughLog returns the index from which state is in force. Requests and
// writes go on while the chunks are replicated, and wait only for the last entry.
func (n *Node) restoreThroughLog(ctx context.Context, lead *leadership, state []byte) (index uint64, err error) {
	defer func() {
		if err != nil {
			// If this fails too, the leadership has ended, which also discards the chunks.
			_, _ = n.commit(lead.ctx, fsm.AbortRestoreEntry(lead.term))
		}
	}()
	for chunk := range fsm.RestoreChunks(lead.term, state) {
		if _, err := n.commit(ctx, chunk); err != nil {
			return 0, markRetryable(err)
		}
	}
	err = n.withLedgerStopped(ctx, lead, func() error {
		outcome, err := n.commit(ctx, fsm.RestoreCommitEntry(lead.term, state))
		index = outcome.Index
		return err
	})
	return index, err
}

// withLedgerStopped runs replace while no write and no checkpoint can be made. A
// ledger that was left open would write the old balances over the restored ones.
func (n *Node) withLedgerStopped(ctx context.Context, lead *leadership, replace func() error) error {
	n.leaderMu.Lock()
	defer n.leaderMu.Unlock()
	defer n.openLedger(lead)
	if err := n.config.Limiter.Yield(ctx); err != nil {
		return markRetryable(err)
	}
	n.restoring.Store(true)
	defer n.restoring.Store(false)
	return replace()
}

// restoreAtFirstLevel restores in the only way that the first release can follow: the
// leader installs the snapshot and sends it to the others. If the leader dies in
// between, it keeps a state that they never get. compareDigests finds that once
// every member is upgraded.
func (n *Node) restoreAtFirstLevel(ctx context.Context, lead *leadership, state []byte) (uint64, error) {
	err := n.withLedgerStopped(ctx, lead, func() error {
		position := n.machine.Position()
		position.Index = n.raft.LastIndex() + 1
		position.PolicyIndex = position.Index
		rebased, size, err := fsm.Rebase(state, position)
		if err != nil {
			return err
		}
		err = n.waitFuture(ctx, func() raft.Future {
			return resolvedFuture{n.raft.Restore(&raft.SnapshotMeta{Version: raft.SnapshotVersionMax, Size: size}, rebased, n.scaled(callTimeout))}
		})
		if err != nil {
			return err
		}
		// Reads wait for the last committed entry, which must be one that the
		// machine sees. Raft ends a restore with one that it does not.
		if err := n.commitMarker(ctx, fsm.Mark, lead.term); err != nil {
			// Not wrapped: the restore has happened, so the error must not be safe to retry.
			return fmt.Errorf("after the restore: %s", err.Error())
		}
		return nil
	})
	return n.machine.Position().Index, err
}
