package fsm

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/authd-proxy/authd/internal/feature"
)

// Kind says what a log entry does.
type Kind byte

// The numbers are stored in the log.
const (
	// Mark changes nothing. A leader appends one to learn when every earlier
	// entry has been applied, or to tell followers at once what is committed.
	Mark Kind = 1
	// Formed records that the cluster has reached bootstrap_expect voters.
	Formed Kind = 2
	// Policy holds a policy.Command.
	Policy Kind = 3
	// Checkpoint holds changes to the ledger.
	Checkpoint Kind = 4
	// RaiseLevel raises the cluster's feature level to the one in its body.
	RaiseLevel Kind = 5
	// SetPresence records that a node has stopped, returned or expired.
	SetPresence Kind = 6
	// RestoreChunk holds a part of a backup, and RestoreCommit makes that backup the state.
	RestoreChunk  Kind = 8
	RestoreCommit Kind = 9
	// Compare makes every node keep a Sample of its policy, to compare with the others'.
	Compare Kind = 10
	// PolicyCommit applies a policy.Command whose start came in RestoreChunk entries.
	PolicyCommit Kind = 20
)

// Levels has the feature level of every kind, which is also the format version of its entries.
var Levels = map[Kind]feature.Level{
	Mark:          1,
	Formed:        1,
	Policy:        1,
	Checkpoint:    1,
	RaiseLevel:    2,
	SetPresence:   2,
	RestoreChunk:  2,
	RestoreCommit: 2,
	Compare:       2,
	PolicyCommit:  2,
}

// RaiseLevelEntry returns the entry that raises the cluster's feature level.
func RaiseLevelEntry(term uint64, level feature.Level) Entry {
	return Entry{Kind: RaiseLevel, Term: term, Body: []byte{byte(level)}}
}

// Need returns the level that the cluster must have before the entry is appended.
// A RaiseLevel entry needs none, since it is how the cluster gets there.
func (e Entry) Need() feature.Need {
	if e.Kind == RaiseLevel || Levels[e.Kind] <= feature.First {
		return feature.Need{}
	}
	return feature.Need{Level: Levels[e.Kind], Feature: fmt.Sprintf("a log entry of kind %d", e.Kind)}
}

// Entry is one entry of the log. It is also the request of the peer call
// "write", so its field names are part of the peer protocol.
type Entry struct {
	Kind Kind
	// Term is the term that the entry was made for. If Raft appends it in
	// another, it changes nothing and its outcome is ErrFenced.
	Term uint64
	// ID lets the node that proposed the entry recognise it: see Watch. Zero
	// means that no node is watching.
	ID   uint64
	Body []byte
}

// entryHeaderSize covers the format version, Kind, Term and ID.
const entryHeaderSize = 18

// Encode returns the entry as it is stored.
func (e Entry) Encode() []byte {
	data := append(make([]byte, 0, entryHeaderSize+len(e.Body)), byte(Levels[e.Kind].OrFirst()), byte(e.Kind))
	data = binary.BigEndian.AppendUint64(data, e.Term)
	data = binary.BigEndian.AppendUint64(data, e.ID)
	return append(data, e.Body...)
}

func decodeEntry(data []byte) (Entry, error) {
	if len(data) > 0 && feature.Level(data[0]) > feature.Current {
		return Entry{}, newerFormat("entry", data[0])
	}
	if len(data) < entryHeaderSize || data[0] == 0 {
		return Entry{}, errors.New("the entry was not written by authd")
	}
	return Entry{
		Kind: Kind(data[1]),
		Term: binary.BigEndian.Uint64(data[2:]),
		ID:   binary.BigEndian.Uint64(data[10:]),
		Body: data[entryHeaderSize:],
	}, nil
}

func newerFormat(subject string, found byte) error {
	return fmt.Errorf("the %s has format %d and this authd reads up to %d: run a newer authd", subject, found, feature.Current)
}
