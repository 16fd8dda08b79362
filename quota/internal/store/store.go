// Package store keeps the replicated accounts: every bucket that is not full,
// and the books of the periods that have ended.
//
// There is one copy on each node. The leader's ledger changes its copy in
// place, and undoes what was not committed if it is deposed. The others follow
// by checkpoints, which hold whole states, so that applying one twice does no harm.
package store

import (
	"iter"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/evict"
)

// Store is not safe for concurrent use.
type Store struct {
	// LatestDate is no earlier than the date of any bucket. Put raises it, and the ledger may lower it.
	LatestDate bucket.Time

	seed  uint64
	limit evict.Limit
	// keys is the number of buckets in all accounts.
	keys     int
	accounts detmap.Map[uint64, *Account]
	// receipts holds one committed receipt for each node, that of its latest run.
	receipts detmap.Map[string, *Receipt]
	// leaderTime is the leader's time at the last checkpoint applied. Every rewrite before it has been
	// applied.
	leaderTime bucket.Time
	sweepState
	deletedAccounts
	bookState
}

// Receipt records which of one node's asks and spends have been charged. It is committed with the charges,
// so that no leader charges a resent message again.
type Receipt struct {
	// Run is the node's random number for one start of its process. Spend and Paid count only within that
	// run.
	Run uint64
	// Spend is the number of the last spend charged.
	Spend uint64
	// Paid lists the admitted asks whose answer the node may not have yet.
	Paid []uint64
}

// Account is the buckets of one quota.
type Account struct {
	*bucket.Rule
	store  *Store
	table  table
	marked evict.Marked
	names  names
	// earliestDate is no later than the date of any bucket that has a count. It is zero if none has had one.
	earliestDate bucket.Time
}

// New returns an empty Store. The seed keeps clients from choosing keys that collide.
func New(maxKeys int, seed uint64) *Store {
	return &Store{seed: seed, limit: evict.Limit{MaxKeys: maxKeys}}
}

// Len returns the number of buckets.
func (s *Store) Len() int { return s.keys }

// LeaderTime returns the leader's time at the last checkpoint applied.
func (s *Store) LeaderTime() bucket.Time { return s.leaderTime }

// Accounts visits each account by its quota's ID.
func (s *Store) Accounts() iter.Seq2[uint64, *Account] { return s.accounts.All() }

// Account returns the account of a quota, or nil.
func (s *Store) Account(id uint64) *Account { return s.accounts.Get(id) }

// Open returns d's account, converted to d if it was kept under another revision. Do not keep an empty
// account across a Sweep, which removes it from the store.
func (s *Store) Open(d *quota.Definition, now bucket.Time) *Account {
	a := s.accounts.Get(d.ID)
	switch {
	case a == nil:
		a = &Account{Rule: bucket.NewRule(d), store: s, table: newTable(s.seed, &version{since: now})}
		s.accounts.Put(d.ID, a)
	case a.Definition != d:
		// The revision may be the same: a checkpoint holds only the part of a definition that shapes its buckets.
		a.redefine(d, now)
	}
	return a
}

// Drop forgets all the buckets of a quota.
func (s *Store) Drop(id uint64) {
	if a := s.accounts.Get(id); a != nil {
		s.keys -= a.table.len
		s.accounts.Delete(id)
	}
}

// Peek returns key's state under rule, up to date, and changes nothing.
func (s *Store) Peek(rule *bucket.Rule, key quota.Key, now bucket.Time) bucket.State {
	var state bucket.State
	if a := s.accounts.Get(rule.ID); a != nil {
		state, _ = a.Get(key)
		state = a.Shape(key).Carry(state, rule.Shape(key), now)
	}
	return rule.Shape(key).Advance(state, now)
}

// Receipt returns a copy of the receipt of a run of node.
func (s *Store) Receipt(node string, run uint64) *Receipt {
	if r := s.receipts.Get(node); r != nil && r.Run == run {
		return r.Clone()
	}
	return &Receipt{Run: run}
}

// PutReceipt replaces node's receipt, of whichever run.
func (s *Store) PutReceipt(node string, r *Receipt) { s.receipts.Put(node, r) }

// Clone returns a copy that shares nothing with r.
func (r *Receipt) Clone() *Receipt { return &Receipt{r.Run, r.Spend, slices.Clone(r.Paid)} }

// Charged returns the number of the last spend on record for a run of node.
func (s *Store) Charged(node string, run uint64) uint64 {
	if r := s.receipts.Get(node); r != nil && r.Run == run {
		return r.Spend
	}
	return 0
}

// KeepReceipts drops the receipt of each node for which keep is false.
func (s *Store) KeepReceipts(keep func(node string) bool) {
	for node := range s.receipts.All() {
		if !keep(node) {
			s.receipts.Delete(node)
		}
	}
}

// Get returns key's state as it was last put.
func (a *Account) Get(key quota.Key) (bucket.State, bool) { return a.table.get(&key) }

// Put records key's state. A full bucket is the same as none, and is dropped.
func (a *Account) Put(key quota.Key, state bucket.State) {
	before := a.table.len
	if state.Idle() {
		a.table.delete(key)
		a.names.delete(key)
	} else {
		a.table.put(&key, state)
		a.noteDate(state)
		a.store.LatestDate = max(a.store.LatestDate, state.At)
	}
	a.store.keys += a.table.len - before
}

// Blocks counts the blocked keys. A block that has ended counts until it is swept.
func (a *Account) Blocks() int { return a.table.blocks }

// All visits each key's state as it was last put. The loop must not change the account.
func (a *Account) All() iter.Seq2[quota.Key, bucket.State] { return a.table.all() }
