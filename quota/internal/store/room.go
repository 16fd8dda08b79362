package store

import (
	"iter"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/evict"
)

// MakeRoom reports whether the account may have one more bucket, by the rules of package evict.
func (a *Account) MakeRoom(now bucket.Time) bool {
	s := a.store
	s.freeDeleted()
	if s.keys < s.limit.MaxKeys {
		return true
	}
	return s.limit.MakeRoom(evictable{a}, evict.Census{Keys: s.keys, Quotas: s.accounts.Len(), Largest: s.largest}, now)
}

// EvictOwn drops one of the account's fullest buckets, and reports whether it has one that may be dropped.
func (a *Account) EvictOwn(now bucket.Time) bool { return evict.Fullest(evictable{a}, now) }

// Holds counts the buckets of a quota, and the entries of its book.
func (s *Store) Holds(id uint64) (keys int) {
	if a := s.accounts.Get(id); a != nil {
		keys += a.table.len
	}
	if b := s.books.Get(id); b != nil {
		keys += b.entries
	}
	return keys
}

func (s *Store) largest() evict.Quota {
	largest := s.accounts.At(0)
	for _, a := range s.accounts.All() {
		if a.table.len > largest.table.len {
			largest = a
		}
	}
	return evictable{largest}
}

// evictable is an Account as an evict.Quota.
type evictable struct{ *Account }

func (a evictable) Len() int {
	if a.store.accounts.Get(a.ID) != a.Account {
		return 0
	}
	return a.table.len
}

func (a evictable) Sample(offset, stride int) iter.Seq[quota.Key] {
	return func(yield func(quota.Key) bool) {
		next := offset
		for i := range a.table.pages {
			p := &a.table.pages[i]
			for ; next < p.len; next += stride {
				if !yield(p.at(next).key) {
					return
				}
			}
			next -= p.len
		}
	}
}

func (a evictable) Candidate(key quota.Key, now bucket.Time) (evict.Candidate, bool) {
	state, found := a.Get(key)
	if a.AwaitsClosing(state, now) {
		return evict.Candidate{}, false
	}
	shape := a.Shape(key)
	state = shape.Advance(state, now)
	return evict.Candidate{Key: key, Spent: state.Spent, Burst: shape.Burst}, found && evict.MayEvict(a.Definition, key, state)
}

func (a evictable) Evict(key quota.Key) { a.Put(key, bucket.State{}) }

func (a evictable) Marked() *evict.Marked { return &a.marked }
