package transport

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"
)

// addressChange is a change of a member's address that is under way.
type addressChange struct {
	to     raft.ServerAddress
	term   uint64
	paused chan struct{} // takes one value from the member's replication, which then waits
	ctx    context.Context
	cancel context.CancelFunc
}

// ChangeAddress runs change, which gives a follower a new address, while the leader of
// term holds back that follower's entries. Raft reads the address without its
// lock after each append, so the two must not overlap (hashicorp/raft#681).
func (t *Transport) ChangeAddress(ctx context.Context, id raft.ServerID, to raft.ServerAddress, term uint64, change func() error) error {
	m := &addressChange{to: to, term: term, paused: make(chan struct{})}
	m.ctx, m.cancel = context.WithCancel(ctx)
	defer m.cancel()
	if !t.beginAddressChange(id, m) {
		return errors.New("the member is being moved already")
	}
	select {
	case <-m.paused:
		return change()
	case <-m.ctx.Done():
		return m.ctx.Err()
	}
}

func (t *Transport) beginAddressChange(id raft.ServerID, m *addressChange) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if f.addressChange != nil && f.addressChange.ctx.Err() == nil {
		return false
	}
	f.addressChange = m
	t.followers[id] = f
	return true
}

func (t *Transport) waitAddressChange(id raft.ServerID, term uint64) {
	if m := t.follower(id).addressChange; m != nil && m.term == term {
		select {
		case m.paused <- struct{}{}:
			<-m.ctx.Done()
		case <-m.ctx.Done():
		}
	}
}

// noteAddress ends a move once a heartbeat shows that Raft has the new address.
// That cannot wait for the commit, which may need the entries held back.
func (t *Transport) noteAddress(id raft.ServerID, address raft.ServerAddress) {
	if m := t.follower(id).addressChange; m != nil && m.to == address {
		m.cancel()
	}
}
