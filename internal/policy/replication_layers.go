package policy

import (
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/persistent"
)

// layers are what the State of a secondary is made of:
//
//	shared   the primary's policy, with its versions and its history; only a Delta changes it
//	local    this cluster's local backends, their servers' overrides, and its certificates
//	         ------------------------------------------------------------------------------
//	State    shared, without the primary's local backends, and with local on top
//
// A primary keeps its local objects among the others, and has no layers. The exception is a promoted one whose local
// backend stands in for a shared one: other clusters still need the shared backend, so both stay.
//
// Readers use the State. Its indexes are those of shared, and no command is applied to it: see applyLayered.
type layers struct {
	shared, local *State
	// foreign names the primary's local backends for which this cluster has none, and missing those of them that are in use.
	foreign, missing []string
}

// firstLocalVersion keeps the versions of the local layer apart from the primary's, since both serve as ETags.
const firstLocalVersion = 1 << 48

var backendKinds = []Kind{KindBackend, KindBackendOverride}

func newLocalLayer() *State {
	local := NewState()
	local.version = firstLocalVersion
	local.level = ReplicationLevel
	return local
}

func (s *State) shared() *State {
	if s.layers == nil {
		return s
	}
	return s.layers.shared
}

// local returns nil for a state without layers.
func (s *State) local() *State {
	if s.layers == nil {
		return nil
	}
	return s.layers.local
}

// compose returns the State of two layers. local may be nil. It reuses what it can of previous, which may be nil too.
func compose(shared, local, previous *State) *State {
	if local == nil {
		return shared
	}
	s := *shared
	if at := shared.replication.ExpiredAt; !at.IsZero() {
		expired, _ := shared.Apply(Command{Expire: at})
		s = *expired
		s.version = shared.version
		s.revision = shared.revision
		s.history = shared.history
		s.replication = shared.replication
	}
	s.tables = maps.Clone(s.tables)
	s.batch = new(persistent.Batch)
	s.layers = &layers{shared: shared, local: local}
	if shared.replication.Secondary {
		for _, kind := range perClusterKinds {
			s.tables[kind] = local.tables[kind]
		}
	}
	if !s.reuseBackends(previous) {
		s.composeBackends()
	}
	return &s
}

func (s *State) reuseBackends(previous *State) bool {
	if previous == nil || previous.layers == nil || previous.replication.Secondary != s.replication.Secondary {
		return false
	}
	old := previous.layers
	if !s.layers.shared.Same(old.shared, backendKinds...) || !s.layers.local.Same(old.local, backendKinds...) || !slices.Equal(s.backendsInUse(old.foreign), old.missing) {
		return false
	}
	s.layers.foreign = old.foreign
	s.layers.missing = old.missing
	for _, kind := range backendKinds {
		s.tables[kind] = previous.tables[kind]
	}
	return true
}

func (s *State) composeBackends() {
	l := s.layers
	for backend := range All[*Backend](l.shared) {
		standsIn := Get[*Backend](l.local, backend.Name) != nil
		foreign := backend.Local && s.replication.Secondary
		if foreign && !standsIn {
			l.foreign = append(l.foreign, backend.Name)
		}
		if foreign || standsIn {
			for _, kind := range backendKinds {
				s.setRecord(Ref{kind, backend.Name}, nil, nil)
			}
		}
	}
	l.missing = s.backendsInUse(l.foreign)
	for _, name := range l.missing {
		s.setRecord(Ref{KindBackend, name}, nil, placeholderBackend(name, firstLocalVersion))
	}
	for _, kind := range backendKinds {
		for record := range l.local.Records(kind) {
			s.setRecord(RefOf(record.Object), nil, record)
		}
	}
}

// placeholderBackend has no servers. It lets a route to another cluster's local backend fail as one to a dead backend does.
func placeholderBackend(name string, version uint64) *Record {
	return &Record{Object: &Backend{Name: name, Local: true}, Version: version, Born: version}
}

func isPlaceholder(object Object) bool {
	b, isBackend := object.(*Backend)
	return isBackend && b.Local && len(b.URLs) == 0 && len(b.Servers) == 0
}

// MissingBackends names the backends that are in use, were local to a primary, and have no stand-in in this cluster.
func MissingBackends(s *State) (names []string) {
	for backend := range All[*Backend](s) {
		if isPlaceholder(backend) {
			names = append(names, backend.Name)
		}
	}
	return names
}

