package policy

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"

	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/persistent"
)

// format is the version of stored commands and states. An unknown kind or field
// is an error too: a node that ignored one would enforce less than its peers.
const format = 1

const upgradeAdvice = "a newer authd wrote it, so upgrade this node"

type storedCommand struct {
	Format int `json:"format"`
	Command
}

type storedChange struct {
	Ref
	Object json.RawMessage `json:"object,omitzero"`
	Expect *uint64         `json:"expect,omitzero"`
}

type storedState struct {
	Format        int            `json:"format"`
	Version       uint64         `json:"version"`
	Salt          []byte         `json:"salt,omitzero"`
	Records       []storedRecord `json:"records,omitzero"`
	Files         []fileMark     `json:"files,omitzero"`
	ForgottenUpTo uint64         `json:"forgotten_up_to,omitzero" level:"2"`
	Revision      uint64         `json:"revision,omitzero" level:"2"`
	// History is oldest first.
	History []*Revision `json:"history,omitzero" level:"2"`

	Replication   Replication `json:"replication,omitzero" level:"2"`
	RevisionShift uint64      `json:"revision_shift,omitzero" level:"2"`
	// Local is the storedState of the local layer. The other fields are then those of the shared one.
	Local json.RawMessage `json:"local,omitzero" level:"2"`
}

type storedRecord struct {
	Kind    Kind            `json:"kind"`
	Version uint64          `json:"version"`
	Born    uint64          `json:"born"`
	Object  json.RawMessage `json:"object"`
}

// EncodeCommand returns cmd as the Raft log stores it.
func EncodeCommand(cmd Command) ([]byte, error) { return json.Marshal(storedCommand{format, cmd}) }

// DecodeCommand reads what EncodeCommand wrote.
func DecodeCommand(data []byte) (Command, error) {
	var stored storedCommand
	if err := decodeVersioned(data, &stored); err != nil {
		return Command{}, fmt.Errorf("reading a policy change: %w", err)
	}
	return stored.Command, nil
}

// MarshalJSON implements json.Marshaler.
func (c Change) MarshalJSON() (data []byte, err error) {
	pace.Yield()
	stored := storedChange{Ref: c.Ref, Expect: c.Expect}
	if c.Object != nil {
		stored.Object, err = json.Marshal(c.Object)
		if err != nil {
			return nil, err
		}
	}
	return json.Marshal(stored)
}

// UnmarshalJSON implements json.Unmarshaler.
func (c *Change) UnmarshalJSON(data []byte) (err error) {
	var stored storedChange
	if err := decodeStrictly(data, &stored); err != nil {
		return err
	}
	*c = Change{Ref: stored.Ref, Expect: stored.Expect}
	if stored.Object != nil || stored.Kind.Info().New == nil {
		c.Object, err = decodeStored(stored.Kind, stored.Object)
	}
	return err
}

// DecodeState reads all of r, which holds what Encode wrote.
func DecodeState(r io.Reader) (*State, error) {
	s, err := decodeState(r)
	if err != nil {
		return nil, fmt.Errorf("reading the stored policy: %w", err)
	}
	return s, nil
}

func decodeState(r io.Reader) (*State, error) {
	data, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	var stored storedState
	if err := decodeVersioned(data, &stored); err != nil {
		return nil, err
	}
	s := NewState()
	s.batch = new(persistent.Batch)
	s.version = stored.Version
	s.revision = stored.Revision
	s.salt = stored.Salt
	s.forgottenUpTo = stored.ForgottenUpTo
	s.replication = stored.Replication
	s.revisionShift = stored.RevisionShift
	for _, entry := range stored.Records {
		object, err := decodeStored(entry.Kind, entry.Object)
		if err != nil {
			return nil, err
		}
		ref := RefOf(object)
		record := &Record{Object: object, Version: entry.Version, Born: entry.Born}
		// Apply detects an unchanged write by comparing encodings, so these bytes must
		// be this release's encoding and not the stored one.
		record.encoded, err = json.Marshal(object)
		if err != nil {
			return nil, err
		}
		s.setRecord(ref, s.Record(ref), record)
		if err := s.index(ref, record); err != nil {
			return nil, err
		}
	}
	for _, mark := range stored.Files {
		s.mark(mark)
	}
	if err := s.loadHistory(stored.History); err != nil {
		return nil, err
	}
	return s.withStoredLayer(stored.Local)
}

func (s *State) withStoredLayer(data []byte) (*State, error) {
	if data == nil {
		return s, nil
	}
	local, err := decodeState(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	return compose(s, AtLevel(local, ReplicationLevel), nil), nil
}

func (r *Record) encoding() []byte {
	if r.encoded != nil {
		return r.encoded
	}
	encoded, _ := json.Marshal(r.Object) // it is an edited list or map, which holds only text
	return encoded
}

func clone(object Object) (Object, error) {
	encoded, err := json.Marshal(object)
	if err != nil {
		return nil, err
	}
	return decodeObject(object.Kind(), encoded)
}

// decodeStored decodes an object that another release may have written.
func decodeStored(kind Kind, data []byte) (Object, error) {
	object, err := decodeObject(kind, data)
	if err != nil {
		return nil, err
	}
	return object, checkUnderstood(object)
}

func decodeObject(kind Kind, data []byte) (Object, error) {
	info := kind.Info()
	if info.New == nil {
		return nil, fmt.Errorf("unknown kind of object %q: %s", kind, upgradeAdvice)
	}
	object := info.New()
	if err := decodeStrictly(data, object); err != nil {
		return nil, fmt.Errorf("%s: %w: the object is damaged, or %s", kind, err, upgradeAdvice)
	}
	return object, nil
}

func decodeVersioned[T any](data []byte, target *T) error {
	var head struct {
		Format int `json:"format"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return err
	}
	if head.Format != format {
		return fmt.Errorf("the data has format %d and this release reads format %d: %s", head.Format, format, upgradeAdvice)
	}
	return decodeStrictly(data, target)
}

func decodeStrictly[T any](data []byte, target T) error {
	pace.Yield()
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	return decoder.Decode(target)
}
