package policy

import (
	"bytes"
	"encoding/json"
	"fmt"
)

// Rollback asks for each object of a revision to be as it was before that revision. The
// state machine takes the objects from its own history, so the log holds no secret again.
type Rollback struct {
	Revision uint64 `json:"revision"`
	// Force also overwrites an object that differs from what the revision left.
	Force bool `json:"force,omitzero"`
}

func (t *transaction) rollBack(rollback Rollback) *Error {
	revision, err := FindRevision(t.before, rollback.Revision)
	if err != nil {
		return &Error{Code: Invalid, Message: err.Error()}
	}
	t.rollsBack = true
	for _, revised := range revision.Objects {
		before, left, err := t.before.wholeObjects(revision.Number, revised)
		if err != nil {
			return rejected(revised.Ref, nil, "%v", err)
		}
		current := t.before.Record(revised.Ref)
		if !rollback.Force && !current.holds(left) {
			return t.before.changedSince(revision.Number, revised.Ref)
		}
		if t.written[revised.Ref] {
			return rejected(revised.Ref, nil, "is given twice")
		}
		t.written[revised.Ref] = true
		if !current.holds(before) {
			t.store(revised.Ref, current, t.restoredRecord(before, revised.Born, current))
		}
	}
	return nil
}

// holds reports whether r has this object. Either may be nil.
func (r *Record) holds(object Object) bool {
	if r == nil || object == nil {
		return r == nil && object == nil
	}
	encoded, err := json.Marshal(object)
	return err == nil && bytes.Equal(r.encoding(), encoded)
}

// restoredRecord stores object exactly as it was, where prepare would fit its path to today's routes.
// born is what the object had then.
func (t *transaction) restoredRecord(object Object, born uint64, current *Record) *Record {
	if object == nil {
		return nil
	}
	version := t.state.version + 1
	record := &Record{Object: object, Version: version, Born: version}
	record.encoded = record.encoding()
	q, isQuota := object.(quotaObject)
	switch {
	case current != nil && (!isQuota || q.grouping() == current.Object.(quotaObject).grouping()):
		record.Born = current.Born
	case current == nil && object.Kind() != KindConcurrency && object.Kind() != KindUser:
		// A rate limit thus finds the buckets that the ledger has set aside. The slots of a
		// concurrency limit, which a user may have too, were freed, so it starts under a new ID.
		record.Born = born
	}
	return record
}

func (s *State) changedSince(number uint64, ref Ref) *Error {
	var last uint64
	for later := range RevisionsAfter(s, number) {
		if _, found := later.find(ref); found {
			last = later.Number
		}
	}
	return &Error{Code: Conflict, Ref: ref, Message: fmt.Sprintf("differs from what revision %d left, because revision %d changed it", number, last)}
}

func (r *Revision) find(ref Ref) (RevisedObject, bool) {
	for _, revised := range r.Objects {
		if revised.Ref == ref {
			return revised, true
		}
	}
	return RevisedObject{}, false
}

// wholeObjects returns an object of the revision with this number, before and after, with any omitted entries put back.
func (s *State) wholeObjects(number uint64, revised RevisedObject) (before, after Object, err error) {
	if revised.Omitted == 0 {
		return revised.Objects()
	}
	if record := s.Record(revised.Ref); record != nil {
		after = record.Object
	}
	for later := range NewestRevisions(s) {
		if later.Number <= number {
			break
		}
		if change, found := later.find(revised.Ref); found {
			if after, err = change.undo(after); err != nil {
				return nil, nil, err
			}
		}
	}
	before, err = revised.undo(after)
	return before, after, err
}

// undo returns the whole object before the change, given the whole object after it.
func (r RevisedObject) undo(whole Object) (Object, error) {
	before, after, err := r.Objects()
	switch {
	case err != nil || r.Omitted == 0:
		return before, err
	case before == nil || after == nil || whole == nil || (r.Kind != KindList && r.Kind != KindMap):
		return nil, fmt.Errorf("the history of this %s is damaged", r.Kind)
	}
	return withCommonEntries(before, after, whole), nil
}
