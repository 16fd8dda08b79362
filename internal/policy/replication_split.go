package policy

import (
	"cmp"
	"math"
	"slices"
)

// Split divides a command between the two layers of s: see layers. A part is nil if there is nothing in it.
// Without layers, all of the command is shared.
func Split(s *State, cmd Command) (shared, local *Command, _ *Error) {
	switch {
	case s.layers == nil || cmd.Origin.Cluster != "":
		// A secondary that forwards a command has already taken its own part.
		return &cmd, nil, nil
	case cmd.Replication != nil || (s.replication.Secondary && !cmd.Expire.IsZero()):
		return nil, &cmd, nil
	}
	changes := cmd.Changes
	if cmd.Prune {
		changes = slices.Concat(changes, s.pruneChanges(changes))
	}
	cmd.Prune = false
	cmd.Changes = nil
	own := Command{Files: cmd.Files, Origin: cmd.Origin}
	for _, change := range changes {
		if s.isLocal(change, cmd.Files != nil) {
			own.Changes = append(own.Changes, change)
			continue
		}
		cmd.Changes = append(cmd.Changes, change)
		standIn := s.layers.local.Record(change.Ref)
		switch {
		case standIn == nil:
		case change.Expect != nil:
			return nil, nil, rejected(change.Ref, []string{"local"}, "the backend is local to this cluster; keep local = true, or delete the backend to use the shared one")
		case cmd.Files != nil:
			// The block has stopped being local.
			own.Changes = append(own.Changes, Delete(change.Ref))
		}
	}
	// A secondary leaves the sweep of expired leases, which has only Now, to its primary.
	if len(cmd.Changes) > 0 || cmd.Edit != nil || cmd.Rollback != nil || len(cmd.KeyUses) > 0 || !s.replication.Secondary {
		shared = &cmd
	} else {
		own.IfRevision = cmd.IfRevision
	}
	if len(own.Changes) > 0 {
		local = &own
	}
	return shared, local, nil
}

// LocalChanges returns those of a command's changes that a secondary, or a cluster that is about to become one, makes itself.
func LocalChanges(s *State, cmd Command) []Change {
	return slices.DeleteFunc(slices.Clone(cmd.Changes), func(change Change) bool {
		if s.replication.Secondary {
			return !s.isLocal(change, cmd.Files != nil)
		}
		backend, putsBackend := change.Object.(*Backend)
		return !putsBackend || !backend.Local
	})
}

// ApplyLogged is Apply for a command in the cluster's own log. On a secondary, Apply predicts what the
// primary would make of a command, and ApplyLogged refuses one that only the primary may apply.
func ApplyLogged(s *State, cmd Command) (*State, Result) {
	if s.replication.Secondary {
		if shared, _, _ := Split(s, cmd); shared != nil {
			return s, Result{Err: &Error{Code: Conflict, Message: "this cluster is a secondary now; try again"}, Version: s.version}
		}
	}
	return s.Apply(cmd)
}

// checkForwarded keeps a secondary from changing the primary's local backends.
func (t *transaction) checkForwarded(cmd Command) *Error {
	if cmd.Origin.Cluster == "" {
		return nil
	}
	for _, ref := range t.result.Changed {
		for _, s := range []*State{t.before, t.state} {
			if backend := Get[*Backend](s, ref.Name); backend != nil && backend.Local && slices.Contains(backendKinds, ref.Kind) {
				return rejected(ref, nil, "the backend is local to the primary; to give this cluster its own, write it with local = true")
			}
		}
	}
	return nil
}

// applyLayered is Apply for a state with layers. The command takes effect in both layers or in neither.
func (s *State) applyLayered(cmd Command, offline bool) (*State, Result) {
	shared := s.layers.shared
	local := s.layers.local
	if s.replication.Secondary && !cmd.Expire.IsZero() {
		cutOff := *shared
		cutOff.replication.ExpiredAt = cmd.Expire
		return compose(&cutOff, local, s), Result{Version: s.version}
	}
	forShared, forLocal, err := Split(s, cmd)
	result := Result{Err: err, Version: s.version}
	if forShared != nil {
		shared, result = shared.apply(*forShared, offline)
	}
	if forLocal != nil && result.Err == nil {
		var own Result
		local, own = s.applyLocal(*forLocal, shared, offline)
		result = result.withLocal(own)
	}
	if result.Err != nil {
		return s, Result{Err: result.Err, Version: s.version}
	}
	return compose(shared, local, s), result
}

// applyLocal returns the local layer of s after cmd. shared is the layer that it will lie over.
func (s *State) applyLocal(cmd Command, shared *State, offline bool) (*State, Result) {
	if err := s.checkRevision(cmd.IfRevision); err != nil {
		return nil, Result{Err: err}
	}
	cmd.IfRevision = nil
	cmd.Changes = slices.Clone(cmd.Changes)
	for i, change := range cmd.Changes {
		// The writer has read s, where the object may be the shared one.
		if change.Expect != nil && *change.Expect != *change.IfUnchanged(s.Record(change.Ref)).Expect {
			return nil, Result{Err: &Error{Code: Conflict, Ref: change.Ref, Message: "was changed by another write"}}
		}
		cmd.Changes[i].Expect = nil
	}
	if cmd.Files != nil && cmd.Files.Since > 0 {
		// Since is a version of the shared layer, and says nothing of this one.
		cmd.Files = &FileSync{Occasion: cmd.Files.Occasion, Since: math.MaxUint64}
	}
	local, result := s.layers.local.apply(cmd, offline)
	if result.Err != nil {
		result.Err = cmp.Or(s.explainTracking(cmd, shared), result.Err)
		return nil, result
	}
	for _, ref := range result.Changed {
		if ref.Kind != KindBackend || local.Record(ref) != nil {
			continue
		}
		if other := Get[*Backend](shared, ref.Name); other != nil && other.Local && shared.backendsInUse([]string{ref.Name}) != nil {
			return nil, Result{Err: rejected(ref, nil, "still in use, and the primary's backend of this name is local too")}
		}
	}
	// The history is the primary's alone.
	local.revision = 0
	local.history = newHistory()
	return local, result
}

// explainTracking returns an error if cmd has a local backend track one that only the shared layer has. The local
// layer refuses that too, but says that the backend does not exist.
func (s *State) explainTracking(cmd Command, shared *State) *Error {
	for _, change := range cmd.Changes {
		backend, putsBackend := change.Object.(*Backend)
		if !putsBackend {
			continue
		}
		tracked := Ref{KindBackend, backend.Tracked()}
		isLocal := s.layers.local.Record(tracked) != nil || slices.ContainsFunc(cmd.Changes, func(c Change) bool { return c.Ref == tracked })
		if !isLocal && shared.Record(tracked) != nil {
			return rejected(change.Ref, []string{"health_check", "track"},
				"backend %q is not local to this cluster, and here a local backend can track only a local one", tracked.Name)
		}
	}
	return nil
}

// withLocal adds to r what a command did in the local layer. Such a change is audited, but has no revision number.
func (r Result) withLocal(local Result) Result {
	r.Err = local.Err
	r.Version = local.Version
	r.Skipped = append(r.Skipped, local.Skipped...)
	for _, ref := range local.Changed {
		if !slices.Contains(r.Changed, ref) {
			r.Changed = append(r.Changed, ref)
		}
	}
	if local.made != nil {
		objects := local.made.Objects
		if r.made != nil {
			objects = slices.Concat(r.made.Objects, objects)
		}
		r.made = &Revision{Number: r.Revision, Origin: local.made.Origin, Count: len(objects), Objects: objects}
	}
	return r
}
