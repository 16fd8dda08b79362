package policy

import (
	"fmt"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// Command is one atomic write: all of its changes are made, or none.
type Command struct {
	Changes []Change `json:"changes"`
	// Edit is made after Changes.
	Edit *EntryEdit `json:"edit,omitzero"`
	// Prune also deletes every object that files can hold and Changes does not name.
	Prune bool `json:"prune,omitzero"`
	// Files is set when the changes come from a node's config files.
	Files *FileSync `json:"files,omitzero"`
	// Now, if set, is the writer's time. The leases that have expired by then are deleted.
	Now time.Time `json:"now,omitzero"`
	// Expire, if set, is the leader's time. What has a deadline before it is deleted; see expiry.go.
	Expire time.Time `json:"expire,omitzero" level:"2"`
	// IfRevision, if set, makes the command fail with Stale unless the policy is at this revision.
	IfRevision *uint64 `json:"if_revision,omitzero" level:"2"`
	// Rollback undoes a revision. A command that has one has no Changes and no Edit.
	Rollback *Rollback `json:"rollback,omitzero" level:"2"`
	// KeyUses names each key at most once.
	KeyUses []KeyUse `json:"key_uses,omitzero" level:"2"`
	// Replication changes the cluster's place in replication. A command that has one has nothing else but an Origin.
	Replication *ReplicationChange `json:"replication,omitzero" level:"2"`
	// Origin is set by the node that takes the write. Its callers use WithOrigin.
	Origin Origin `json:"origin,omitzero" level:"2"`
}

// Change puts or deletes one object.
type Change struct {
	Ref Ref
	// Object is nil for a delete. It must be valid and sealed.
	Object Object
	// Expect, if set, is the Version that the object must have, or 0 if it must not exist.
	Expect *uint64
}

// Put returns the change that creates or replaces object.
func Put(object Object) Change { return Change{Ref: RefOf(object), Object: object} }

// Delete returns the change that deletes an object, if it exists.
func Delete(ref Ref) Change { return Change{Ref: ref} }

// Deletion returns the changes that delete the object of record and what it
// owns, such as a namespace's quotas. They fail if a part has changed meanwhile.
func Deletion(s *State, record *Record) []Change {
	if o, ok := record.Object.(owner); ok {
		return o.deletion(s)
	}
	return []Change{Delete(RefOf(record.Object)).IfUnchanged(record)}
}

// IfUnchanged makes the change fail with Conflict unless the object is still
// record, which may be nil. A read, a merge and such a write lose no update.
func (c Change) IfUnchanged(record *Record) Change {
	c.Expect = new(uint64)
	if record != nil {
		*c.Expect = record.Version
	}
	return c
}

// Result is what a Command did.
type Result struct {
	// Err is why nothing changed, if the command was rejected.
	Err *Error `json:"error,omitzero"`
	// Version is the state's version afterwards.
	Version uint64 `json:"version"`
	// Revision is the number of the revision that the command made, or zero if it made none.
	Revision uint64 `json:"revision,omitzero" level:"2"`
	// Changed leaves out objects that were written as they already were.
	Changed []Ref `json:"changed,omitzero"`
	// Skipped lists the blocks of a starting node that the cluster has changed meanwhile.
	Skipped []Ref `json:"skipped,omitzero"`

	// made is the whole revision, even if the history does not keep it.
	made *Revision
}

// Code is the kind of an Error.
type Code string

// The codes.
const (
	// Invalid means that the command does not fit the rest of the policy.
	Invalid Code = "invalid"
	// Conflict means that another write came first, so a fresh read and retry may succeed.
	Conflict Code = "conflict"
	// Stale means that the policy is no longer what the writer said it must be. A retry cannot succeed.
	Stale Code = "stale"
	// Exhausted means that no more keys or admin tokens may be issued. If a lease-count quota is the cause, Ref names it.
	Exhausted Code = "exhausted"
)

// Error is why a Command was rejected.
type Error struct {
	Code Code `json:"code"`
	Ref  Ref  `json:"ref"`
	// Field leads to the field of Ref's object that is at fault, if one is.
	Field   []string `json:"field,omitzero"`
	Message string   `json:"message"`
}

func (e *Error) Error() string {
	if e.Ref.Kind == "" {
		return e.Message
	}
	return fmt.Sprintf("%s: %v", e.Ref, &schema.Error{Path: e.Field, Message: e.Message})
}

func rejected(ref Ref, field []string, format string, args ...any) *Error {
	return &Error{Code: Invalid, Ref: ref, Field: field, Message: fmt.Sprintf(format, args...)}
}
