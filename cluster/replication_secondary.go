package cluster

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	// pullTimeout lets a whole policy cross a slow link. A pull from a node that stops answering ends much sooner.
	pullTimeout = 10 * time.Minute
	// catchUpTimeout bounds the wait for a change that the primary is known to have.
	catchUpTimeout    = 30 * time.Second
	maxPullRetryDelay = 8 * time.Second
	maxDeltaSize      = 1 << 30
)

// followPrimary copies the primary's changes into this cluster's log, while this node leads.
func (n *Node) followPrimary() {
	if len(n.primaryAddresses()) == 0 {
		return
	}
	failureDelay := retryInterval
	// address changes only when it fails, because the node there has the state to make the next delta from.
	var address string
	for wait := retryInterval; ctxtime.Sleep(n.running, wait); {
		wait = 5 * retryInterval
		lead, err := n.ownLeadership()
		found := n.link.lastContact()
		if err != nil || found.at.IsZero() || found.err != nil || n.link.isDown(found.address) {
			n.link.notePull(nil)
			failureDelay = retryInterval
			continue
		}
		if address == "" || n.link.isDown(address) {
			address = found.address
		}
		err = n.pull(lead.ctx, address)
		n.link.notePull(err)
		if err == nil {
			wait = 0
			failureDelay = retryInterval
			continue
		}
		n.logger.Debug("could not copy the primary's policy; trying again", "address", address, "error", err)
		address = ""
		// A whole policy that cannot be used is costly to ask for again.
		failureDelay = min(2*failureDelay, maxPullRetryDelay)
		wait = failureDelay
	}
}

func (n *Node) pull(ctx context.Context, address string) error {
	state := n.View().State
	own := policy.ReplicationOf(state)
	request := pullRequest{From: n.greeting()}
	if own.Secondary {
		request.Stamp = own.Stamp
	}
	reply, err := n.callPull(ctx, address, request)
	if err != nil {
		return err
	}
	var delta *policy.Delta
	switch {
	case len(reply.Delta) > 0:
		delta, err = decompressDelta(reply.Delta, state)
	case !own.ExpiredAt.IsZero():
		// The primary is back, and decides again what has expired.
		delta = policy.DeltaBetween(state, state)
	}
	if delta == nil {
		return err
	}
	delta.Cluster = n.config.Replication.Name
	if err := n.changeReplication(ctx, policy.ReplicationChange{Follow: delta}); err != nil {
		return err
	}
	if !own.Secondary || delta.Primary != own.Primary {
		n.logger.Warn("this cluster is a secondary, and now has the primary's policy in place of its own", "primary", delta.Primary.Name, "epoch", delta.Primary.Epoch)
	}
	return nil
}

// callPull gives up once the address has stopped answering the heartbeats.
func (n *Node) callPull(ctx context.Context, address string, request pullRequest) (pullReply, error) {
	ctx, cancel := context.WithTimeout(ctx, pullTimeout)
	defer cancel()
	go func() {
		for ctxtime.Sleep(ctx, 5*retryInterval) && !n.link.isDown(address) {
		}
		cancel()
	}()
	return n.calls.primary.pull(ctx, peer.Target{Address: address}, request)
}

func decompressDelta(compressed []byte, state *policy.State) (*policy.Delta, error) {
	r, err := gzip.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return nil, err
	}
	encoded, err := io.ReadAll(io.LimitReader(r, maxDeltaSize+1))
	switch {
	case err != nil:
		return nil, err
	case len(encoded) > maxDeltaSize:
		return nil, errors.New("the primary's policy is larger than 1 GiB")
	}
	return policy.DecodeDelta(encoded, state)
}

// CatchUpWithPrimary waits until this node has every change that the primary had acknowledged before the call.
// On a cluster that is no secondary it does nothing. An error wraps ErrNoPrimary.
func (n *Node) CatchUpWithPrimary(ctx context.Context) error {
	if !n.follows(n.replication()) {
		return nil
	}
	found := n.findPrimary(ctx)
	if found.err != nil {
		return found.err
	}
	if n.awaitPosition(ctx, found.position, n.scaled(callTimeout)) != nil {
		return fmt.Errorf("%w: the primary answers, but this node has not caught up with it", ErrNoPrimary)
	}
	return nil
}

