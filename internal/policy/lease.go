package policy

import (
	"encoding/binary"
	"iter"
	"time"

	iradix "github.com/hashicorp/go-immutable-radix/v2"

	"github.com/authd-proxy/authd/internal/schema"
)

// Lease is the lifetime of a key or an admin token.
type Lease struct {
	IssuedAt  schema.Time `json:"issued_at"`
	RenewedAt schema.Time `json:"renewed_at,omitzero"`
	ExpiresAt schema.Time `json:"expires_at"`
}

// LiveAt reports whether the lease has yet to expire.
func (l *Lease) LiveAt(now time.Time) bool { return now.Before(l.ExpiresAt.Time) }

func (l *Lease) lease() *Lease { return l }

// leased is an Object that is deleted when its lease expires.
type leased interface {
	Object
	lease() *Lease
	// admit reports why a new lease may not be issued. s already holds the lease.
	admit(s *State, now time.Time) *Error
}

// leaseIndex lets a write find expired leases, and count keys, without walking every lease.
type leaseIndex struct {
	// byExpiry is ordered by the time of expiry, soonest first.
	byExpiry *iradix.Tree[leased]
	// keysByUser counts the stored keys, expired or not, of each user who has any.
	keysByUser *iradix.Tree[int]
}

func newLeaseIndex() leaseIndex { return leaseIndex{iradix.New[leased](), iradix.New[int]()} }

// update adds the lease that record may hold if delta is 1, and removes it if delta is -1.
func (x *leaseIndex) update(record *Record, delta int) {
	if record == nil {
		return
	}
	object, ok := record.Object.(leased)
	if !ok {
		return
	}
	place := append(binary.BigEndian.AppendUint64(nil, uint64(object.lease().ExpiresAt.UnixNano())), RefOf(object).key()...)
	if delta > 0 {
		x.byExpiry, _, _ = x.byExpiry.Insert(place, object)
	} else {
		x.byExpiry, _, _ = x.byExpiry.Delete(place)
	}
	if key, ok := object.(*Key); ok {
		user := []byte(key.User)
		if count, _ := x.keysByUser.Get(user); count+delta > 0 {
			x.keysByUser, _, _ = x.keysByUser.Insert(user, count+delta)
		} else {
			x.keysByUser, _, _ = x.keysByUser.Delete(user)
		}
	}
}

func (s *State) expired(now time.Time) iter.Seq[leased] {
	return func(yield func(leased) bool) {
		s.leases.byExpiry.Root().Walk(func(_ []byte, object leased) bool {
			return object.lease().LiveAt(now) || !yield(object)
		})
	}
}

// HasExpired reports whether a Command made at now would delete an expired lease.
func (s *State) HasExpired(now time.Time) bool {
	_, soonest, found := s.leases.byExpiry.Root().Minimum()
	return found && !soonest.lease().LiveAt(now)
}

// dependantsOf yields the objects that are deleted with owner, such as a user's keys.
func (s *State) dependantsOf(owner Ref) iter.Seq[Ref] {
	return func(yield func(Ref) bool) {
		for _, ref := range s.referrers.WithPrefix(owner.key()) {
			if ref.Kind.Info().dependent && !yield(ref) {
				return
			}
		}
	}
}

// deleteExpiredAndOrphans deletes the leases that have expired by now, and the dependants of
// what the command deleted. An expired key no longer counts against a lease-count
// quota, so it must be deleted in the write that reuses its place: otherwise a
// late renewal could revive it and exceed the quota.
func (t *transaction) deleteExpiredAndOrphans(now time.Time) {
	end := func(ref Ref) {
		if !t.written[ref] {
			_ = t.change(Delete(ref)) // an unconditional first delete cannot fail
		}
	}
	for object := range t.before.expired(now) {
		end(RefOf(object))
	}
	// The list grows as it is walked, down to the last descendant.
	for i := 0; i < len(t.result.Changed); i++ {
		if owner := t.result.Changed[i]; t.state.Record(owner) == nil {
			for ref := range t.before.dependantsOf(owner) {
				end(ref)
			}
		}
	}
}

// checkNewLeases runs admit for each lease that the command creates, on the finished state.
func (t *transaction) checkNewLeases(now time.Time) *Error {
	for _, ref := range t.result.Changed {
		if t.before.Record(ref) != nil {
			continue
		}
		if object, ok := t.state.Record(ref).Object.(leased); ok {
			if err := object.admit(t.state, now); err != nil {
				return err
			}
		}
	}
	return nil
}
