package cluster

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// propagationTimeout bounds a write's wait for a member that is reachable but
// slow.
const propagationTimeout = 2 * time.Second

type writeReply struct {
	Index  uint64
	Result []byte // a policy.Result, as JSON
}

// Write applies a command at most once. When it returns without an error, this
// node enforces the command, and so does every node that the leader can reach,
// unless it is seconds behind. A command that the policy rejects is not an
// error: see the Result. A secondary has its primary apply the command, and
// returns ErrNoPrimary if it cannot.
func (n *Node) Write(ctx context.Context, command policy.Command) (result policy.Result, err error) {
	if n.follows(n.replication()) {
		return n.writeAsSecondary(ctx, command)
	}
	if command.Files != nil && command.Files.Occasion == policy.Seed {
		if err := n.recordFirstName(ctx); err != nil {
			return result, err
		}
	}
	return n.writeHere(ctx, command)
}

// writeHere is Write to this cluster's own log.
func (n *Node) writeHere(ctx context.Context, command policy.Command) (result policy.Result, err error) {
	result.Err, err = n.CheckFeatureLevel(ctx, command)
	if result.Err != nil || err != nil {
		return result, err
	}
	if command.Origin.Cluster == "" {
		command.Origin = n.originOf(ctx)
	}
	body, err := policy.EncodeCommand(command)
	if err != nil {
		return result, err
	}
	var outcome fsm.Outcome
	err = n.onLeader(ctx, func(lead *leadership) error {
		// The low bit keeps the ID from being zero, which means that there is
		// none.
		outcome = n.submit(ctx, lead, fsm.Entry{Kind: fsm.Policy, Term: lead.term, ID: rand.Uint64() | 1, Body: body})
		return outcome.Err
	})
	if err != nil {
		return result, err
	}
	if err := n.waitApplied(ctx, outcome.Index); err != nil {
		return result, fmt.Errorf("%w: the change is committed, but this node has not applied it", ErrUnknownOutcome)
	}
	return outcome.Result, nil
}

// originOf says where a write comes from. Every write passes here, so none lacks a node and a time.
func (n *Node) originOf(ctx context.Context) policy.Origin {
	if n.level() < policy.HistoryLevel {
		return policy.Origin{}
	}
	origin := policy.OriginIn(ctx)
	origin.Time = wallclock.Now().UTC()
	origin.Node = n.config.NodeID
	origin.Process = n.config.ProcessID
	return origin
}

// submit sends an entry to one leader. If the reply is lost, it watches this
// node's own copy of the log: either the entry is applied, or an entry of a
// later term shows that it never will be and that a retry is safe.
func (n *Node) submit(ctx context.Context, lead *leadership, entry fsm.Entry) (outcome fsm.Outcome) {
	observed, stop := n.machine.Watch(entry)
	defer stop()
	reply, err := callLeader(ctx, n, lead, n.calls.write, entry)
	if err == nil {
		outcome.Index = reply.Index
		outcome.Err = json.Unmarshal(reply.Result, &outcome.Result)
		return outcome
	}
	if safeToRetry(err) {
		return fsm.Outcome{Err: err}
	}
	waitCtx, cancel := n.withTimeout(ctx, n.scaled(leaderWaitTimeout))
	defer cancel()
	select {
	case outcome = <-observed:
	case <-waitCtx.Done():
		return fsm.Outcome{Err: ErrUnknownOutcome}
	}
	switch {
	case errors.Is(outcome.Err, fsm.ErrFenced):
		outcome.Err = errNotLeader
	case outcome.Err != nil:
		outcome.Err = ErrUnknownOutcome
	default: // applied: wait for the other members if possible, but succeed either way
		_ = n.onLeader(waitCtx, func(lead *leadership) error {
			_, err := callLeader(waitCtx, n, lead, n.calls.propagate, outcome.Index)
			return markRetryable(err)
		})
	}
	return outcome
}

