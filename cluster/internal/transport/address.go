package transport

import (
	"context"
	"errors"

	"github.com/hashicorp/raft"
)

// addressChange is a change of a member's address that is under way.
type addressChange struct {
	to raft.ServerAddress
	// term is the term whose appends are paused.
	term uint64
	// paused receives one value from the goroutine that replicates to the
	// member. That goroutine then waits until ctx ends.
	paused chan struct{}
	ctx    context.Context
	cancel context.CancelFunc
}

// ChangeAddress pauses the appends of term to a follower, and then runs change,
// which gives the follower a new address. Raft reads the address without its
// lock after each append, so the two must not overlap (hashicorp/raft#681).
func (t *Transport) ChangeAddress(ctx context.Context, id raft.ServerID, to raft.ServerAddress, term uint64, change func() error) error {
	c := &addressChange{to: to, term: term, paused: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancel(ctx)
	defer c.cancel()
	if !t.beginAddressChange(id, c) {
		return errors.New("the member's address is already being changed")
	}
	select {
	case <-c.paused:
		return change()
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

func (t *Transport) beginAddressChange(id raft.ServerID, c *addressChange) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if f.addressChange != nil && f.addressChange.ctx.Err() == nil {
		return false
	}
	f.addressChange = c
	t.followers[id] = f
	return true
}

// waitAddressChange blocks an append while the member's address is being
// changed.
func (t *Transport) waitAddressChange(id raft.ServerID, term uint64) {
	if c := t.follower(id).addressChange; c != nil && c.term == term {
		select {
		case c.paused <- struct{}{}:
			<-c.ctx.Done()
		case <-c.ctx.Done():
		}
	}
}

// noteAddress resumes appends once a heartbeat shows that Raft has the new
// address. They cannot stay paused until the change is committed, because the
// commit may need this follower's acknowledgement.
func (t *Transport) noteAddress(id raft.ServerID, address raft.ServerAddress) {
	if c := t.follower(id).addressChange; c != nil && c.to == address {
		c.cancel()
	}
}
