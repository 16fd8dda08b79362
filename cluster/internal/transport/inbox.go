package transport

import "github.com/hashicorp/raft"

// Consumer implements raft.Transport.
func (t *Transport) Consumer() <-chan raft.RPC { return t.inbox }

// SetHeartbeatHandler ignores Raft's handler, which would run concurrently with
// the main loop. It can change the term while a leader is appending, and so give
// two different entries the same index and term (hashicorp/raft#695).
func (t *Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// receiveHeartbeat answers a heartbeat at once if this node is already a
// follower in its term, so that a slow disk or a large snapshot here does not
// cost the leader its quorum. Any other heartbeat may change Raft's state, and
// is left to the main loop.
func (t *Transport) receiveHeartbeat(rpc raft.RPC) {
	request := rpc.Command.(*raft.AppendEntriesRequest)
	r := t.raft.Load()
	if r == nil || r.State() != raft.Follower || r.CurrentTerm() != request.Term {
		t.deliver(rpc)
		return
	}
	rpc.Respond(&raft.AppendEntriesResponse{Term: request.Term, Success: true}, nil)
	select {
	case t.answeredHeartbeat <- raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)}:
	default: // one is waiting already
	}
}

func (t *Transport) fillInbox() {
	for {
		select {
		case rpc := <-t.NetworkTransport.Consumer():
			t.deliver(rpc)
		case rpc := <-t.answeredHeartbeat:
			t.deliver(rpc)
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *Transport) deliver(rpc raft.RPC) {
	select {
	case t.inbox <- rpc:
	case <-t.ctx.Done():
	}
}