func (n *Node) awaitPosition(ctx context.Context, position primaryPosition, timeout time.Duration) error {
	ctx, cancel := n.withTimeout(ctx, timeout)
	defer cancel()
	return n.awaitReplication(ctx, position.reachedBy)
}

// writeAsSecondary passes the shared part of a command to the primary, and then writes the cluster's own part here.
func (n *Node) writeAsSecondary(ctx context.Context, command policy.Command) (result policy.Result, err error) {
	state := n.View().State
	if !policy.ReplicationOf(state).Secondary {
		if command.Files != nil && state.Seeded() && len(policy.LocalChanges(state, command)) == len(command.Changes) {
			// The cluster keeps its local backends when it takes the primary's policy.
			return n.writeHere(ctx, command)
		}
		return result, fmt.Errorf("%w: it has not had its first copy of the policy yet", ErrNoPrimary)
	}
	shared, local, rejection := policy.Split(state, command)
	if shared != nil && local != nil {
		// The two parts are two writes, so the first is not made if the second would fail.
		_, tried := state.Apply(command)
		rejection = tried.Err
	}
	result = policy.Result{Err: rejection, Version: state.Version()}
	if shared != nil && result.Err == nil {
		result, err = n.forward(ctx, *shared)
	}
	if local == nil || err != nil || result.Err != nil {
		return result, err
	}
	own, err := n.writeHere(ctx, *local)
	if shared == nil {
		return own, err
	}
	if err != nil || own.Err != nil {
		return result, fmt.Errorf("%w: the primary has made its part of the change, but the local backends are not written", ErrUnknownOutcome)
	}
	result.Skipped = append(result.Skipped, own.Skipped...)
	for _, ref := range own.Changed {
		if !slices.Contains(result.Changed, ref) {
			result.Changed = append(result.Changed, ref)
		}
	}
	return result, nil
}

// forward has the primary apply a command, and waits until this cluster enforces it. The command is sent once, and
// only to a node that has just answered. So a secondary that is cut off leaves no write in flight, to arrive later.
func (n *Node) forward(ctx context.Context, command policy.Command) (result policy.Result, err error) {
	// Without a leader of its own, this cluster could not enforce the change.
	if _, err := n.Read(ctx); err != nil {
		return result, err
	}
	found := n.recentPrimary(ctx)
	if found.err != nil {
		return result, found.err
	}
	command.Origin = n.originOf(ctx)
	body, err := policy.EncodeCommand(command)
	if err != nil {
		return result, err
	}
	callCtx, cancel := n.withTimeout(ctx, n.scaled(callTimeout+primaryTimeout))
	defer cancel()
	reply, err := n.calls.primary.write(callCtx, peer.Target{Address: found.address}, forwardedWrite{From: n.greeting(), Command: body})
	switch {
	case errors.Is(err, peer.ErrNotSent) || errors.Is(err, ErrNoQuorum) || errors.Is(err, ErrInvalid):
		return result, fmt.Errorf("%w: %s: %s", ErrNoPrimary, found.address, err.Error())
	case err != nil:
		return result, fmt.Errorf("%w; the primary did not confirm it: %s", ErrUnknownOutcome, err.Error())
	}
	if err := json.Unmarshal(reply.Result, &result); err != nil {
		return result, fmt.Errorf("%w: %w", ErrUnknownOutcome, err)
	}
	// A rejection waits too, so that a writer who reads and tries again sees what it conflicted with.
	if n.awaitEnforced(ctx, reply.Position) != nil && result.Err == nil {
		return result, fmt.Errorf("%w: the primary has made the change, but this cluster has not applied it yet", ErrUnknownOutcome)
	}
	return result, nil
}

// awaitEnforced waits until this node has reached a position, and then for the members that the leader can reach.
func (n *Node) awaitEnforced(ctx context.Context, position primaryPosition) error {
	if err := n.awaitPosition(ctx, position, n.scaled(catchUpTimeout)); err != nil {
		return err
	}
	// The view is stored before the position is published, so only the leader can tell an index that is high enough.
	return n.onLeader(ctx, func(lead *leadership) error {
		applied, err := callLeader(ctx, n, lead, n.calls.position, none{})
		if err == nil {
			_, err = callLeader(ctx, n, lead, n.calls.propagate, applied.PolicyIndex)
		}
		return markRetryable(err)
	})
}
