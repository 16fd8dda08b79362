package fsm

import (
	"bytes"
	"crypto/sha256"
	"errors"
)

// Raft stores and sends entries in order, so checkpoints would wait for an entry of many
// megabytes to reach a majority's disks. A large write therefore goes through the log as a
// backup does, in RestoreChunk entries, with checkpoints between them. A PolicyCommit entry
// then applies it, as one atomic change.

var errWriteChunksMissing = errors.New("the log does not hold the whole write, so nothing was changed")

// IsLargeWrite reports whether an entry is better sent in chunks.
func IsLargeWrite(e Entry) bool { return e.Kind == Policy && len(e.Body) > 2*chunkSize }

// PolicyCommitEntry returns the entry that takes the place of write, once the first count
// of the RestoreChunks of its body are in the log. It carries the rest of the body.
func PolicyCommitEntry(write Entry, count int) Entry {
	sum := sha256.Sum256(write.Body)
	rest := write.Body[min(count*chunkSize, len(write.Body)):]
	return Entry{Kind: PolicyCommit, Term: write.Term, ID: write.ID, Body: append(sum[:], rest...)}
}

func (m *Machine) applyLargeWrite(entry Entry, index uint64) (outcome Outcome, err error) {
	if len(entry.Body) < sha256.Size {
		return outcome, errors.New("the entry does not hold the digest of a write")
	}
	// The upload stays until the write is applied, so that no snapshot is asked for meanwhile.
	defer m.setUpload(upload{})
	m.upload.data = append(m.upload.data, entry.Body[sha256.Size:]...)
	if sum := sha256.Sum256(m.upload.data); !bytes.Equal(sum[:], entry.Body[:sha256.Size]) {
		return Outcome{Err: errWriteChunksMissing}, nil
	}
	outcome.Result, err = m.applyCommand(m.upload.data, index)
	return outcome, err
}
