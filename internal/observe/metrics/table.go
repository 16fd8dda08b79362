package metrics

import (
	"maps"
	"sync"
	"sync/atomic"
)

// overflowName stands for the names that came after a table was full. No object can have it.
const overflowName = "*"

// table holds a T for each of a bounded number of names. Finding one takes no
// lock, at the price of a copy of the index whenever a name is first seen.
type table[T any] struct {
	capacity int
	// index points to a map that is never modified; a change stores a copy.
	index atomic.Pointer[map[string]*T]
	// writeMu serialises the changes of index. Readers do not take it.
	writeMu sync.Mutex
}

func newTable[T any](capacity int) *table[T] {
	t := &table[T]{capacity: capacity}
	t.index.Store(&map[string]*T{})
	return t
}

// all returns the current index, which the caller must not modify.
func (t *table[T]) all() map[string]*T { return *t.index.Load() }

// at returns the T of name, creating it if need be. In a full table, new names share the T of overflowName.
func (t *table[T]) at(name string) *T {
	if value := t.find(name); value != nil {
		return value
	}
	t.writeMu.Lock()
	defer t.writeMu.Unlock()
	if value := t.find(name); value != nil {
		return value
	}
	index := maps.Clone(t.all())
	value := new(T)
	if len(index) >= t.capacity {
		name = overflowName
	}
	index[name] = value
	t.index.Store(&index)
	return value
}

func (t *table[T]) find(name string) *T {
	index := t.all()
	if value := index[name]; value != nil || len(index) < t.capacity {
		return value
	}
	return index[overflowName]
}

// retain drops the names that no longer exist, to make room for others.
func (t *table[T]) retain(exists func(string) bool) map[string]*T {
	t.writeMu.Lock()
	defer t.writeMu.Unlock()
	index := maps.Clone(t.all())
	maps.DeleteFunc(index, func(name string, _ *T) bool { return name != "" && name != overflowName && !exists(name) })
	t.index.Store(&index)
	return index
}
