package policy

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/schema"
)

// transaction builds the state that follows before.
type transaction struct {
	before *State
	// state is the result so far. Nothing else can see it until run returns.
	state  *State
	result Result
	// written holds every object that the command names, changed or not.
	written map[Ref]bool
	// offline says that there are no secrets to compare with, so __keep__ is accepted
	// and stays as it is.
	offline bool
	// rollsBack says that the command undoes a revision, so its objects were once stored together.
	rollsBack bool
}

// Apply returns the state after cmd, which is s itself if cmd is rejected. It
// reads no clock and no randomness, and leaves s and cmd as they are, so it also
// serves as a dry run.
func (s *State) Apply(cmd Command) (*State, Result) {
	return s.apply(cmd, false)
}

func (s *State) apply(cmd Command, offline bool) (*State, Result) {
	switch {
	case cmd.Replication != nil:
		return s.applyReplication(cmd.Replication, cmd.Origin)
	case s.layers != nil:
		return s.applyLayered(cmd, offline)
	}
	t := s.begin()
	t.offline = offline
	return t.run(cmd)
}

// Check reports why sealed objects could not be the whole policy of a cluster.
func Check(objects []Object) *Error {
	var cmd Command
	for _, object := range objects {
		cmd.Changes = append(cmd.Changes, Put(object))
	}
	t := NewState().begin()
	t.offline = true
	_, result := t.run(cmd)
	return result.Err
}

func (s *State) begin() *transaction {
	next := *s
	next.tables = maps.Clone(s.tables)
	next.batch = new(persistent.Batch)
	return &transaction{before: s, state: &next, written: map[Ref]bool{}}
}

func (t *transaction) run(cmd Command) (*State, Result) {
	if err := t.apply(cmd); err != nil {
		return t.before, Result{Err: err, Version: t.before.version}
	}
	t.makeRevision(cmd)
	if t.state.version != t.before.version && t.state.replication.Cluster != "" {
		t.state.replication.advance(cmd.Origin.stampCause())
	}
	t.result.Version = t.state.version
	return t.state, t.result
}

func (t *transaction) apply(cmd Command) *Error {
	if err := t.before.checkRevision(cmd.IfRevision); err != nil {
		return err
	}
	changes := cmd.Changes
	if cmd.Files != nil {
		var err *Error
		if changes, err = t.filterFileChanges(cmd.Files, changes); err != nil {
			return err
		}
	}
	if cmd.Prune {
		changes = slices.Concat(changes, t.before.pruneChanges(changes))
	}
	// Quotas go last, since their paths depend on namespaces and routes.
	for _, quotas := range []bool{false, true} {
		for _, change := range changes {
			if _, isQuota := change.Object.(quotaObject); isQuota == quotas {
				if err := t.change(change); err != nil {
					return err
				}
			}
		}
	}
	if cmd.Rollback != nil {
		if err := t.rollBack(*cmd.Rollback); err != nil {
			return err
		}
	}
	if cmd.Edit != nil {
		if err := t.editEntries(*cmd.Edit); err != nil {
			return err
		}
	}
	if cmd.Files == nil {
		t.markFilesOverridden()
	}
	// An expiry does not override the files: a block with a later deadline must still apply at the next start.
	if err := t.expire(cmd.Expire); err != nil {
		return err
	}
	t.deleteExpiredAndOrphans(cmd.Now)
	t.recordKeyUses(cmd.KeyUses)
	if err := t.checkForwarded(cmd); err != nil {
		return err
	}
	if err := t.check(); err != nil {
		return err
	}
	return t.checkNewLeases(cmd.Now)
}

// pruneChanges returns a delete for each object that files can hold and changes do not name.
func (s *State) pruneChanges(changes []Change) []Change {
	named := map[Ref]bool{}
	for _, change := range changes {
		named[change.Ref] = true
	}
	var deletes []Change
	for _, object := range s.FileObjects() {
		if ref := RefOf(object); !named[ref] {
			deletes = append(deletes, Delete(ref))
		}
	}
	return deletes
}

