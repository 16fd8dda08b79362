package cluster

import (
	"errors"

	"github.com/hashicorp/raft"
)

// hashicorp/raft keeps a follower's last entries when it installs a snapshot from the
// leader, even entries that were never committed. If that follower later leads, it
// sends them to a member that lags, together with a commit index above them, and
// the member applies them. So entries that do not lead up to the latest snapshot
// are deleted, as section 7 of the Raft paper asks.

// pruningSnapshots is a snapshot store that deletes those entries.
type pruningSnapshots struct {
	raft.SnapshotStore
	logs raft.LogStore
}

// newPruningSnapshots first deletes what a crash or the first release may have left.
func newPruningSnapshots(snapshots raft.SnapshotStore, logs raft.LogStore) (raft.SnapshotStore, error) {
	stored, err := snapshots.List()
	if err == nil && len(stored) > 0 {
		err = deleteUnconnectedEntries(logs, stored[0].Index, stored[0].Term, true)
	}
	return pruningSnapshots{snapshots, logs}, err
}

func (s pruningSnapshots) Create(version raft.SnapshotVersion, index, term uint64, configuration raft.Configuration, configurationIndex uint64, transport raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.SnapshotStore.Create(version, index, term, configuration, configurationIndex, transport)
	if err != nil {
		return nil, err
	}
	return &pruningSink{SnapshotSink: sink, logs: s.logs, index: index, term: term}, nil
}

type pruningSink struct {
	raft.SnapshotSink
	logs        raft.LogStore
	index, term uint64
	// ended makes Close do nothing after a Cancel, when there is no snapshot to replace the entries.
	ended bool
}

func (s *pruningSink) Cancel() error {
	s.ended = true
	return s.SnapshotSink.Cancel()
}

func (s *pruningSink) Close() error {
	ended := s.ended
	s.ended = true
	if err := s.SnapshotSink.Close(); err != nil || ended {
		return err
	}
	return deleteUnconnectedEntries(s.logs, s.index, s.term, false)
}

// deleteUnconnectedEntries deletes the entries up to a snapshot's index, unless the entry
// at that index has the snapshot's term, which proves that those before it were
// committed. The proof ends at a gap in the log; findGaps says to look for one.
func deleteUnconnectedEntries(logs raft.LogStore, index, term uint64, findGaps bool) error {
	first, err := logs.FirstIndex()
	if err != nil || first == 0 {
		return err
	}
	for at := index; at >= first; at-- {
		var entry raft.Log
		switch err := logs.GetLog(at, &entry); {
		case errors.Is(err, raft.ErrLogNotFound) || (err == nil && at == index && entry.Term != term):
			return logs.DeleteRange(first, at)
		case err != nil || !findGaps:
			return err
		}
	}
	return nil
}
