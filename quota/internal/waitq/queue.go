// Package waitq orders the requests that wait: for a slot in a Queue, and for tokens in Lines. The ledger uses
// both for the cluster, and an agent for what its node decides alone. Neither is safe for concurrent use.
package waitq

import (
	"container/heap"
	"slices"

	"github.com/authd-proxy/authd/quota"
)

// Queue serves the lowest class first. Within a class its callers take turns, and each caller's entries go
// in order of arrival. With one class and one caller it is first in, first out. The zero Queue is empty.
type Queue[T any] struct {
	// classes is in the order of service, and none is empty.
	classes []*class[T]
	size    int
}

// Entry is one request in a Queue. Its exported fields must not change while it is there.
type Entry[T any] struct {
	Value  T
	Class  uint8
	Caller quota.Key
	// Arrival orders the entries of one caller.
	Arrival int64

	// backlog is nil while the entry is in no queue.
	backlog        *backlog[T]
	earlier, later *Entry[T]
}

// Queued reports whether e is in a queue.
func (e *Entry[T]) Queued() bool { return e.backlog != nil }

type class[T any] struct {
	number   uint8
	byCaller map[quota.Key]*backlog[T]
	// turn is the backlog that is served next, in a ring of all of them.
	turn     *backlog[T]
	byLength longestFirst[T]
}

// backlog is the entries of one caller in one class. It is never empty.
type backlog[T any] struct {
	class          *class[T]
	first, last    *Entry[T]
	size           int
	previous, next *backlog[T]
	// index is the position in class.byLength.
	index int
}

// Len returns the number of entries.
func (q *Queue[T]) Len() int { return q.size }

// Add puts e in the queue. A caller who had no entry gets the last turn.
func (q *Queue[T]) Add(e *Entry[T]) {
	c := q.openClass(e.Class)
	b := c.openBacklog(e.Caller)
	b.insert(e)
	heap.Fix(&c.byLength, b.index)
	q.size++
}

// Remove takes e out of the queue. Its caller keeps the turn.
func (q *Queue[T]) Remove(e *Entry[T]) {
	b := e.backlog
	c := b.class
	b.unlink(e)
	q.size--
	if b.size > 0 {
		heap.Fix(&c.byLength, b.index)
		return
	}
	c.closeBacklog(b, e.Caller)
	if len(c.byCaller) == 0 {
		q.classes = slices.DeleteFunc(q.classes, func(each *class[T]) bool { return each == c })
	}
}

// Next returns the entry to serve, and passes the turn to the following caller. The entry stays in the
// queue until Remove. The queue must not be empty.
func (q *Queue[T]) Next() *Entry[T] {
	c := q.classes[0]
	e := c.turn.first
	c.turn = c.turn.next
	return e
}

// Victim returns the entry to drop from a full queue to which newcomer was just added: the latest of the longest
// backlog in the last class. That is newcomer itself if no backlog has a weaker claim than its own.
func (q *Queue[T]) Victim(newcomer *Entry[T]) *Entry[T] {
	c := q.classes[len(q.classes)-1]
	longest := c.byLength[0]
	if own := newcomer.backlog; own.class == c && own.size == longest.size {
		return newcomer
	}
	return longest.last
}

// Values returns a copy of all the values, by class, then by turn, then by arrival.
func (q *Queue[T]) Values() []T {
	values := make([]T, 0, q.size)
	for _, c := range q.classes {
		b := c.turn
		for range len(c.byCaller) {
			for e := b.first; e != nil; e = e.later {
				values = append(values, e.Value)
			}
			b = b.next
		}
	}
	return values
}

func (q *Queue[T]) openClass(number uint8) *class[T] {
	at, found := slices.BinarySearchFunc(q.classes, number, func(c *class[T], number uint8) int { return int(c.number) - int(number) })
	if !found {
		q.classes = slices.Insert(q.classes, at, &class[T]{number: number, byCaller: map[quota.Key]*backlog[T]{}})
	}
	return q.classes[at]
}

func (c *class[T]) openBacklog(caller quota.Key) *backlog[T] {
	if b := c.byCaller[caller]; b != nil {
		return b
	}
	b := &backlog[T]{class: c}
	if c.turn == nil {
		c.turn = b
		b.previous = b
	}
	b.next = c.turn
	b.previous = c.turn.previous
	b.previous.next = b
	b.next.previous = b
	c.byCaller[caller] = b
	heap.Push(&c.byLength, b)
	return b
}

func (c *class[T]) closeBacklog(b *backlog[T], caller quota.Key) {
	if c.turn == b {
		c.turn = b.next
	}
	b.previous.next = b.next
	b.next.previous = b.previous
	delete(c.byCaller, caller)
	heap.Remove(&c.byLength, b.index)
}

// insert searches from the end, where nearly every entry belongs.
func (b *backlog[T]) insert(e *Entry[T]) {
	e.backlog = b
	e.earlier = b.last
	e.later = nil
	for e.earlier != nil && e.earlier.Arrival > e.Arrival {
		e.later = e.earlier
		e.earlier = e.earlier.earlier
	}
	b.link(e.earlier, e)
	b.link(e, e.later)
	b.size++
}

func (b *backlog[T]) unlink(e *Entry[T]) {
	b.link(e.earlier, e.later)
	b.size--
	e.backlog = nil
	e.earlier = nil
	e.later = nil
}

// link makes two entries neighbours. Nil stands for either end of the backlog.
func (b *backlog[T]) link(earlier, later *Entry[T]) {
	if earlier == nil {
		b.first = later
	} else {
		earlier.later = later
	}
	if later == nil {
		b.last = earlier
	} else {
		later.earlier = earlier
	}
}

// longestFirst implements heap.Interface.
type longestFirst[T any] []*backlog[T]

func (h *longestFirst[T]) Len() int { return len(*h) }

func (h *longestFirst[T]) Less(i, j int) bool { return (*h)[i].size > (*h)[j].size }

func (h *longestFirst[T]) Swap(i, j int) {
	all := *h
	moved := all[i]
	all[i] = all[j]
	all[j] = moved
	all[i].index = i
	all[j].index = j
}

func (h *longestFirst[T]) Push(value any) {
	b, _ := value.(*backlog[T])
	b.index = len(*h)
	*h = append(*h, b)
}

func (h *longestFirst[T]) Pop() any {
	last := len(*h) - 1
	b := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return b
}
