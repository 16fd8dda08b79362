package fsm

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
)

// A backup is restored through the log, so that Raft's commit rule makes the restore
// take effect on every node or on none. RestoreChunk entries carry the backup, and
// every machine collects them. The RestoreCommit entry then replaces the state.
//
// The collected chunks are no part of a snapshot. So no snapshot is taken while
// there are any: a node that started from it would lack them.

const (
	// chunkSize keeps one entry from holding up the checkpoints behind it for long.
	chunkSize  = 512 << 10
	offsetSize = 8
)

var (
	errRestoreInProgress = errors.New("a backup is being restored, or a large write is being made")
	errChunksMissing     = errors.New("the log does not hold the whole backup")
)

// upload is the part of a backup that the log has delivered so far.
type upload struct {
	// term is that of the chunks. A later leader cannot finish the upload.
	term uint64
	data []byte
}

// RestoreChunks yields the entries that carry an encoded snapshot.
func RestoreChunks(term uint64, snapshot []byte) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		var offset uint64
		for chunk := range slices.Chunk(snapshot, chunkSize) {
			if !yield(chunkEntry(term, offset, chunk)) {
				return
			}
			offset += uint64(len(chunk))
		}
	}
}

func chunkEntry(term, offset uint64, chunk []byte) Entry {
	return Entry{Kind: RestoreChunk, Term: term, Body: append(binary.BigEndian.AppendUint64(nil, offset), chunk...)}
}

// AbortRestoreEntry returns the entry that discards the chunks so far.
func AbortRestoreEntry(term uint64) Entry { return chunkEntry(term, 0, nil) }

// RestoreCommitEntry returns the entry that replaces the state by the snapshot whose chunks precede it.
func RestoreCommitEntry(term uint64, snapshot []byte) Entry {
	sum := sha256.Sum256(snapshot)
	return Entry{Kind: RestoreCommit, Term: term, Body: sum[:]}
}

func (m *Machine) setUpload(u upload) {
	m.upload = u
	m.uploading.Store(len(u.data) > 0)
}

// dropStaleUpload discards the chunks of a leader that has been replaced.
func (m *Machine) dropStaleUpload(term uint64) {
	if m.upload.data != nil && m.upload.term != term {
		m.setUpload(upload{})
	}
}

// applyChunk starts a new upload at offset zero. It discards an upload with a gap, whose commit then fails.
func (m *Machine) applyChunk(entry Entry) error {
	if len(entry.Body) < offsetSize {
		return errors.New("the entry does not hold a chunk of a backup")
	}
	chunk := entry.Body[offsetSize:]
	switch binary.BigEndian.Uint64(entry.Body) {
	case 0:
		m.setUpload(upload{term: entry.Term, data: slices.Clone(chunk)})
	case uint64(len(m.upload.data)):
		m.upload.data = append(m.upload.data, chunk...)
	default:
		m.setUpload(upload{})
	}
	return nil
}

// applyRestore returns, in the outcome, a refusal that every node makes alike. Its error halts this node.
func (m *Machine) applyRestore(entry Entry, index uint64) (Outcome, error) {
	backup := bytes.NewReader(m.upload.data)
	sum := sha256.Sum256(m.upload.data)
	m.setUpload(upload{})
	if !bytes.Equal(sum[:], entry.Body) {
		return Outcome{Err: errChunksMissing}, nil
	}
	// The backup's own position is of another time or cluster. The members and the level stay this cluster's.
	if _, err := decodeHeader(backup); err != nil {
		return Outcome{}, err
	}
	position := m.position
	position.PolicyIndex = index
	if err := m.load(position, backup, m.state); err != nil {
		return Outcome{}, fmt.Errorf("cannot load the backup: %w", err)
	}
	return Outcome{}, nil
}
