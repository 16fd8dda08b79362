package transport

import (
	"time"

	"github.com/hashicorp/raft"
)

// A follower that answers heartbeats has been heard from within this time.
const reachableWindow = 600 * time.Millisecond

// follower is what this node saw of another while it led.
type follower struct {
	lastContact time.Time
	failing     bool
	matched     uint64
	// snapshotIndex is the index of a snapshot that no append has followed yet.
	snapshotIndex uint64
	addressChange *addressChange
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
	case err != nil && !f.failing && !f.lastContact.IsZero() && !t.IsShutdown():
		t.logger.Warn("lost touch with a member", "node", id, "error", err)
	case err == nil && f.failing:
		t.logger.Info("in touch with a member", "node", id)
	}
	f.failing = err != nil
	if !f.failing {
		f.lastContact = time.Now()
	}
	t.followers[id] = f
}

func (t *Transport) noteAppend(id raft.ServerID, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	if response.Success {
		f.matched = request.PrevLogEntry + uint64(len(request.Entries))
	} else if f.snapshotIndex != 0 && request.PrevLogEntry == f.snapshotIndex && response.Term == request.Term {
		t.staleTail = max(t.staleTail, response.LastLog)
	}
	f.snapshotIndex = 0
	t.followers[id] = f
}

func (t *Transport) noteSnapshot(id raft.ServerID, index uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	f.snapshotIndex = index
	t.followers[id] = f
}

// Progress tells a leader whether a member is answering its heartbeats, and
// the last index that the member is known to hold.
func (t *Transport) Progress(id raft.ServerID) (reachable bool, matched uint64) {
	f := t.follower(id)
	return !f.failing && time.Since(f.lastContact) < reachableWindow, f.matched
}

// TakeStaleTail returns the index that the leader's next snapshot must pass, or
// zero. Raft keeps a follower's stale entries when it installs a snapshot. If
// they reach as far, the follower refuses what comes next and is sent the same
// snapshot for ever (hashicorp/raft#697).
func (t *Transport) TakeStaleTail() (index uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	index = t.staleTail
	t.staleTail = 0
	return index
}
