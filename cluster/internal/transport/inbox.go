package transport

import (
	"errors"
	"io"
	"time"

	"github.com/hashicorp/raft"
)

var errBusy = errors.New("the member is not taking messages: its disk may have stalled")

// heardLeader is the sender of a heartbeat.
type heardLeader struct {
	id   raft.ServerID
	term uint64
	at   time.Time
}

// Consumer implements raft.Transport.
func (t *Transport) Consumer() <-chan raft.RPC { return t.inbox }

// SetHeartbeatHandler ignores Raft's handler, which would run concurrently with
// the main loop. It can change the term while a leader is appending, and so give
// two different entries the same index and term (hashicorp/raft#695).
func (t *Transport) SetHeartbeatHandler(func(raft.RPC)) {}

// receiveHeartbeat answers a heartbeat at once if this node is already in its
// term, so that a slow disk or a large snapshot here does not cost the leader its
// quorum. Any other heartbeat may change the term, and is left to the main loop.
func (t *Transport) receiveHeartbeat(rpc raft.RPC) {
	request := rpc.Command.(*raft.AppendEntriesRequest)
	if r := t.raft.Load(); r != nil && r.CurrentTerm() == request.Term && (r.State() == raft.Follower || r.State() == raft.Candidate) {
		rpc.Respond(&raft.AppendEntriesResponse{Term: request.Term, Success: true}, nil)
	} else {
		t.noteHeard(request)
		if t.deliver(rpc, ElectionTimeout) {
			return
		}
		rpc.Respond(&raft.AppendEntriesResponse{}, errBusy)
	}
	select {
	case t.answeredHeartbeat <- raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)}:
	default: // one is waiting already
	}
}

func (t *Transport) noteHeard(request *raft.AppendEntriesRequest) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if request.Term >= t.heard.term {
		t.heard = heardLeader{raft.ServerID(request.ID), request.Term, time.Now()}
	}
}

// LeaderAfter returns the leader of a later term than term, if its heartbeats
// are arriving. Raft cannot take note of them while it waits for the disk.
func (t *Transport) LeaderAfter(term uint64) (leader raft.ServerID, laterTerm uint64, found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.heard.id, t.heard.term, t.heard.term > term && time.Since(t.heard.at) < t.multiplier.Scale(appendTimeout)
}

func (t *Transport) fillInbox() {
	for {
		var rpc raft.RPC
		select {
		case rpc = <-t.NetworkTransport.Consumer():
		case rpc = <-t.answeredHeartbeat:
		case <-t.ctx.Done():
			return
		}
		t.nameCandidate(rpc)
		rpc = t.watchAnswer(rpc)
		if !t.deliver(rpc, appendTimeout) {
			t.deliverWhileRefusing(rpc)
		}
	}
}

// deliver reports whether Raft's main loop took rpc in time.
func (t *Transport) deliver(rpc raft.RPC, timeout time.Duration) bool {
	select {
	case t.inbox <- rpc:
		return true
	case <-time.After(t.multiplier.Scale(timeout)):
	case <-t.ctx.Done():
	}
	return false
}

// deliverWhileRefusing waits for a main loop that is stuck, and refuses all other
// messages meanwhile. Their senders time out and dial again, so each message that
// waited would hold one more connection.
func (t *Transport) deliverWhileRefusing(rpc raft.RPC) {
	for {
		select {
		case t.inbox <- rpc:
			return
		case other := <-t.NetworkTransport.Consumer():
			go refuse(other)
		case <-t.ctx.Done():
			return
		}
	}
}

func refuse(rpc raft.RPC) {
	if rpc.Reader != nil {
		_, _ = io.Copy(io.Discard, rpc.Reader) // the rest of a snapshot would be read as the next message
	}
	rpc.Respond(nil, errBusy)
}
