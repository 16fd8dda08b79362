package transport

import (
	"time"

	"github.com/hashicorp/raft"
)

// reachableWindow is how long a follower counts as reachable after it has
// answered a heartbeat.
const reachableWindow = 600 * time.Millisecond

// follower is what this node learned about another member while leading it.
type follower struct {
	// lastContact is when the member last answered a heartbeat.
	lastContact time.Time
	// failing means that the last heartbeat failed.
	failing bool
	// matched is the last index of the last append that the member accepted.
	matched uint64
	// writeTime is how long the member last took to store something and answer, or zero.
	writeTime time.Duration
	// snapshotIndex is the index of a snapshot that the member has just
	// installed. The reply to the next append clears it.
	snapshotIndex uint64
	// addressChange is the latest change of the member's address, or nil. It is
	// in progress until its ctx ends.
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
		t.logger.Warn("peer unreachable", "node", id, "error", err)
	case err == nil && f.failing:
		t.logger.Info("peer reachable", "node", id)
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
		// The member refused the first append after a snapshot: see
		// TakeStaleTail.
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

func (t *Transport) noteWriteTime(id raft.ServerID, took time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[id]
	f.writeTime = took
	t.followers[id] = f
}

// WriteTime tells a leader how long a member last took to store something and answer.
func (t *Transport) WriteTime(id raft.ServerID) (took time.Duration, known bool) {
	took = t.follower(id).writeTime
	return took, took != 0
}

// Progress tells a leader whether a member is answering its heartbeats, and
// the last index that the member is known to hold.
func (t *Transport) Progress(id raft.ServerID) (reachable bool, matched uint64) {
	f := t.follower(id)
	return !f.failing && time.Since(f.lastContact) < t.multiplier.Scale(reachableWindow), f.matched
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
