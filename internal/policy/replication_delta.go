package policy

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/persistent"
)

// Delta takes a secondary from one state of the primary to another, in one step. It holds records as the primary
// stored them, and no commands, so the secondary checks nothing again and cannot come to another result.
type Delta struct {
	// From is the stamp of the state to which the delta applies, and FromVersion is its version.
	From        string `json:"from,omitzero"`
	FromVersion uint64 `json:"from_version,omitzero"`
	// Cluster is the secondary's name.
	Cluster string `json:"cluster,omitzero"`

	Primary       Primary       `json:"primary"`
	Level         feature.Level `json:"level"`
	Sequence      uint64        `json:"sequence"`
	Stamp         string        `json:"stamp"`
	Version       uint64        `json:"version"`
	Revision      uint64        `json:"revision,omitzero"`
	Salt          []byte        `json:"salt,omitzero"`
	ForgottenUpTo uint64        `json:"forgotten_up_to,omitzero"`

	Records      []deltaRecord `json:"records,omitzero"`
	Marks        []fileMark    `json:"marks,omitzero"`
	DroppedMarks []Ref         `json:"dropped_marks,omitzero"`
	// Revisions are added to the history after DroppedRevisions have left it.
	Revisions        []*Revision `json:"revisions,omitzero"`
	DroppedRevisions []uint64    `json:"dropped_revisions,omitzero"`
}

type deltaRecord struct {
	Change  Change `json:"change"`
	Version uint64 `json:"version,omitzero"`
	Born    uint64 `json:"born,omitzero"`
	// Before is set for a long list or map. It and Change then lack the entries that have not changed.
	Before *Change `json:"before,omitzero"`
}

// DeltaBetween returns what makes the shared policy of from that of to. If one descends from the other, it takes
// time in proportion to the changes between them. From NewState, it is the whole policy.
func DeltaBetween(from, to *State) *Delta {
	from = from.shared()
	to = to.shared()
	r := to.replication
	d := &Delta{
		From: from.replication.Stamp, FromVersion: from.version,
		Primary: r.Primary, Level: LevelOf(to), Sequence: r.Sequence, Stamp: r.Stamp,
		Version: to.version, Revision: to.revision, Salt: to.salt, ForgottenUpTo: to.forgottenUpTo,
	}
	for _, kind := range sortedKinds {
		if kind.Info().perCluster {
			continue
		}
		for old, next := range to.ChangesSince(from, kind) {
			pace.Yield()
			if !sameRecord(old, next) {
				d.Records = append(d.Records, deltaRecordOf(old, next))
			}
		}
	}
	for old, next := range persistent.Diff(from.files, to.files) {
		if next == (fileMark{}) {
			d.DroppedMarks = append(d.DroppedMarks, old.Ref)
		} else {
			d.Marks = append(d.Marks, next)
		}
	}
	if from.history.revisions != to.history.revisions {
		d.Revisions = revisionsMissingFrom(from, to)
		for _, revision := range revisionsMissingFrom(to, from) {
			d.DroppedRevisions = append(d.DroppedRevisions, revision.Number)
		}
	}
	return d
}

func sameRecord(a, b *Record) bool {
	return a != nil && b != nil && a.Version == b.Version && a.bornEverywhere() == b.bornEverywhere() && bytes.Equal(a.encoding(), b.encoding())
}

func deltaRecordOf(old, next *Record) deltaRecord {
	if next == nil {
		return deltaRecord{Change: Delete(RefOf(old.Object))}
	}
	record := deltaRecord{Change: Put(next.Object), Version: next.Version, Born: next.Born}
	if old == nil {
		return record
	}
	before, after, omitted := ShortenEntries(old.Object, next.Object)
	if omitted > 0 && next.holds(withCommonEntries(after, before, old.Object)) {
		record.Change = Put(after)
		record.Before = new(Put(before))
	}
	return record
}

func revisionsMissingFrom(other, s *State) (missing []*Revision) {
	for revision := range RevisionsAfter(s, 0) {
		same, found := other.history.revisions.Get(revisionKey(revision.Number))
		if !found || (same != revision && !bytes.Equal(same.digest(), revision.digest())) {
			missing = append(missing, revision)
		}
	}
	return missing
}

// EncodeDelta returns d as a primary sends it.
func EncodeDelta(d *Delta) ([]byte, error) { return json.Marshal(d) }

// DecodeDelta reads what EncodeDelta wrote, and returns the delta that takes s to the same state.
// For a whole policy, that is only what s lacks.
func DecodeDelta(data []byte, s *State) (*Delta, error) {
	d := new(Delta)
	if err := decodeStrictly(data, d); err != nil {
		return nil, fmt.Errorf("reading the primary's policy: %w", err)
	}
	if d.From != "" || (s.version == 0 && s.replication.Stamp == "") {
		return d, nil
	}
	d.Cluster = "scratch"
	whole, rejection := AtLevel(NewState(), d.Level).follow(d)
	if rejection != nil {
		return nil, rejection
	}
	return DeltaBetween(s, whole), nil
}

