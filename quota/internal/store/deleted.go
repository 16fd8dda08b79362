package store

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// A rollback gives a deleted quota its ID back, so the quota's account is set aside for a while. Such an
// account is in snapshots, but is not swept, counted or visited, and is the first to go when room is needed.

const (
	// keepDeletedFor runs from when this process set the account aside, so a restart lengthens it.
	keepDeletedFor = 24 * time.Hour
	maxDeleted     = 10_000
)

// deletedAccounts holds the accounts of deleted quotas.
type deletedAccounts struct {
	// KeepsDeleted is false while the cluster can make no rollback. SetAside then drops an account.
	KeepsDeleted bool
	// deleted is oldest first. None is empty, or has the ID of an account in use.
	deleted []deletedAccount
	// deletedKeys is the number of buckets in deleted. With Store.keys, it counts against max_keys.
	deletedKeys int
}

type deletedAccount struct {
	*Account
	at bucket.Time
}

// SetAside takes the account of a deleted quota out of use.
func (s *Store) SetAside(id uint64, now bucket.Time) {
	a := s.accounts.Get(id)
	s.Drop(id)
	if a == nil || a.table.len == 0 || !s.KeepsDeleted {
		return
	}
	s.takeDeleted(id)
	s.deleted = append(s.deleted, deletedAccount{a, now})
	s.deletedKeys += a.table.len
	if len(s.deleted) > maxDeleted {
		s.dropOldestDeleted()
	}
}

// Deleted returns the account that was set aside for a quota, or nil. The caller must not change it.
func (s *Store) Deleted(id uint64) *Account {
	if i := s.indexOfDeleted(id); i >= 0 {
		return s.deleted[i].Account
	}
	return nil
}

func (s *Store) indexOfDeleted(id uint64) int {
	return slices.IndexFunc(s.deleted, func(a deletedAccount) bool { return a.ID == id })
}

func (s *Store) takeDeleted(id uint64) *Account {
	i := s.indexOfDeleted(id)
	if i < 0 {
		return nil
	}
	a := s.deleted[i].Account
	s.deleted = slices.Delete(s.deleted, i, i+1)
	s.deletedKeys -= a.table.len
	return a
}

// BringBack puts into use again the accounts that were set aside, and whose quotas are among quotas.
func (s *Store) BringBack(quotas *quota.Set) {
	s.deleted = slices.DeleteFunc(s.deleted, func(a deletedAccount) bool {
		if quotas.ByID(a.ID) == nil {
			return false
		}
		s.deletedKeys -= a.table.len
		s.use(a.Account)
		return true
	})
}

func (s *Store) use(a *Account) {
	s.Drop(a.ID)
	s.accounts.Put(a.ID, a)
	s.keys += a.table.len
}

// ExpireDeleted drops the accounts that were set aside too long ago.
func (s *Store) ExpireDeleted(now bucket.Time) {
	for len(s.deleted) > 0 && now.Sub(s.deleted[0].at) > keepDeletedFor {
		s.dropOldestDeleted()
	}
}

// freeDeleted drops accounts that were set aside until the store has room for a bucket, or none is left.
func (s *Store) freeDeleted() {
	for len(s.deleted) > 0 && s.keys+s.deletedKeys >= s.limit.MaxKeys {
		s.dropOldestDeleted()
	}
}

func (s *Store) dropOldestDeleted() {
	s.deletedKeys -= s.deleted[0].table.len
	s.deleted[0] = deletedAccount{}
	s.deleted = s.deleted[1:]
}
