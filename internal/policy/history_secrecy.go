package policy

import (
	"bytes"
	"slices"

	"github.com/authd-proxy/authd/internal/condition"
)

// SecrecyOfHistory returns a Secrecy that hides whatever is secret in s, or was in a revision that s keeps or in one
// of others. A list of tokens is created before the rule that makes it secret, and deleted after it, so the policy
// at the time of a revision does not tell what to hide. The result is for masking, and not for TestsGuess.
func SecrecyOfHistory(s *State, others ...*Revision) *Secrecy {
	secrecy := NewSecrecy(s)
	for _, object := range s.formerObjects(others, func(kind Kind, _ []byte) bool { return slices.Contains(sourceKinds, kind) }) {
		secrecy.noteSources(object)
	}
	secrecy.scanned = func() []Object { return append(s.tableUsers(), s.formerObjects(others, mayUseTables)...) }
	return secrecy
}

// formerObjects decodes the wanted versions of the objects in the kept revisions and in others.
func (s *State) formerObjects(others []*Revision, wanted func(kind Kind, encoded []byte) bool) (objects []Object) {
	add := func(kind Kind, encoded []byte) {
		if encoded == nil || !wanted(kind, encoded) {
			return
		}
		// An object that cannot be decoded cannot be shown either.
		if object, err := decodeStored(kind, encoded); err == nil {
			objects = append(objects, object)
		}
	}
	// What a kept revision left is what a later one found, or else what is there now.
	for revision := range RevisionsAfter(s, 0) {
		for _, revised := range revision.Objects {
			add(revised.Kind, revised.Before)
		}
	}
	for _, revision := range others {
		for _, revised := range revision.Objects {
			add(revised.Kind, revised.Before)
			add(revised.Kind, revised.After)
		}
	}
	return objects
}

// mayUseTables saves decoding an object in which no condition can name a list or a map.
func mayUseTables(kind Kind, encoded []byte) bool {
	return kind != KindList && kind != KindMap && (bytes.Contains(encoded, []byte("lists")) || bytes.Contains(encoded, []byte("maps")))
}

// tableUsers returns the objects that refer to a list or a map.
func (s *State) tableUsers() (objects []Object) {
	for _, kind := range []Kind{KindList, KindMap} {
		for _, ref := range s.referrers.WithPrefix(string(kind) + "\x00") {
			objects = append(objects, s.Record(ref).Object)
		}
	}
	return objects
}

// HideIfUnused counts a list or a map as secret if nothing uses it yet, unless it is a list of addresses.
// It is for text that cannot be masked later, when a rule turns out to look credentials up in it.
func (s *Secrecy) HideIfUnused(revised RevisedObject) {
	if revised.Kind != KindList && revised.Kind != KindMap {
		return
	}
	s.scan()
	if _, used := s.tables[revised.Ref]; used {
		return
	}
	before, after, _ := revised.Objects() // an object that cannot be decoded is not shown
	for _, object := range []Object{before, after} {
		// A map's values may be secret whatever its keys are.
		if list, isList := object.(*List); object != nil && (!isList || list.Match != condition.IP) {
			s.tables[revised.Ref] = true
		}
	}
}
