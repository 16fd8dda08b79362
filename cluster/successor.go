package cluster

import (
	"context"

	"github.com/hashicorp/raft"
)

// standByReply is a voter's answer to a leader that looks for a successor.
type standByReply struct {
	// Closing says that the voter is stopping too, and would have to pass leadership on at once.
	Closing bool
}

// serveStandBy answers once this node has applied the log up to index.
func (n *Node) serveStandBy(ctx context.Context, index uint64) (standByReply, error) {
	_, err := n.serveAwait(ctx, index)
	return standByReply{Closing: n.closing.Load()}, err
}

func (n *Node) askToStandBy(ctx context.Context, voter raft.Server, index uint64) (standByReply, error) {
	if n.level() >= presenceLevel {
		return n.calls.standBy(ctx, targetOf(voter), index)
	}
	_, err := n.calls.await(ctx, targetOf(voter), index)
	return standByReply{}, err
}

// pickSuccessor returns the first other voter to answer that it has applied all
// that this node has. One that is stopping is picked only if no other answers.
func (n *Node) pickSuccessor(ctx context.Context) (raft.Server, error) {
	ctx, cancel := context.WithTimeout(ctx, n.scaled(leaderWaitTimeout))
	defer cancel()
	type answer struct {
		voter raft.Server
		standByReply
		err error
	}
	index := n.machine.Position().Index
	candidates := n.withoutStopped(n.members().voters().without(n.config.NodeID))
	answers := make(chan answer, len(candidates))
	for _, candidate := range candidates {
		go func() {
			reply, err := n.askToStandBy(ctx, candidate, index)
			answers <- answer{candidate, reply, err}
		}()
	}
	var stopping []raft.Server
	for range candidates {
		switch a := <-answers; {
		case a.err != nil:
		case a.Closing:
			stopping = append(stopping, a.voter)
		default:
			return a.voter, nil
		}
	}
	if len(stopping) == 0 {
		return raft.Server{}, errNoSuccessor
	}
	return stopping[0], nil
}
