package persistent

import "slices"

// List is a slice that is copied once by each Batch that changes it, so it suits the few values
// that share a key in a Map. Its zero value is empty, and assigning it makes a copy.
type List[T any] struct {
	items []T
	batch *Batch
}

// Len returns the number of items.
func (l List[T]) Len() int { return len(l.items) }

// Items returns the items, which the caller must not change.
func (l List[T]) Items() []T { return l.items }

// Insert adds item to a list that is sorted by compare, after those that equal it.
func (l *List[T]) Insert(batch *Batch, item T, compare func(a, b T) int) {
	at, _ := slices.BinarySearchFunc(l.items, item, func(a, b T) int {
		if compare(a, b) > 0 {
			return 1
		}
		return -1
	})
	if batch == nil || l.batch != batch {
		// With no spare room, Insert makes a new slice.
		l.items = slices.Clip(l.items)
		l.batch = batch
	}
	l.items = slices.Insert(l.items, at, item)
}

// Remove removes the first item for which is returns true, if there is one.
func (l *List[T]) Remove(batch *Batch, is func(T) bool) {
	at := slices.IndexFunc(l.items, is)
	if at < 0 {
		return
	}
	if batch == nil || l.batch != batch {
		l.items = slices.Clone(l.items)
		l.batch = batch
	}
	l.items = slices.Delete(l.items, at, at+1)
}
