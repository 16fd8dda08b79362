package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
)

// none is the request or the response of a call that needs none.
type none struct{}

// peerCalls are the calls that nodes make to each other.
//
// The names given in serveCalls and the Go field names of the requests and
// replies are the peer protocol. Messages are encoded with gob, which matches
// fields by name and has no tags, so a renamed field would be lost between two
// releases.
type peerCalls struct {
	// all describes the calls below.
	all []peer.Call

	// Any node answers these, except that join needs the leader.
	probe     peer.Method[probeRequest, probeReply]
	join      peer.Method[joinRequest, joinReply]
	report    peer.Method[none, progressReport]
	await     peer.Method[uint64, none]
	standBy   peer.Method[uint64, standByReply]
	ask       peer.Method[gatherRequest, []byte]
	clock     peer.Method[none, clockReply]
	freeSpace peer.Method[none, uint64]
	digest    peer.Method[uint64, policy.Fingerprint]
	sightings peer.Method[none, []sighting]

	// These are sent to the leader.
	write     peer.Method[fsm.Entry, writeReply]
	propagate peer.Method[uint64, none]
	position  peer.Method[none, fsm.Position]
	flush     peer.Method[none, none]
	remove    peer.Method[string, none]
	leave     peer.Method[string, none]
	stepDown  peer.Method[uint64, none]
	restore   peer.Method[[]byte, uint64]
	compare   peer.Method[uint64, none]

	// These are sent to another cluster.
	primary replicationCalls
}

func (n *Node) serveCalls() {
	// An error travels as its index in this list, so add new ones at the end.
	kinds := []error{errNotLeader, errRemoved, ErrInvalid, ErrUnknownOutcome}
	discovery := peer.NewRPC(n.network, peer.Discovery, n.level, kinds...)
	control := peer.NewRPC(n.network, peer.Control, n.level, kinds...)
	n.calls = peerCalls{
		probe:     peer.Register(discovery, "probe", feature.First, n.serveProbe),
		join:      peer.Register(discovery, "join", feature.First, n.serveJoin),
		report:    peer.Register(control, "report", feature.First, n.serveReport),
		await:     peer.Register(control, "await", feature.First, n.serveAwait),
		standBy:   peer.Register(control, "stand-by", presenceLevel, n.serveStandBy),
		ask:       peer.Register(control, "ask", feature.First, n.serveAsk),
		clock:     peer.Register(control, "clock", clockLevel, n.serveClock),
		write:     peer.Register(control, "write", feature.First, n.serveWrite),
		propagate: peer.Register(control, "propagate", feature.First, n.servePropagate),
		position:  peer.Register(control, "position", feature.First, n.servePosition),
		flush:     peer.Register(control, "flush", feature.First, n.serveFlush),
		remove:    peer.Register(control, "remove", feature.First, n.serveRemove),
		leave:     peer.Register(control, "leave", presenceLevel, n.serveLeave),
		stepDown:  peer.Register(control, "step-down", feature.First, n.serveStepDown),
		restore:   peer.Register(control, "restore", feature.First, n.serveRestore),
		compare:   peer.Register(control, "compare", 2, n.serveCompare),
		digest:    peer.Register(control, "digest", 2, n.serveDigest),
		freeSpace: peer.Register(control, "free-space", 2, n.serveFreeSpace),
		sightings: peer.Register(control, "sightings", policy.ReplicationLevel, n.serveSightings),
	}
	n.calls.all = slices.Concat(discovery.Calls(), control.Calls(), n.serveReplication())
	n.workers.Go(discovery.Serve)
	n.workers.Go(control.Serve)
}

// safeToRetry reports whether a failed call is known to have changed nothing, or
// was marked by markRetryable.
func safeToRetry(err error) bool {
	return errors.Is(err, errNotLeader) || errors.Is(err, peer.ErrNotSent)
}

// onLeader runs attempt against the current leader, and again, against whichever
// node leads by then, while the error is safe to retry. It returns ErrNoQuorum
// if that takes longer than leaderWaitTimeout.
func (n *Node) onLeader(ctx context.Context, attempt func(*leadership) error) error {
	deadline := time.Now().Add(n.scaled(leaderWaitTimeout))
	for {
		current := n.leadership.Load()
		if current.leader != "" {
			if err := attempt(current); !safeToRetry(err) {
				return err
			}
		} else if n.isReady() && time.Since(current.since) > n.scaled(leaderWaitTimeout) {
			return ErrNoQuorum // leaderless for longer than an election takes, so fail fast
		}
		// If a leader was elected during this attempt, try it even if the
		// deadline has passed, for up to one more leaderWaitTimeout.
		if latest := n.leadership.Load(); latest.leader != "" && latest != current && time.Since(deadline) < n.scaled(leaderWaitTimeout) {
			continue
		}
		if time.Now().After(deadline) || n.running.Err() != nil {
			return ErrNoQuorum
		}
		if !ctxtime.Sleep(ctx, retryInterval) {
			return fmt.Errorf("%w: %w", ErrNoQuorum, ctx.Err())
		}
	}
}

// callLeader calls the leader that lead names. The call is cancelled when this
// node sees another leader or term.
func callLeader[Request, Response any](ctx context.Context, n *Node, lead *leadership, method peer.Method[Request, Response], request Request) (Response, error) {
	ctx, cancel := withLinkedTimeout(ctx, lead.ctx, n.scaled(callTimeout))
	defer cancel()
	return method(ctx, n.members().target(lead.leader), request)
}

// markRetryable makes an error safe to retry, unless it is ErrInvalid. Use it
// only for idempotent calls.
func markRetryable(err error) error {
	if err == nil || errors.Is(err, ErrInvalid) {
		return err
	}
	return fmt.Errorf("%w: %w", errNotLeader, err)
}

// concurrently calls each for every input, in a goroutine of its own, and
// returns the results in the order of the inputs.
func concurrently[Input, Result any](inputs []Input, each func(Input) Result) []Result {
	results := make([]Result, len(inputs))
	var group sync.WaitGroup
	for i, input := range inputs {
		group.Go(func() { results[i] = each(input) })
	}
	group.Wait()
	return results
}
