package policy

import (
	"iter"

	iradix "github.com/hashicorp/go-immutable-radix/v2"

	"github.com/authd-proxy/authd/internal/feature"
)

// State is one version of the policy. It never changes: Apply returns the next
// one, which shares all that it can.
type State struct {
	// version counts the changes to objects, so each change has a number of its own.
	version uint64
	// revision is the number of the last revision. It stays zero at the first feature level.
	revision uint64
	history  history
	// level is the cluster's feature level. Apply must behave as the release of that
	// level did, or nodes of different releases would hold different states. The
	// snapshot's header stores it.
	level feature.Level
	// salt is nil until the cluster has taken its first leader's files, and then never changes.
	salt []byte
	// tables has a tree for every kind, keyed by the object's name.
	tables map[Kind]*iradix.Tree[*Record]
	// files is keyed by Ref.key.
	files *iradix.Tree[fileMark]
	// forgottenUpTo is the highest Version among the marks that were dropped from files.
	forgottenUpTo uint64

	// The fields below are indexes of tables. A snapshot leaves them out.

	// holders maps each unique key to the object that holds it.
	holders *iradix.Tree[Ref]
	// referrers maps the Ref.key of a target, followed by that of a referrer, to
	// the referrer. A prefix search thus finds whatever refers to one target.
	referrers *iradix.Tree[Ref]
	leases    leaseIndex
	// expiries holds the objects that have a deadline, soonest first.
	expiries *iradix.Tree[dueObject]
}

// Record is an object as a State holds it.
type Record struct {
	Object Object
	// Version is the State's version at the object's last change.
	Version uint64
	// Born is the version at which the object was created. For a quota it is also
	// reset by a change of group_by: it is the ID of the buckets, which then start afresh.
	Born uint64

	// encoded is Object as JSON, to detect a write that changes nothing. Read it
	// through encoding, since an edit of entries leaves it nil.
	encoded []byte
}

// NewState returns the policy of a cluster that nobody has written to.
func NewState() *State {
	s := &State{
		tables:    map[Kind]*iradix.Tree[*Record]{},
		files:     iradix.New[fileMark](),
		holders:   iradix.New[Ref](),
		referrers: iradix.New[Ref](),
		leases:    newLeaseIndex(),
		expiries:  iradix.New[dueObject](),
		history:   newHistory(),
	}
	for _, info := range kinds {
		s.tables[info.Kind] = iradix.New[*Record]()
	}
	return s
}

// Version grows with every change.
func (s *State) Version() uint64 { return s.version }

// ContinueVersions returns a backup's state, whose next change gets a version that the replaced state never gave out.
// An ETag from before the restore then cannot match what is written after it. The first release let the version fall.
func ContinueVersions(backup, replaced *State) *State {
	if LevelOf(replaced) == feature.First || replaced.version <= backup.version {
		return backup
	}
	continued := *backup
	continued.version = replaced.version
	return &continued
}

// Seeded reports whether the cluster has taken its first leader's files.
func (s *State) Seeded() bool { return s.salt != nil }

// Salt returns the cluster's salt for NewSealer. It is nil until the state is seeded.
func (s *State) Salt() []byte { return s.salt }

// Record returns the object that ref names, or nil.
func (s *State) Record(ref Ref) *Record {
	record, _ := s.tables[ref.Kind].Get([]byte(ref.Name))
	return record
}

// Records yields the objects of one kind, by name.
func (s *State) Records(kind Kind) iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		s.tables[kind].Root().Walk(func(_ []byte, record *Record) bool { return !yield(record) })
	}
}

// Len returns the number of objects of one kind.
func (s *State) Len(kind Kind) int { return s.tables[kind].Len() }

// Same reports whether no object of these kinds has changed between the two
// states. It compares one pointer for each kind, so it is cheap. An unchanged
// object is likewise the same pointer in both states.
func (s *State) Same(other *State, kinds ...Kind) bool {
	for _, kind := range kinds {
		if other == nil || s.tables[kind] != other.tables[kind] {
			return false
		}
	}
	return true
}

// Get returns the T called name, or nil.
func Get[T Object](s *State, name string) (object T) {
	if record := s.Record(Ref{object.Kind(), name}); record != nil {
		object = record.Object.(T)
	}
	return object
}

// All yields every T, by name.
func All[T Object](s *State) iter.Seq[T] {
	return func(yield func(T) bool) {
		var none T
		for record := range s.Records(none.Kind()) {
			if !yield(record.Object.(T)) {
				return
			}
		}
	}
}

func (r Ref) key() []byte { return []byte(string(r.Kind) + "\x00" + r.Name + "\x00") }

func referencesOf(record *Record) []reference {
	if record != nil {
		if r, ok := record.Object.(referrer); ok {
			return r.references()
		}
	}
	return nil
}

func uniqueKeysOf(record *Record) []uniqueKey {
	if record != nil {
		if c, ok := record.Object.(uniqueKeyHolder); ok {
			return c.uniqueKeys()
		}
	}
	return nil
}

// unindex and index change s, which must not be shared yet.
func (s *State) unindex(ref Ref, record *Record) {
	s.leases.update(record, -1)
	s.unindexExpiry(ref, record)
	for _, c := range uniqueKeysOf(record) {
		s.holders, _, _ = s.holders.Delete([]byte(c.key))
	}
	for _, r := range referencesOf(record) {
		s.referrers, _, _ = s.referrers.Delete(append(r.target.key(), ref.key()...))
	}
}

func (s *State) index(ref Ref, record *Record) *Error {
	s.leases.update(record, 1)
	s.indexExpiry(ref, record)
	for _, c := range uniqueKeysOf(record) {
		if holder, held := s.holders.Get([]byte(c.key)); held && holder != ref {
			return rejected(ref, []string{c.field}, c.conflict, holder.Name)
		}
		s.holders, _, _ = s.holders.Insert([]byte(c.key), ref)
	}
	for _, r := range referencesOf(record) {
		s.referrers, _, _ = s.referrers.Insert(append(r.target.key(), ref.key()...), ref)
	}
	return nil
}
