package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"

	"github.com/authd-proxy/authd/internal/feature"
)

// SyncReason is why a node writes its files' policy.
type SyncReason string

// The reasons.
const (
	// Seed is the first leader's write to a new cluster. Only one succeeds.
	Seed SyncReason = "seed"
	// Reload is an operator's request, so a changed block overwrites the cluster's object.
	Reload SyncReason = "reload"
	// Start skips an object that the cluster has changed meanwhile, since a starting node's files may be old.
	Start SyncReason = "start"
)

// FileSync marks a Command that carries the blocks changed in a node's files.
type FileSync struct {
	Occasion SyncReason `json:"occasion"`
	// Salt is the new cluster's, for Seed.
	Salt []byte `json:"salt,omitzero"`
	// Since is the state's version when the node last read its files, for Start.
	Since uint64 `json:"since,omitzero"`
}

// fileMark is what the cluster remembers of the last write of one block by any node's files.
type fileMark struct {
	Ref Ref `json:"ref"`
	// Digest is empty if the files removed the block.
	Digest  string `json:"digest,omitzero"`
	Version uint64 `json:"version"`
	// Overridden says that the API has changed or deleted the object since.
	Overridden bool `json:"overridden,omitzero"`
}

// Digest identifies one version of a sealed object. It is empty for nil.
func Digest(object Object) (string, error) {
	if object == nil {
		return "", nil
	}
	encoded, err := json.Marshal(object)
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:]), err
}

// FileObjects returns the objects that files can hold, in the order that export prints.
func (s *State) FileObjects() []Object {
	var objects []Object
	for _, info := range kinds {
		if info.Block != "" {
			for record := range s.Records(info.Kind) {
				if !isPlaceholder(record.Object) {
					objects = append(objects, record.Object)
				}
			}
		}
	}
	return objects
}

// filterFileChanges drops the changes that another node's files have already made
// and, at a start, those that are out of date. It records a mark for the rest.
func (t *transaction) filterFileChanges(sync *FileSync, changes []Change) ([]Change, *Error) {
	if sync.Occasion == Seed {
		if t.before.Seeded() {
			return nil, &Error{Code: Conflict, Message: "the cluster already has its first policy"}
		}
		t.state.salt = sync.Salt
	}
	// The version grows even if no object changes. Marks made now then have a
	// version above the Since of every node that read its files earlier.
	t.state.version++
	var admitted []Change
	for _, change := range changes {
		digest, err := Digest(change.Object)
		if err != nil {
			return nil, rejected(change.Ref, nil, "%v", err)
		}
		mark, marked := t.before.files.Get(change.Ref.key())
		madeByAPI := !marked && t.before.Record(change.Ref) != nil
		if !marked {
			// The block may have been removed, and its mark forgotten, since the node read its files.
			mark.Version = t.before.forgottenUpTo
		}
		switch {
		case marked && mark.Digest == digest:
		case sync.Occasion == Start && (madeByAPI || mark.Overridden || mark.Version > sync.Since):
			t.result.Skipped = append(t.result.Skipped, change.Ref)
		default:
			t.state.mark(fileMark{Ref: change.Ref, Digest: digest, Version: t.state.version})
			admitted = append(admitted, change)
		}
	}
	if LevelOf(t.state) > feature.First {
		t.state.forgetOldRemovals()
	}
	return admitted, nil
}

// maxRemovalMarks bounds the marks of blocks that files have removed.
const maxRemovalMarks = 1000

// forgetOldRemovals drops the oldest marks of removed blocks, which would otherwise pile up for ever.
func (s *State) forgetOldRemovals() {
	var removals []fileMark
	for _, mark := range s.files.All() {
		if mark.Digest == "" {
			removals = append(removals, mark)
		}
	}
	slices.SortStableFunc(removals, func(a, b fileMark) int { return cmp.Compare(a.Version, b.Version) })
	for _, mark := range removals[:max(0, len(removals)-maxRemovalMarks)] {
		s.files.Delete(s.batch, mark.Ref.key())
		s.forgottenUpTo = max(s.forgottenUpTo, mark.Version)
	}
}

func (t *transaction) markFilesOverridden() {
	for _, ref := range t.result.Changed {
		if mark, marked := t.state.files.Get(ref.key()); marked {
			mark.Overridden = true
			t.state.mark(mark)
		}
	}
}

func (s *State) mark(mark fileMark) {
	s.files.Set(s.batch, mark.Ref.key(), mark)
}