func (t *transaction) change(change Change) *Error {
	ref := change.Ref
	if t.written[ref] {
		return rejected(ref, nil, "is given twice")
	}
	t.written[ref] = true
	old := t.before.Record(ref)
	if change.Expect != nil && *change.Expect != *change.IfUnchanged(old).Expect {
		return &Error{Code: Conflict, Ref: ref, Message: "was changed by another write"}
	}
	var record *Record
	if change.Object != nil {
		var err error
		if record, err = t.prepare(change.Object, old); err != nil {
			fault := schema.AsError(err)
			return rejected(ref, fault.Path, "%s", fault.Message)
		}
	}
	if record != old {
		t.store(ref, old, record)
	}
	return nil
}

// store puts record, or nothing, in the place of old.
func (t *transaction) store(ref Ref, old, record *Record) {
	if record != nil && RefOf(record.Object) == ref {
		// The indexes and the history then share the object's strings, and keep no copies.
		ref = RefOf(record.Object)
	}
	t.state.version++
	t.state.unindex(ref, old)
	t.state.setRecord(ref, old, record)
	t.result.Changed = append(t.result.Changed, ref)
}

// prepare returns the record to store for written. It returns old itself if the write changes nothing.
func (t *transaction) prepare(written Object, old *Record) (*Record, error) {
	object, err := clone(written)
	if err != nil {
		return nil, err
	}
	version := t.state.version + 1
	record := &Record{Object: object, Version: version, Born: version}
	var stored Object
	if old != nil {
		stored = old.Object
		record.Born = old.Born
	}
	if !t.offline {
		if err := schema.KeepSecrets(object, stored); err != nil {
			return nil, err
		}
	}
	keepOwner(object, stored)
	if c, ok := object.(completer); ok {
		if err := c.complete(stored); err != nil {
			return nil, err
		}
	}
	if q, isQuota := object.(quotaObject); isQuota {
		t.normalisePath(q.scope(), old)
		if old != nil && (stored.(quotaObject).grouping() != q.grouping() || changesUnit(stored, q)) {
			record.Born = version
		}
	}
	record.encoded, err = json.Marshal(object)
	if err != nil {
		return nil, err
	}
	if old != nil && bytes.Equal(old.encoding(), record.encoded) {
		return old, nil
	}
	return record, nil
}

// check verifies unique keys, references and quota paths. It runs after all the
// changes, so their order within a command does not matter.
func (t *transaction) check() *Error {
	for _, ref := range t.result.Changed {
		if err := t.state.index(ref, t.state.Record(ref)); err != nil && !t.hidesSelector(ref) {
			return err
		}
	}
	for _, ref := range t.result.Changed {
		if err := t.state.checkReferences(ref); err != nil {
			return err
		}
	}
	if err := t.checkOverrides(); err != nil {
		return err
	}
	return t.checkSplits()
}

func (s *State) checkReferences(ref Ref) *Error {
	record := s.Record(ref)
	if record == nil {
		target := ref
		if slices.Contains(methodKinds, ref.Kind) && s.checkMethod(ref.Name) != nil {
			// Routes name a provider without its type, so one of another type may take its place.
			target.Kind = kindMethod
		}
		for _, referrer := range s.referrers.WithPrefix(target.key()) {
			return rejected(ref, nil, "still in use by %s", referrer)
		}
	}
	references := referencesOf(record)
	for _, r := range references {
		if r.target.Kind == kindMethod {
			if err := s.checkMethod(r.target.Name); err != nil {
				return rejected(ref, r.field, "%s", err)
			}
		} else if s.Record(r.target) == nil {
			// A namespace whose parent is missing must not be offered its own name as a suggestion.
			others := slices.DeleteFunc(s.Names(r.target.Kind), func(name string) bool { return ref == Ref{r.target.Kind, name} })
			return rejected(ref, r.field, "%s does not exist%s", r.target, schema.Suggest(r.target.Name, others))
		}
	}
	return s.checkReadQuotasLast(ref, references)
}

// Names returns the names of the objects of one kind, in order.
func (s *State) Names(kind Kind) []string {
	names := make([]string, 0, s.Len(kind))
	for record := range s.Records(kind) {
		names = append(names, record.Object.ObjectName())
	}
	return names
}
