// Package override holds the limits that single buckets of a quota have in place of the quota's own.
//
// A Table never changes. With and Without return a new one that shares all but a few nodes with the old,
// so neither a write nor Changed takes longer for 100,000 overrides than for 100.
package override

import (
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"slices"
)

const (
	// UnlimitedTokens is the burst of an unlimited bucket: the largest integer that every JSON reader keeps exactly.
	UnlimitedTokens = 1<<53 - 1
	// UnlimitedSlots is the number of slots of an unlimited key.
	UnlimitedSlots = math.MaxInt32
)

// Key is a quota.Key. That package imports this one.
type Key = [32]byte

// Limit is one override. A number that is zero is taken from the quota.
type Limit struct {
	// Name is the bucket key as the policy spells it.
	Name string
	// Revision grows with each rewrite of the override, and is never zero.
	Revision uint64
	// Rate and Burst are in the unit that users see, such as money.
	Rate, Burst float64
	Slots       int
	Unlimited   bool
}

// Table is the overrides of one quota, in a hash trie. A nil Table is empty.
type Table struct {
	root *node
	len  int
}

const (
	// Each level of the trie takes levelBits of a key's hash.
	levelBits = 4
	levelMask = 1<<levelBits - 1
	hashBits  = 64
	// maxLeafSize is the number of entries above which a leaf is split.
	maxLeafSize = 8
)

// node is a leaf with entries, or a branch with children. A nil node is an empty leaf.
type node struct {
	entries  []entry
	children *[1 << levelBits]*node
}

type entry struct {
	key   Key
	limit *Limit
}

// hash needs no secret seed, because only operators choose the keys that a Table holds.
func hash(key *Key) uint64 {
	const odd = 0x9e3779b97f4a7c15
	var h uint64
	for i := 0; i < len(key); i += 8 {
		high, low := bits.Mul64(h^binary.LittleEndian.Uint64(key[i:]), odd)
		h = high ^ low
	}
	return h
}

// Len returns the number of overrides.
func (t *Table) Len() int {
	if t == nil {
		return 0
	}
	return t.len
}

func (t *Table) rootNode() *node {
	if t == nil {
		return nil
	}
	return t.root
}

// Get returns the override of key, or nil. The caller must not change it.
func (t *Table) Get(key Key) *Limit {
	if t == nil {
		return nil
	}
	return t.root.find(&key)
}

func (n *node) find(key *Key) *Limit {
	for h := hash(key); n.isBranch(); h >>= levelBits {
		n = n.children[h&levelMask]
	}
	for i := 0; n != nil && i < len(n.entries); i++ {
		if n.entries[i].key == *key {
			return n.entries[i].limit
		}
	}
	return nil
}

func (n *node) isBranch() bool { return n != nil && n.children != nil }

// With returns t with one more override. It has several keys if its name can mean several buckets.
// None of them may have an override in t.
func (t *Table) With(limit *Limit, keys ...Key) *Table { return t.put(keys, limit, t.Len()+1) }

// Without returns t without the override that has these keys.
func (t *Table) Without(keys ...Key) *Table { return t.put(keys, nil, t.Len()-1) }

func (t *Table) put(keys []Key, limit *Limit, length int) *Table {
	if length <= 0 {
		return nil
	}
	root := t.rootNode()
	for _, key := range keys {
		root = root.put(entry{key, limit}, 0)
	}
	return &Table{root, length}
}

// put returns a copy of n with e, or without e's key if e has no limit. The levels above n have taken shift
// bits of the hash.
func (n *node) put(e entry, shift int) *node {
	if n.isBranch() {
		children := *n.children
		at := hash(&e.key) >> shift & levelMask
		children[at] = children[at].put(e, shift+levelBits)
		return &node{children: &children}
	}
	var entries []entry
	if n != nil {
		entries = append(make([]entry, 0, len(n.entries)+1), n.entries...)
		entries = slices.DeleteFunc(entries, func(old entry) bool { return old.key == e.key })
	}
	if e.limit != nil {
		entries = append(entries, e)
	}
	switch {
	case len(entries) == 0:
		return nil
	case len(entries) <= maxLeafSize || shift == hashBits:
		return &node{entries: entries}
	}
	branch := &node{children: new([1 << levelBits]*node)}
	for _, each := range entries {
		branch = branch.put(each, shift)
	}
	return branch
}

// Changed yields each key that has another override in after than in before, or has one in only one of them.
// It skips the nodes that the tables share.
func Changed(before, after *Table) iter.Seq[Key] {
	return func(yield func(Key) bool) {
		rewrittenOrRemoved := func(e entry) bool {
			now := after.Get(e.key)
			return (now != nil && *now == *e.limit) || yield(e.key)
		}
		added := func(e entry) bool { return before.Get(e.key) != nil || yield(e.key) }
		eachDifference(before.rootNode(), after.rootNode(), func(old, next *node) bool {
			return old.walk(rewrittenOrRemoved) && next.walk(added)
		})
	}
}

// eachDifference calls visit for each pair of subtrees that are not shared, until it returns false.
func eachDifference(a, b *node, visit func(a, b *node) bool) bool {
	if a == b {
		return true
	}
	if !a.isBranch() || !b.isBranch() {
		return visit(a, b)
	}
	for i := range a.children {
		if !eachDifference(a.children[i], b.children[i], visit) {
			return false
		}
	}
	return true
}

// walk calls visit for each entry at or below n, until it returns false.
func (n *node) walk(visit func(entry) bool) bool {
	switch {
	case n == nil:
		return true
	case n.isBranch():
		return !slices.ContainsFunc(n.children[:], func(child *node) bool { return !child.walk(visit) })
	default:
		return !slices.ContainsFunc(n.entries, func(e entry) bool { return !visit(e) })
	}
}

// Derive returns after with each limit replaced by what change makes of it. derived is the same for before, so it
// takes time in proportion to the keys that differ. before and derived may be nil.
func Derive(before, after, derived *Table, change func(Key, Limit) Limit) *Table {
	if after == nil {
		return nil
	}
	for key := range Changed(before, after) {
		var limit *Limit
		if source := after.Get(key); source != nil {
			limit = new(change(key, *source))
		}
		derived = derived.put([]Key{key}, limit, after.Len())
	}
	return derived
}
