// Package persistent has a map and a list whose copies are independent, and share
// all that they have in common. So one version of the policy costs only what it
// changed, and any goroutine may read a version while the next is being made.
//
// A Map is a trie that branches on four bits at a time, and only where keys differ:
//
//	"al" "alice" "bob"      root: 6 ─ node at the 2nd half-byte: 1 ─ node at the 5th: end ─ "al"
//	                                                             2 ─ "bob"            6   ─ "alice"
//
// A change copies the nodes on the way to its key. Two versions thus differ only
// along those ways, and Diff visits no others.
//
// Compared with go-immutable-radix, an entry takes a sixth of the memory, and
// there is Diff.
package persistent

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// Batch lets a series of changes copy each node once, and then change it in place. Stop
// using a Batch before its results are shared, or kept as earlier versions. With a nil
// Batch, every change copies.
type Batch struct {
	// A struct of no size could have the address of another.
	_ byte
}

// Map is ordered by the bytes of its keys. Its zero value is empty, and assigning it makes a
// copy. Two are equal under == only if neither has changed since one was copied from the other.
type Map[V any] struct {
	// root is nil or has the index zero. It alone may have a single slot.
	root *node[V]
	len  int
}

type node[V any] struct {
	// slots has one element for each bit of symbols, in order.
	slots []slot[V]
	batch *Batch
	// index is the half-byte at which the keys below first differ.
	index   int32
	symbols uint32
}

// slot is an entry, or else leads to a node. Its key is then one that is or was below that
// node, and so agrees with all those up to the node's index.
type slot[V any] struct {
	key   string
	value V
	below *node[V]
}

// endOfKey is the symbol of a key that has no half-byte at an index. It sorts first.
const endOfKey uint32 = 1

// symbolAt returns one bit, which stands for a half-byte of key.
func symbolAt[K string | []byte](key K, index int32) uint32 {
	at := int(index >> 1)
	if at >= len(key) {
		return endOfKey
	}
	return 2 << (key[at] >> (4 - 4*(uint32(index)&1)) & 15)
}

// firstDifference returns the index of the first half-byte at which two keys differ, or at which one ends.
func firstDifference(a, b string) int32 {
	shorter := min(len(a), len(b))
	for i := range shorter {
		if differing := a[i] ^ b[i]; differing > 15 {
			return int32(2 * i)
		} else if differing != 0 {
			return int32(2*i + 1)
		}
	}
	return int32(2 * shorter)
}

// place returns where the slot for symbol is, or would go.
func (n *node[V]) place(symbol uint32) (at int, found bool) {
	return bits.OnesCount32(n.symbols & (symbol - 1)), n.symbols&symbol != 0
}

// Len returns the number of entries.
func (m Map[V]) Len() int { return m.len }

// Get returns the value of key. It allocates nothing.
func (m Map[V]) Get(key string) (value V, found bool) { return get(m.root, key) }

// GetBytes is Get for a key that is not a string yet.
func (m Map[V]) GetBytes(key []byte) (value V, found bool) { return get(m.root, key) }

// At returns the value of key, or the zero value.
func (m Map[V]) At(key string) V {
	value, _ := get(m.root, key)
	return value
}

// NumberKey returns the key for a number. Such keys sort as their numbers do.
func NumberKey(number uint64) string { return string(binary.BigEndian.AppendUint64(nil, number)) }

// AtNumber is At(NumberKey(number)), with no allocation.
func (m Map[V]) AtNumber(number uint64) V {
	var key [8]byte
	binary.BigEndian.PutUint64(key[:], number)
	value, _ := get(m.root, key[:])
	return value
}

func get[V any, K string | []byte](n *node[V], key K) (value V, found bool) {
	for n != nil {
		at, found := n.place(symbolAt(key, n.index))
		if !found {
			break
		}
		s := &n.slots[at]
		if s.below == nil && s.key == string(key) {
			return s.value, true
		}
		n = s.below
	}
	return value, false
}

// Set adds or replaces the value of key.
func (m *Map[V]) Set(batch *Batch, key string, value V) {
	entry := slot[V]{key: key, value: value}
	m.root = m.root.ownedBy(batch)
	for n := m.root; ; {
		symbol := symbolAt(key, n.index)
		at, found := n.place(symbol)
		if !found {
			n.insert(at, symbol, entry)
			m.len++
			return
		}
		s := &n.slots[at]
		if s.below == nil && s.key == key {
			*s = entry
			return
		}
		if index := firstDifference(s.key, key); s.below == nil || index < s.below.index {
			*s = slot[V]{key: key, below: fork(batch, index, *s, entry)}
			m.len++
			return
		}
		s.below = s.below.ownedBy(batch)
		n = s.below
	}
}

// ownedBy returns n, which may be nil, as a node that may be changed.
func (n *node[V]) ownedBy(batch *Batch) *node[V] {
	switch {
	case n == nil:
		return &node[V]{batch: batch}
	case batch != nil && n.batch == batch:
		return n
	}
	return &node[V]{slots: slices.Clone(n.slots), batch: batch, index: n.index, symbols: n.symbols}
}

// insert leaves no spare room, which would stay unused for as long as the node lives.
func (n *node[V]) insert(at int, symbol uint32, s slot[V]) {
	n.slots = slices.Concat(n.slots[:at], []slot[V]{s}, n.slots[at:])
	n.symbols |= symbol
}

// fork returns a node with two slots whose keys first differ at index.
func fork[V any](batch *Batch, index int32, a, b slot[V]) *node[V] {
	first := symbolAt(a.key, index)
	second := symbolAt(b.key, index)
	if first > second {
		return fork(batch, index, b, a)
	}
	return &node[V]{slots: []slot[V]{a, b}, batch: batch, index: index, symbols: first | second}
}

// Delete removes key, if it is there.
func (m *Map[V]) Delete(batch *Batch, key string) {
	if _, found := m.Get(key); !found {
		return
	}
	m.len--
	if m.len == 0 {
		m.root = nil
	} else {
		m.root = m.root.without(batch, key)
	}
}

// without returns n less key, which is below it.
func (n *node[V]) without(batch *Batch, key string) *node[V] {
	n = n.ownedBy(batch)
	symbol := symbolAt(key, n.index)
	at, _ := n.place(symbol)
	s := &n.slots[at]
	if s.below == nil {
		n.slots = slices.Delete(n.slots, at, at+1)
		n.symbols &^= symbol
		return n
	}
	s.below = s.below.without(batch, key)
	if len(s.below.slots) == 1 {
		*s = s.below.slots[0]
	}
	return n
}

// Sized is a collection that can be empty.
type Sized interface{ Len() int }

// Edit changes the collection that m has under key. A missing one starts empty, and one that ends empty is removed.
func Edit[V Sized](m *Map[V], batch *Batch, key string, change func(*V)) {
	value := m.At(key)
	change(&value)
	if value.Len() == 0 {
		m.Delete(batch, key)
	} else {
		m.Set(batch, key, value)
	}
}
