package policy

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"sync"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/pace"
)

// HistoryLevel is the feature level from which a cluster makes revisions.
const HistoryLevel feature.Level = 2

// Revision is what one Command changed. It holds secrets, and never changes once Apply has returned.
type Revision struct {
	Number uint64 `json:"number"`
	Origin Origin `json:"origin"`
	// Undoes is the number of the revision that this one rolled back, if it did.
	Undoes uint64 `json:"undoes,omitzero"`
	// Count is how many objects changed. Objects is nil if they are too large to keep.
	Count   int             `json:"count"`
	Objects []RevisedObject `json:"objects,omitzero"`

	hashOnce sync.Once
	hash     [sha256.Size]byte
}

func (r *Revision) withoutObjects() *Revision {
	return &Revision{Number: r.Number, Origin: r.Origin, Undoes: r.Undoes, Count: r.Count}
}

// RevisedObject is one object before and after a revision.
type RevisedObject struct {
	Ref
	// Before is nil for an object that was created, and After for one that was deleted.
	// They share their bytes with the records, so keeping them copies nothing.
	Before json.RawMessage `json:"before,omitzero"`
	After  json.RawMessage `json:"after,omitzero"`
	// Born is that of the record before.
	Born uint64 `json:"born,omitzero"`
	// Omitted counts the entries of a list or a map that are left out of Before and After, since both have them.
	Omitted int `json:"omitted,omitzero"`
}

// Objects decodes Before and After.
func (r RevisedObject) Objects() (before, after Object, err error) {
	if r.Before != nil {
		if before, err = decodeStored(r.Kind, r.Before); err != nil {
			return nil, nil, err
		}
	}
	if r.After != nil {
		after, err = decodeStored(r.Kind, r.After)
	}
	return before, after, err
}

// RevisionOf returns the number of the last revision of s. It is zero until the first
// change at HistoryLevel. Unlike Version, it ignores keys, admin tokens and certificates.
func RevisionOf(s *State) uint64 { return s.revision }

// RevisionMade returns the revision in a result of State.Apply, or nil. A result that came from another node has none.
func RevisionMade(result Result) *Revision { return result.made }

// MakesRevisions reports whether a change of an object of this kind is part of a revision.
func MakesRevisions(kind Kind) bool { return !kind.Info().issued }

func (s *State) checkRevision(want *uint64) *Error {
	if want == nil || *want == s.revision {
		return nil
	}
	return &Error{Code: Stale, Message: fmt.Sprintf("the policy is at revision %d, not at revision %d", s.revision, *want)}
}

// makeRevision runs last, once the command can no longer be rejected.
func (t *transaction) makeRevision(cmd Command) {
	if LevelOf(t.state) < HistoryLevel {
		return
	}
	objects := make([]RevisedObject, 0, len(t.result.Changed))
	for _, ref := range t.result.Changed {
		if MakesRevisions(ref.Kind) {
			objects = append(objects, t.revised(ref, cmd.Edit))
		}
	}
	if len(objects) == 0 {
		return
	}
	if len(objects) < cap(objects) {
		// The room that was left for issued keys would count against no bound.
		objects = append([]RevisedObject(nil), objects...)
	}
	t.state.revision++
	revision := &Revision{Number: t.state.revision, Origin: cmd.Origin, Count: len(objects), Objects: objects}
	if cmd.Rollback != nil {
		revision.Undoes = cmd.Rollback.Revision
	}
	t.state.keep(revision)
	t.result.Revision = revision.Number
	t.result.made = revision
}

func (t *transaction) revised(ref Ref, edit *EntryEdit) RevisedObject {
	pace.Yield()
	revised := RevisedObject{Ref: ref}
	before := t.before.Record(ref)
	after := t.state.Record(ref)
	if before != nil {
		revised.Born = before.Born
	}
	if before != nil && after != nil {
		shortBefore, shortAfter, omitted := t.shorten(before.Object, after.Object, edit)
		if omitted > 0 {
			revised.Omitted = omitted
			before = &Record{Object: shortBefore}
			after = &Record{Object: shortAfter}
		}
	}
	if before != nil {
		revised.Before = before.encoding()
	}
	if after != nil {
		revised.After = after.encoding()
	}
	return revised
}

func (t *transaction) shorten(before, after Object, edit *EntryEdit) (_, _ Object, omitted int) {
	if old, isMap := before.(*Map); isMap && edit != nil && edit.Ref == RefOf(old) && !t.written[edit.Ref] {
		return shortenEdited(old, after.(*Map), *edit)
	}
	return ShortenEntries(before, after)
}

// size is no less than the bytes that the revision takes in memory.
func (r *Revision) size() int {
	// These cover the structs, the tree's nodes and the names of kinds.
	const revisionOverhead, objectOverhead = 1024, 160
	o := r.Origin
	text := len(o.Node) + len(o.Process) + len(o.Token) + len(o.Accessor) + len(o.Files) + len(o.Message) + len(o.Cluster) + len(o.PrimaryProcess)
	for _, object := range r.Objects {
		text += len(object.Name) + len(object.Before) + len(object.After)
	}
	// The allocator rounds a size up by as much as an eighth.
	return revisionOverhead + len(r.Objects)*objectOverhead + text + text/8
}

func (r *Revision) digest() []byte {
	r.hashOnce.Do(func() {
		encoded, _ := json.Marshal(r) // it holds only text, numbers and JSON
		r.hash = sha256.Sum256(encoded)
	})
	return r.hash[:]
}