func (n *Node) serveWrite(ctx context.Context, entry fsm.Entry) (writeReply, error) {
	inChunks := n.writesInChunks(entry)
	if inChunks {
		n.membershipMu.Lock()
		defer n.membershipMu.Unlock()
	}
	n.leaderMu.RLock()
	defer n.leaderMu.RUnlock()
	// Without this check, a write to a leader that has just lost its quorum
	// would sit in the log and take effect long after it was refused.
	lead, err := n.confirmLeadership(ctx)
	if err != nil || lead.term != entry.Term || !n.machine.Position().Formed {
		return writeReply{}, errNotLeader
	}
	var outcome fsm.Outcome
	if inChunks {
		outcome, err = n.commitInChunks(ctx, lead, entry)
	} else {
		outcome, err = n.commit(ctx, entry)
	}
	if err != nil {
		return writeReply{}, err
	}
	n.propagate(ctx, lead, outcome.Index)
	result, err := json.Marshal(outcome.Result)
	return writeReply{Index: outcome.Index, Result: result}, err
}

// commit appends an entry on the leader and waits until it is applied there, or
// for a checkpoint only until it is committed. The error is safe to retry only if
// the entry is known to have had no effect.
func (n *Node) commit(ctx context.Context, entry fsm.Entry) (fsm.Outcome, error) {
	if err := feature.Check(entry.Need(), n.level()); err != nil {
		return fsm.Outcome{}, err
	}
	var future raft.ApplyFuture
	err := n.waitFuture(ctx, func() raft.Future {
		future = n.raft.Apply(entry.Encode(), n.scaled(callTimeout))
		return future
	})
	var outcome fsm.Outcome
	if err == nil {
		outcome = future.Response().(*fsm.Promise).Await(ctx)
		err = outcome.Err
	}
	for _, unapplied := range []error{raft.ErrNotLeader, raft.ErrLeadershipTransferInProgress, raft.ErrEnqueueTimeout, fsm.ErrFenced} {
		if errors.Is(err, unapplied) {
			return outcome, fmt.Errorf("%w: %w", errNotLeader, err)
		}
	}
	return outcome, err
}

// commitMarker commits an entry that has no body.
func (n *Node) commitMarker(ctx context.Context, kind fsm.Kind, term uint64) error {
	_, err := n.commit(ctx, fsm.Entry{Kind: kind, Term: term})
	return err
}

// propagate waits until the reachable members have applied index. It stops
// waiting for a member that becomes unreachable, or after propagationTimeout.
func (n *Node) propagate(ctx context.Context, lead *leadership, index uint64) {
	others := slices.DeleteFunc(n.members().without(n.config.NodeID), func(member raft.Server) bool { return !n.shouldWaitFor(lead, member) })
	if len(others) == 0 {
		return
	}
	// Followers learn of a commit with the next entry, or else after 50 to 100
	// ms. Append a Mark so that they learn of it now.
	n.raft.Apply(fsm.Entry{Kind: fsm.Mark, Term: lead.term}.Encode(), n.scaled(propagationTimeout))
	concurrently(others, func(member raft.Server) error {
		ctx, cancel := withLinkedTimeout(ctx, lead.ctx, n.scaled(propagationTimeout))
		defer cancel()
		go func() {
			for n.shouldWaitFor(lead, member) && ctxtime.Sleep(ctx, retryInterval) {
			}
			cancel()
		}()
		_, err := n.calls.await(ctx, targetOf(member), index)
		return err
	})
}

// shouldWaitFor reports whether a write should wait for a member. A leader that
// was just elected waits for all, because it has not yet heard which are
// reachable.
func (n *Node) shouldWaitFor(lead *leadership, member raft.Server) bool {
	return !n.isUnreachable(member) || time.Since(lead.since) < n.scaled(electionTimeout)/2
}

func (n *Node) servePropagate(ctx context.Context, index uint64) (none, error) {
	lead, err := n.ownLeadership()
	if err == nil {
		n.propagate(ctx, lead, index)
	}
	return none{}, err
}

func (n *Node) serveAwait(ctx context.Context, index uint64) (none, error) {
	return none{}, n.waitApplied(ctx, index)
}

// waitApplied waits until this node has applied index.
func (n *Node) waitApplied(ctx context.Context, index uint64) error {
	ctx, cancel := n.withTimeout(ctx, n.scaled(callTimeout))
	defer cancel()
	return n.machine.Await(ctx, index)
}
