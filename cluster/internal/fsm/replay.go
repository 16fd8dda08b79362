package fsm

import "github.com/hashicorp/raft"

// Replay applies a committed entry that Raft has not delivered, because no leader has told
// it what is committed. Give it the entries in order. When Raft delivers them too, they are skipped.
func (m *Machine) Replay(log *raft.Log) error {
	m.replayMu.Lock()
	defer m.replayMu.Unlock()
	m.applyMu.Lock()
	defer m.applyMu.Unlock()
	if log.Index > m.position.Index && reachesMachine(log) {
		m.applyOrHalt(log)
		m.replayed.Store(log.Index)
		m.publish(m.position, nil, ErrFenced)
	}
	return m.halted
}

func reachesMachine(log *raft.Log) bool {
	return log.Type == raft.LogCommand || log.Type == raft.LogConfiguration
}

// skipReplayed reports whether Replay has applied the entry that Raft delivers.
func (m *Machine) skipReplayed(log *raft.Log) bool {
	replayed := m.replayed.Load()
	if log.Index >= replayed {
		m.replayed.Store(0)
	}
	return replayed != 0 && log.Index <= replayed
}

// MayChangePolicy reports whether applying an entry could change the policy.
func MayChangePolicy(log *raft.Log) bool {
	if log.Type != raft.LogCommand {
		return false
	}
	entry, err := decodeEntry(log.Data)
	return err != nil || entry.Kind == Policy || entry.Kind == PolicyCommit || entry.Kind == RestoreCommit
}
