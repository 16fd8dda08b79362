// Package detmap is a map whose order depends only on what was done to it, so
// that a simulation repeats from its seed, and which gives its memory back.
package detmap

import (
	"iter"
	"slices"
)

// Map is ready to use at its zero value.
type Map[K comparable, V any] struct {
	// indexes gives the position of each key in entries.
	indexes map[K]int
	entries []entry[K, V]
}

type entry[K comparable, V any] struct {
	key   K
	value V
}

// minShrinkCapacity is the capacity up to which a Map is never shrunk.
const minShrinkCapacity = 256

// Len returns the number of entries.
func (m *Map[K, V]) Len() int { return len(m.entries) }

// At returns the value in place i. Delete moves the last value into the place it frees.
func (m *Map[K, V]) At(i int) V { return m.entries[i].value }

// Get returns key's value, or the zero value.
func (m *Map[K, V]) Get(key K) (value V) {
	if i, found := m.indexes[key]; found {
		return m.entries[i].value
	}
	return value
}

// Has reports whether key is there.
func (m *Map[K, V]) Has(key K) bool {
	_, found := m.indexes[key]
	return found
}

// Put adds or replaces key's value.
func (m *Map[K, V]) Put(key K, value V) {
	if i, found := m.indexes[key]; found {
		m.entries[i].value = value
		return
	}
	if m.indexes == nil {
		m.indexes = map[K]int{}
	}
	m.indexes[key] = len(m.entries)
	m.entries = append(m.entries, entry[K, V]{key, value})
}

// Delete removes key, if it is there.
func (m *Map[K, V]) Delete(key K) {
	i, found := m.indexes[key]
	if !found {
		return
	}
	last := len(m.entries) - 1
	m.entries[i] = m.entries[last]
	m.indexes[m.entries[i].key] = i
	m.entries[last] = entry[K, V]{}
	m.entries = m.entries[:last]
	delete(m.indexes, key)
	if cap(m.entries) > minShrinkCapacity && last < cap(m.entries)/8 {
		m.shrink()
	}
}

func (m *Map[K, V]) shrink() {
	m.entries = slices.Clone(m.entries)
	m.indexes = make(map[K]int, len(m.entries))
	for i, e := range m.entries {
		m.indexes[e.key] = i
	}
}

// All visits every entry. The loop may delete the entry that it is given.
func (m *Map[K, V]) All() iter.Seq2[K, V] {
	return func(yield func(K, V) bool) {
		for i := len(m.entries) - 1; i >= 0; i = min(i, len(m.entries)) - 1 {
			if !yield(m.entries[i].key, m.entries[i].value) {
				return
			}
		}
	}
}
