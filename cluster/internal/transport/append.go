package transport

import (
	"errors"
	"time"

	"github.com/hashicorp/raft"
)

const (
	// maxAppendSize bounds the entries of one message, unless a single entry is larger.
	maxAppendSize = 4 << 20
	// largeAppendSize is the size from which an append may need longer than
	// appendTimeout to reach a distant member.
	largeAppendSize = 256 << 10
)

var errResigned = errors.New("this node has resigned as leader")

// AppendEntries retries for as long as this node leads the member in the
// request's term. If it returned the error, Raft would back off and leave a
// restarted node behind for up to 10 s.
func (t *Transport) AppendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	heartbeat := request.PrevLogEntry == 0 && len(request.Entries) == 0
	if heartbeat {
		t.noteAddress(id, address)
	}
	for first := true; ; first = false {
		var err error
		switch {
		case t.HasResigned(request.Term):
			err = errResigned
		case heartbeat:
			err = t.heartbeats.AppendEntries(id, dialTarget(id, address), request, response)
			t.noteHeartbeat(id, err)
		default:
			t.waitAddressChange(id, request.Term)
			began := time.Now()
			err = t.sendEntries(id, address, request, response)
			// A later attempt may find the entries stored already.
			if err == nil && first && response.Success && len(request.Entries) > 0 {
				t.noteWriteTime(id, time.Since(began))
			}
		}
		if err == nil {
			return nil
		}
		time.Sleep(resendInterval)
		var current bool
		address, current = t.followerAddress(id, request.Term)
		if !current {
			return err
		}
	}
}

// sendEntries sends a request in as many messages as its size needs, until the
// member refuses one. Raft bounds only the number of entries.
func (t *Transport) sendEntries(id raft.ServerID, address raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	part := *request
	for rest := request.Entries; ; {
		count, size := countEntriesThatFit(rest)
		part.Entries = rest[:count]
		rest = rest[count:]
		lane := t.appends
		if size >= largeAppendSize {
			lane = t.patient
		}
		if err := lane.AppendEntries(id, dialTarget(id, address), &part, response); err != nil {
			return err
		}
		t.noteAppend(id, &part, response)
		if !response.Success || len(rest) == 0 {
			return nil
		}
		part.PrevLogEntry = part.Entries[count-1].Index
		part.PrevLogTerm = part.Entries[count-1].Term
	}
}

func countEntriesThatFit(entries []*raft.Log) (count, size int) {
	for _, entry := range entries {
		if count > 0 && size+len(entry.Data) > maxAppendSize {
			break
		}
		count++
		size += len(entry.Data)
	}
	return count, size
}

// Resign makes a leader send nothing more in term, so that the others elect a new
// one. Unlike a transfer, it needs neither the disk nor Raft's main loop.
func (t *Transport) Resign(term uint64) { t.resignedTerm.Store(term) }

// HasResigned reports whether Resign was called for term.
func (t *Transport) HasResigned(term uint64) bool { return term != 0 && t.resignedTerm.Load() == term }