// A quota's Born is the ID of its buckets. Primaries number their quotas alike, so after a promotion, or a restore on
// the primary, another quota may arrive under a number that the ledger already knows. A secondary therefore derives the
// ID from the quota's name too. Such IDs lie above any version, and below those of the built-in quotas.
const derivedBorn = 1 << 61

// bornEverywhere returns the same number for a record on the primary and for its copy on any secondary.
func (r *Record) bornEverywhere() uint64 {
	if _, limits := r.Object.(requestLimiter); !limits || r.Born >= derivedBorn {
		return r.Born
	}
	identity := binary.BigEndian.AppendUint64([]byte(RefOf(r.Object).key()), r.Born)
	if q, isQuota := r.Object.(quotaObject); isQuota {
		identity = append(identity, q.grouping()...)
	}
	sum := sha256.Sum256(identity)
	return derivedBorn | binary.BigEndian.Uint64(sum[:])%derivedBorn
}

// follow returns s as a secondary that has applied d.
func (s *State) follow(d *Delta) (*State, *Error) {
	old := s.replication
	if err := old.MayFollow(d.Primary); err != nil {
		return nil, refusal("%v", err)
	}
	if d.From != old.Stamp || d.FromVersion != s.version {
		return nil, &Error{Code: Conflict, Message: "the policy has changed since the primary was asked"}
	}
	t := s.shared().begin()
	next := t.state
	local := s.local()
	if !old.Secondary {
		local = s.ownObjects()
		for _, kind := range perClusterKinds {
			delete(next.tables, kind)
		}
	}
	wentBack, err := t.copyRecords(d.Records)
	if err != nil {
		return nil, err
	}
	for _, ref := range d.DroppedMarks {
		next.files.Delete(next.batch, ref.key())
	}
	for _, mark := range d.Marks {
		next.mark(mark)
	}
	next.copyHistory(d)
	highest := max(old.HighestVersion, s.version)
	if wentBack || d.Cluster != old.Cluster {
		next.revisionShift += highest + 1
	}
	next.version = d.Version
	next.revision = d.Revision
	next.salt = d.Salt
	next.forgottenUpTo = d.ForgottenUpTo
	next.replication = Replication{Cluster: d.Cluster, Secondary: true, Primary: d.Primary, Sequence: d.Sequence, Stamp: d.Stamp, HighestVersion: highest}
	return compose(next, local, s), nil
}

// copyRecords stores the records of a delta. wentBack says that a quota may have got a version that it had before.
func (t *transaction) copyRecords(records []deltaRecord) (wentBack bool, _ *Error) {
	for _, copied := range records {
		ref := copied.Change.Ref
		old := t.before.Record(ref)
		if t.written[ref] {
			return false, rejected(ref, nil, "is given twice")
		}
		t.written[ref] = true
		record, err := copied.replace(old)
		if err != nil {
			return false, err
		}
		if record != nil && record.Version <= t.before.version && slices.Contains(limitingKinds, ref.Kind) {
			wentBack = true
		}
		t.store(ref, old, record)
	}
	return wentBack, t.indexChanged()
}

// replace returns the record that takes the place of old. Either may be nil.
func (c deltaRecord) replace(old *Record) (*Record, *Error) {
	ref := c.Change.Ref
	record := &Record{Object: c.Change.Object, Version: c.Version, Born: c.Born}
	switch {
	case record.Object == nil:
		return nil, nil
	case RefOf(record.Object) != ref:
		return nil, rejected(ref, nil, "the primary sent another object under this name")
	case c.Before == nil:
		record.encoded = record.encoding()
	case old == nil || c.Before.Object == nil || c.Before.Ref != ref || (ref.Kind != KindList && ref.Kind != KindMap):
		return nil, rejected(ref, nil, "the primary sent a change of entries that does not fit")
	default:
		record.Object = withCommonEntries(record.Object, c.Before.Object, old.Object)
	}
	record.Born = record.bornEverywhere()
	if old != nil && old.bornEverywhere() == record.Born {
		// A former primary keeps its counters.
		record.Born = old.Born
	}
	return record, nil
}

func (s *State) copyHistory(d *Delta) {
	if len(d.Revisions) == 0 && len(d.DroppedRevisions) == 0 {
		return
	}
	revisions := s.history.revisions.Txn()
	for _, number := range d.DroppedRevisions {
		if dropped, found := revisions.Delete(revisionKey(number)); found {
			s.history.size -= dropped.size()
		}
	}
	for _, revision := range d.Revisions {
		// A snapshot with any other could not be loaded.
		if revision != nil && revision.Number > 0 && revision.Number <= d.Revision {
			revisions.Insert(revisionKey(revision.Number), revision)
			s.history.size += revision.size()
		}
	}
	s.history.revisions = revisions.Commit()
}
