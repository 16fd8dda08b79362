package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/authd-proxy/authd/cluster/internal/fsm"
	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/ctxtime"
)

// none is the request or the response of a call that needs none.
type none struct{}

// peerCalls are what nodes ask of each other. Their names and the field names of
// their messages are the peer protocol.
type peerCalls struct {
	probe  peer.Method[probeRequest, probeReply]
	join   peer.Method[joinRequest, joinReply]
	report peer.Method[none, progressReport]
	await  peer.Method[uint64, none]
	ask    peer.Method[gatherRequest, []byte]

	write     peer.Method[fsm.Entry, writeReply]
	propagate peer.Method[uint64, none]
	position  peer.Method[none, fsm.Position]
	flush     peer.Method[none, none]
	remove    peer.Method[string, none]
	stepDown  peer.Method[uint64, none]
	restore   peer.Method[[]byte, uint64]
}

func (n *Node) serveCalls() {
	kinds := []error{errNotLeader, errRemoved, ErrInvalid, ErrUnknownOutcome}
	discovery := peer.NewRPC(n.network, peer.Discovery, kinds...)
	control := peer.NewRPC(n.network, peer.Control, kinds...)
	n.calls = peerCalls{
		probe:     peer.Register(discovery, "probe", n.serveProbe),
		join:      peer.Register(discovery, "join", n.serveJoin),
		report:    peer.Register(control, "report", n.serveReport),
		await:     peer.Register(control, "await", n.serveAwait),
		ask:       peer.Register(control, "ask", n.serveAsk),
		write:     peer.Register(control, "write", n.serveWrite),
		propagate: peer.Register(control, "propagate", n.servePropagate),
		position:  peer.Register(control, "position", n.servePosition),
		flush:     peer.Register(control, "flush", n.serveFlush),
		remove:    peer.Register(control, "remove", n.serveRemove),
		stepDown:  peer.Register(control, "step-down", n.serveStepDown),
		restore:   peer.Register(control, "restore", n.serveRestore),
	}
	n.workers.Go(discovery.Serve)
	n.workers.Go(control.Serve)
}

// safeToRetry reports whether a failed call is known to have changed nothing.
func safeToRetry(err error) bool {
	return errors.Is(err, errNotLeader) || errors.Is(err, peer.ErrNotSent)
}

// onLeader runs attempt against each leader in turn, until it ends in anything
// but a harmless failure or the node has been without a leader for too long.
func (n *Node) onLeader(ctx context.Context, attempt func(*leadership) error) error {
	deadline := time.Now().Add(leaderWaitTimeout)
	for {
		current := n.leadership.Load()
		if current.leader != "" {
			if err := attempt(current); !safeToRetry(err) {
				return err
			}
		} else if n.isReady() && time.Since(current.since) > leaderWaitTimeout {
			return ErrNoQuorum // this is no mere election
		}
		// A leader that arose just now gets its chance, however late it is.
		if latest := n.leadership.Load(); latest.leader != "" && latest != current && time.Since(deadline) < leaderWaitTimeout {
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

// callLeader calls the leader of a reign, and gives up when the reign ends.
func callLeader[Request, Response any](ctx context.Context, n *Node, lead *leadership, method peer.Method[Request, Response], request Request) (Response, error) {
	ctx, cancel := withLinkedTimeout(ctx, lead.ctx, callTimeout)
	defer cancel()
	return method(ctx, n.members().target(lead.leader), request)
}

// markRetryable marks a failure as harmless, for a call that may be made twice.
func markRetryable(err error) error {
	if err == nil || errors.Is(err, ErrInvalid) {
		return err
	}
	return fmt.Errorf("%w: %w", errNotLeader, err)
}

// concurrently maps each input to its result, all at once.
func concurrently[Input, Result any](inputs []Input, each func(Input) Result) []Result {
	results := make([]Result, len(inputs))
	var group sync.WaitGroup
	for i, input := range inputs {
		group.Go(func() { results[i] = each(input) })
	}
	group.Wait()
	return results
}
