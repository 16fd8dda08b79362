package policy

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

// An object that embeds Expiry is deleted when its deadline passes, and an entry of a list is removed when its own
// does. Nothing compares a deadline with the clock while it serves. The leader watches NextExpiry, and writes a
// Command with Expire, so every node drops the object at the same place in the log, and the history has a revision.
//
// A lease is different: it must stop working on time even without a leader, and its end is no revision.

// Expiry is the deadline of an object.
type Expiry struct {
	ExpiresAt schema.Time `json:"expires_at,omitzero" level:"2"`
	// TTL is only ever input. ResolveTTL turns it into ExpiresAt, and Validate refuses one that is left.
	TTL *schema.Duration `json:"ttl,omitzero" level:"2"`
}

// expiring is an Object of which all or a part is deleted at a deadline.
type expiring interface {
	// nextExpiry returns the earliest deadline, or the zero time if there is none.
	nextExpiry() time.Time
}

func (e *Expiry) nextExpiry() time.Time { return e.ExpiresAt.Time }

func (e *Expiry) validate() error {
	if e.TTL != nil {
		return schema.Errorf("ttl", `cannot be used in a file, where each reload would renew it; write expires_at, as in "2030-12-31T23:59:59Z"`)
	}
	return schema.Within("expires_at", validateDeadline(e.ExpiresAt))
}

// validateDeadline refuses a time that cannot be stored. An offset from UTC can move one out of the years that RFC 3339 has.
func validateDeadline(deadline schema.Time) error {
	if year := deadline.Year(); year < 1 || year > 9999 {
		return errors.New("must be between the years 1 and 9999")
	}
	return nil
}

func hasPassed(deadline, now time.Time) bool { return !deadline.IsZero() && !now.Before(deadline) }

func formatDeadline(deadline time.Time) string { return deadline.UTC().Format(time.RFC3339Nano) }

// DeadlineAfter returns the deadline that a ttl sets.
func DeadlineAfter(ttl schema.Duration, now time.Time) (schema.Time, error) {
	if time.Duration(ttl) < time.Millisecond {
		return schema.Time{}, schema.Errorf("ttl", "must be at least 1ms; leave it out for no expiry")
	}
	return schema.Time{Time: now.Add(time.Duration(ttl)).Truncate(time.Millisecond).UTC()}, nil
}

// ResolveTTL returns what a user wrote for an object that embeds Expiry, with expires_at in the place of ttl.
func ResolveTTL(body schema.Value, now time.Time) (schema.Value, error) {
	given, found := body.Get("ttl")
	if !found {
		return body, nil
	}
	body = body.Without("ttl")
	deadline, hasDeadline := body.Get("expires_at")
	switch {
	case given.Kind == schema.Null && hasDeadline:
		return body, nil
	case given.Kind == schema.Null:
		return body.With("expires_at", given), nil
	case deadline.Text != "":
		return body, schema.Errorf("ttl", "give ttl or expires_at, not both")
	}
	var ttl schema.Duration
	if err := schema.Decode(given, &ttl); err != nil {
		return body, schema.Within("ttl", err)
	}
	expiresAt, err := DeadlineAfter(ttl, now)
	return body.With("expires_at", expiresAt.Format(schema.ForAPI)), err
}

// CheckDeadlines refuses a write of object that sets a deadline which has passed. old may be nil.
func CheckDeadlines(object Object, old *Record, now time.Time) error {
	if list, isList := object.(*List); isList {
		return list.checkDeadlines(old, now)
	}
	if deadline := nextExpiryOf(object); hasPassed(deadline, now) {
		return schema.Within("expires_at", passedError(deadline, now))
	}
	return nil
}

func passedError(deadline, now time.Time) error {
	return fmt.Errorf("%s has already passed; the time is now %s", formatDeadline(deadline), formatDeadline(now.Truncate(time.Second)))
}

// HasDeadlinePassed reports whether all or a part of object is due to be deleted. object may be nil.
func HasDeadlinePassed(object Object, now time.Time) bool {
	return hasPassed(nextExpiryOf(object), now)
}

// WithoutExpired returns what is left at now of a block in a file, which is nil if all of it has expired. The
// warning is empty if nothing has.
func WithoutExpired(object Object, now time.Time) (rest Object, warning string) {
	if !HasDeadlinePassed(object, now) {
		return object, ""
	}
	if list, isList := object.(*List); isList {
		expired := list.expiredEntries(now)
		return list.without(expired), fmt.Sprintf("%s: entries that have expired, and are skipped: %d", RefOf(object), len(expired))
	}
	return nil, fmt.Sprintf("%s: it expired at %s, so the block is skipped", RefOf(object), formatDeadline(nextExpiryOf(object)))
}

// SkipExpired applies WithoutExpired to the changes that come from files.
func SkipExpired(changes []Change, now time.Time) (rest []Change, warnings []string) {
	for _, change := range changes {
		object, warning := WithoutExpired(change.Object, now)
		if warning != "" {
			warnings = append(warnings, warning)
		}
		if object != nil || change.Object == nil {
			change.Object = object
			rest = append(rest, change)
		}
	}
	return rest, warnings
}

func nextExpiryOf(object Object) time.Time {
	if e, ok := object.(expiring); ok {
		return e.nextExpiry()
	}
	return time.Time{}
}

// dueObject is an entry of State.expiries.
type dueObject struct {
	ref Ref
	at  time.Time
}

// key sorts by time, also beyond the years that UnixNano can hold.
func (d dueObject) key() []byte {
	const signBit = 1 << 63
	key := binary.BigEndian.AppendUint64(nil, uint64(d.at.Unix())^signBit)
	key = binary.BigEndian.AppendUint32(key, uint32(d.at.Nanosecond()))
	return append(key, d.ref.key()...)
}

func dueObjectOf(ref Ref, record *Record) (due dueObject, expires bool) {
	if record != nil {
		due = dueObject{ref, nextExpiryOf(record.Object)}
	}
	return due, !due.at.IsZero()
}

func (s *State) indexExpiry(ref Ref, record *Record) {
	if due, expires := dueObjectOf(ref, record); expires {
		s.expiries, _, _ = s.expiries.Insert(due.key(), due)
	}
}

func (s *State) unindexExpiry(ref Ref, record *Record) {
	if due, expires := dueObjectOf(ref, record); expires {
		s.expiries, _, _ = s.expiries.Delete(due.key())
	}
}

// NextExpiry returns the earliest time at which a Command with Expire would change s.
func NextExpiry(s *State) (at time.Time, found bool) {
	_, due, found := s.expiries.Root().Minimum()
	return due.at, found
}

// expire deletes the objects and entries whose deadlines have passed by now.
func (t *transaction) expire(now time.Time) (err *Error) {
	t.before.expiries.Root().Walk(func(_ []byte, due dueObject) (stop bool) {
		if !hasPassed(due.at, now) {
			return true
		}
		err = t.expireObject(due.ref, now)
		return err != nil
	})
	return err
}

func (t *transaction) expireObject(ref Ref, now time.Time) *Error {
	if t.written[ref] {
		return nil
	}
	record := t.before.Record(ref)
	if list, isList := record.Object.(*List); isList {
		return t.editEntries(EntryEdit{Ref: ref, Remove: list.expiredEntries(now)})
	}
	for _, change := range Deletion(t.before, record) {
		if t.written[change.Ref] {
			continue
		}
		if err := t.change(change); err != nil {
			return err
		}
	}
	return nil
}
