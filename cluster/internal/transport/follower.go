package transport

import (
	"time"

	"github.com/hashicorp/raft"
)

// A follower that answers heartbeats has been heard from within this time.
const touchWindow = 600 * time.Millisecond

// follower is what this node saw of another while it led.
type follower struct {
	heard   time.Time
	failing bool
	matched uint64
	// installed is the index of a snapshot that no append has followed yet.
	installed uint64
	move      *move
}

func (t *Transport) follower(id raft.ServerID) follower {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followers[id]
}

func (t *Transport) noteHeartbeat(id raft.ServerID, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	switch {
	case err != nil && !f.failing && !f.heard.IsZero() && !t.IsShutdown():
		t.logger.Warn("lost touch with a member", "node", id, "error", err)
	case err == nil && f.failing:
		t.logger.Info("in touch with a member", "node", id)
	}
	f.failing = err != nil
	if !f.failing {
		f.heard = time.Now()
	}
	t.followers[id] = f
}

func (t *Transport) noteAppend(id raft.ServerID, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if response.Success {
		f.matched = request.PrevLogEntry + uint64(len(request.Entries))
	} else if f.installed != 0 && request.PrevLogEntry == f.installed && response.Term == request.Term {
		t.overhang = max(t.overhang, response.LastLog)
	}
	f.installed = 0
	t.followers[id] = f
}

func (t *Transport) noteSnapshot(id raft.ServerID, index uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	f.installed = index
	t.followers[id] = f
}

// Progress tells a leader whether a member is answering its heartbeats, and
// the last index that the member is known to hold.
func (t *Transport) Progress(id raft.ServerID) (inTouch bool, matched uint64) {
	f := t.follower(id)
	return !f.failing && time.Since(f.heard) < touchWindow, f.matched
}

// TakeOverhang returns the index that the leader's next snapshot must pass, or
// zero. Raft keeps a follower's stale entries when it installs a snapshot. If
// they reach as far, the follower refuses what comes next and is sent the same
// snapshot for ever (hashicorp/raft#697).
func (t *Transport) TakeOverhang() (index uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	index = t.overhang
	t.overhang = 0
	return index
}
