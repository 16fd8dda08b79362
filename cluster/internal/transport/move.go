package transport

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"
)

// move is a change of a member's address that is under way.
type move struct {
	to    raft.ServerAddress
	term  uint64
	held  chan struct{} // takes one value from the member's replication, which then waits
	lasts context.Context
	end   context.CancelFunc
}

// Move runs change, which gives a follower a new address, while the leader of
// term holds back that follower's entries. Raft reads the address without its
// lock after each append, so the two must not overlap (hashicorp/raft#681).
func (t *Transport) Move(ctx context.Context, id raft.ServerID, to raft.ServerAddress, term uint64, change func() error) error {
	m := &move{to: to, term: term, held: make(chan struct{})}
	m.lasts, m.end = context.WithCancel(ctx)
	defer m.end()
	if !t.beginMove(id, m) {
		return errors.New("the member is being moved already")
	}
	select {
	case <-m.held:
		return change()
	case <-m.lasts.Done():
		return m.lasts.Err()
	}
}

func (t *Transport) beginMove(id raft.ServerID, m *move) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if f.move != nil && f.move.lasts.Err() == nil {
		return false
	}
	f.move = m
	t.followers[id] = f
	return true
}

func (t *Transport) awaitMove(id raft.ServerID, term uint64) {
	if m := t.follower(id).move; m != nil && m.term == term {
		select {
		case m.held <- struct{}{}:
			<-m.lasts.Done()
		case <-m.lasts.Done():
		}
	}
}

// noteAddress ends a move once a heartbeat shows that Raft has the new address.
// That cannot wait for the commit, which may need the entries held back.
func (t *Transport) noteAddress(id raft.ServerID, address raft.ServerAddress) {
	if m := t.follower(id).move; m != nil && m.to == address {
		m.end()
	}
}
