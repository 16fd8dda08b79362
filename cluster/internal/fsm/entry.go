package fsm

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// formatVersion is the version of log entries and snapshots that this release writes.
const formatVersion = 1

// Kind says what a log entry does.
type Kind byte

// The numbers are stored in the log.
const (
	// Mark changes nothing. Applying it proves that all before it is applied,
	// and sending it tells followers what is committed.
	Mark Kind = 1
	// Formed records that the cluster has once had the voters it expected.
	Formed Kind = 2
	// Policy holds a policy.Command.
	Policy Kind = 3
	// Checkpoint holds changes to the ledger.
	Checkpoint Kind = 4
)

// Entry is one entry of the log.
type Entry struct {
	Kind Kind
	// Term fences the entry: it counts only if it was appended in this term.
	Term uint64
	// ID lets the node that asked for the entry recognise it. Zero is none.
	ID   uint64
	Body []byte
}

const entryHeaderSize = 18

// Encode returns the entry as it is stored.
func (e Entry) Encode() []byte {
	data := append(make([]byte, 0, entryHeaderSize+len(e.Body)), formatVersion, byte(e.Kind))
	data = binary.BigEndian.AppendUint64(data, e.Term)
	data = binary.BigEndian.AppendUint64(data, e.ID)
	return append(data, e.Body...)
}

func decodeEntry(data []byte) (Entry, error) {
	if len(data) > 0 && data[0] > formatVersion {
		return Entry{}, newerFormat(data[0])
	}
	if len(data) < entryHeaderSize || data[0] == 0 {
		return Entry{}, errors.New("it was not written by authd")
	}
	return Entry{
		Kind: Kind(data[1]),
		Term: binary.BigEndian.Uint64(data[2:]),
		ID:   binary.BigEndian.Uint64(data[10:]),
		Body: data[entryHeaderSize:],
	}, nil
}

func newerFormat(found byte) error {
	return fmt.Errorf("it has format %d and this authd reads up to %d: run a newer authd", found, formatVersion)
}
