package policy

import (
	"iter"

	iradix "github.com/hashicorp/go-immutable-radix/v2"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/override"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/persistent"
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
	// tables has a map for each kind, keyed by the object's name.
	tables map[Kind]persistent.Map[*Record]
	// files is keyed by Ref.key.
	files persistent.Map[fileMark]
	// forgottenUpTo is the highest Version among the marks that were dropped from files.
	forgottenUpTo uint64

	replication Replication
	// revisionShift is added to the version of each quota to make its Definition's Revision. It grows when a
	// definition may change without a higher version, which happens only in replication.
	revisionShift uint64
	// layers is nil unless the cluster is or was a secondary.
	layers *layers

	// The fields below are indexes of tables. A snapshot leaves them out.

	// holders maps each unique key to the object that holds it.
	holders persistent.Map[*Record]
	// referrers maps the Ref.key of a target, followed by that of a referrer, to
	// the referrer. A prefix search thus finds whatever refers to one target.
	referrers persistent.Map[Ref]
	leases    leaseIndex
	// expiries holds the objects that have a deadline, soonest first.
	expiries *iradix.Tree[dueObject]
	paths    pathIndex
	// overrides holds, by the Ref.key of each quota that has overrides, those as the limiter reads them.
	overrides persistent.Map[*override.Table]

	// batch is that of the transaction or the decoding that made this State. Nothing uses it afterwards.
	batch *persistent.Batch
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
	return &State{
		tables:   map[Kind]persistent.Map[*Record]{},
		leases:   newLeaseIndex(),
		expiries: iradix.New[dueObject](),
		history:  newHistory(),
	}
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
	return s.tables[ref.Kind].At(ref.Name)
}

// Records yields the objects of one kind, by name.
func (s *State) Records(kind Kind) iter.Seq[*Record] {
	return func(yield func(*Record) bool) {
		for _, record := range s.tables[kind].All() {
			if !yield(record) {
				return
			}
		}
	}
}

// ChangesSince yields the two versions of each object of one kind that differs between before
// and s, by name. Nil stands for a missing record, and a nil before has none. If one state
// descends from the other, it takes time in proportion to the changes between them.
func (s *State) ChangesSince(before *State, kind Kind) iter.Seq2[*Record, *Record] {
	var old persistent.Map[*Record]
	if before != nil {
		old = before.tables[kind]
	}
	return persistent.Diff(old, s.tables[kind])
}

// Changed returns the Ts that before has and s lacks, and those that s has and before lacks, each
// by name. An object that was rewritten is in both lists, in its two versions. before may be nil.
func Changed[T Object](before, s *State) (removed, added []T) {
	var none T
	for old, next := range s.ChangesSince(before, none.Kind()) {
		if old != nil {
			removed = append(removed, old.Object.(T))
		}
		if next != nil {
			added = append(added, next.Object.(T))
		}
	}
	return removed, added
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

// holderAs returns the object of a record from holders, or nil if there is none or it is no T.
func holderAs[T Object](record *Record) (object T) {
	if record != nil {
		object, _ = record.Object.(T)
	}
	return object
}

func (r Ref) key() string { return string(r.Kind) + "\x00" + r.Name + "\x00" }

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

// setRecord puts record, or nothing, in the place of old. Like unindex and index, it
// changes s, which must not be shared yet.
func (s *State) setRecord(ref Ref, old, record *Record) {
	table := s.tables[ref.Kind]
	if record == nil {
		table.Delete(s.batch, ref.Name)
	} else {
		table.Set(s.batch, ref.Name, record)
	}
	s.tables[ref.Kind] = table
	s.paths.update(s.batch, old, -1)
	s.paths.update(s.batch, record, 1)
}

func (s *State) unindex(ref Ref, record *Record) {
	s.leases.update(record, -1)
	s.unindexExpiry(ref, record)
	s.unindexOverride(record)
	for _, c := range uniqueKeysOf(record) {
		s.holders.Delete(s.batch, c.key)
	}
	for _, r := range referencesOf(record) {
		s.referrers.Delete(s.batch, r.target.key()+ref.key())
	}
}

func (s *State) index(ref Ref, record *Record) *Error {
	pace.Yield()
	s.leases.update(record, 1)
	s.indexExpiry(ref, record)
	for _, c := range uniqueKeysOf(record) {
		if holder := s.holders.At(c.key); holder != nil && RefOf(holder.Object) != ref {
			return rejected(ref, []string{c.field}, c.conflict, holder.Object.ObjectName())
		}
		s.holders.Set(s.batch, c.key, record)
	}
	for _, r := range referencesOf(record) {
		s.referrers.Set(s.batch, r.target.key()+ref.key(), ref)
	}
	return s.indexOverride(record)
}