func (s *State) backendsInUse(names []string) (used []string) {
	for _, name := range names {
		for _, referrer := range s.referrers.WithPrefix(Ref{KindBackend, name}.key()) {
			if !referrer.Kind.Info().dependent {
				used = append(used, name)
				break
			}
		}
	}
	return used
}

// ownObjects returns the local layer that s would have as a secondary.
func (s *State) ownObjects() *State {
	local := s.local()
	if s.replication.Secondary {
		return local
	}
	if local == nil {
		local = newLocalLayer()
	}
	t := local.begin()
	shared := s.shared()
	adopt := func(ref Ref) {
		if record := shared.Record(ref); record != nil && local.Record(ref) == nil {
			t.storeAnew(ref, record.Object)
			t.state.copyMark(ref, shared)
		}
	}
	for backend := range All[*Backend](shared) {
		if backend.Local && !isPlaceholder(backend) {
			adopt(Ref{KindBackend, backend.Name})
			adopt(Ref{KindBackendOverride, backend.Name})
		}
	}
	for _, kind := range perClusterKinds {
		for record := range shared.Records(kind) {
			adopt(RefOf(record.Object))
		}
	}
	_ = t.indexChanged() // none of these kinds has a unique key
	return t.state
}

// absorb moves the local layer of a secondary that is being promoted into its shared one, where it replaces the old
// primary's local backends. It returns what is left: the backends that stand in for shared ones.
func (t *transaction) absorb(local *State) *State {
	rest := local.begin()
	move := func(ref Ref) {
		var object Object
		if record := local.Record(ref); record != nil {
			object = record.Object
		}
		t.storeAnew(ref, object)
		t.state.copyMark(ref, local)
		rest.storeAnew(ref, nil)
		rest.state.files.Delete(rest.state.batch, ref.key())
	}
	names := slices.Concat(t.before.Names(KindBackend), local.Names(KindBackend))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		if shared := Get[*Backend](t.before, name); shared != nil && !shared.Local {
			continue
		}
		if Get[*Backend](local, name) == nil && t.before.backendsInUse([]string{name}) != nil {
			t.storeAnew(Ref{KindBackend, name}, placeholderBackend(name, 0).Object)
			t.state.copyMark(Ref{KindBackend, name}, local)
		} else {
			move(Ref{KindBackend, name})
		}
		move(Ref{KindBackendOverride, name})
	}
	for _, kind := range perClusterKinds {
		for record := range local.Records(kind) {
			move(RefOf(record.Object))
		}
	}
	if rest.state.Len(KindBackend) == 0 {
		return nil
	}
	return rest.state
}

// storeAnew stores object, or nothing, under a new version and without any check.
func (t *transaction) storeAnew(ref Ref, object Object) {
	old := t.before.Record(ref)
	t.written[ref] = true
	if old.holds(object) {
		return
	}
	var record *Record
	if object != nil {
		record = &Record{Object: object, Version: t.state.version + 1, Born: t.state.version + 1}
		record.encoded = record.encoding()
	}
	t.store(ref, old, record)
}

// copyMark makes the mark of ref that which another layer has. The versions of the two layers cannot be compared.
func (s *State) copyMark(ref Ref, from *State) {
	mark, marked := from.files.Get(ref.key())
	if !marked {
		s.files.Delete(s.batch, ref.key())
		return
	}
	mark.Version = 1
	s.mark(mark)
}

// isLocal reports whether a change is for the local layer of s, which must have layers.
func (s *State) isLocal(change Change, fromFiles bool) bool {
	local := s.layers.local
	standsIn := local.Record(Ref{KindBackend, change.Ref.Name}) != nil
	backend, putsBackend := change.Object.(*Backend)
	switch {
	case change.Ref.Kind.Info().perCluster:
		return s.replication.Secondary
	case !slices.Contains(backendKinds, change.Ref.Kind):
		return false
	case putsBackend:
		return backend.Local && (s.replication.Secondary || standsIn)
	}
	// Each node's files remove a local block in turn. Only the first finds the backend, and no other may delete the shared one.
	_, marked := local.files.Get(change.Ref.key())
	return standsIn || (fromFiles && marked)
}
