package persistent

import (
	"iter"
	"strings"
)

// All yields every entry, in order. The loop must not change m with the Batch that last did.
func (m Map[V]) All() iter.Seq2[string, V] { return m.WithPrefix("") }

// WithPrefix yields the entries whose keys start with prefix, in order.
func (m Map[V]) WithPrefix(prefix string) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		s := slot[V]{below: m.root}
		for s.below != nil && int(s.below.index) < 2*len(prefix) {
			at, found := s.below.place(symbolAt(prefix, s.below.index))
			if !found {
				return
			}
			s = s.below.slots[at]
		}
		if m.root != nil && strings.HasPrefix(s.key, prefix) {
			s.walk(yield)
		}
	}
}

// walk reports whether yield wants more.
func (s *slot[V]) walk(yield func(string, V) bool) bool {
	if s.below == nil {
		return yield(s.key, s.value)
	}
	for i := range s.below.slots {
		if !s.below.slots[i].walk(yield) {
			return false
		}
	}
	return true
}

// Prefixes goes through the entries whose keys are prefixes of a text, shortest first. It allocates nothing.
type Prefixes[V any] struct {
	next *node[V]
	text string
	// ended says that the key that ends at next has been considered.
	ended bool
}

// PrefixesOf returns the entries whose keys text starts with.
func (m Map[V]) PrefixesOf(text string) Prefixes[V] { return Prefixes[V]{next: m.root, text: text} }

// Next returns the value of the next entry, if there is one.
func (p *Prefixes[V]) Next() (value V, found bool) {
	for n := p.next; n != nil; n = p.next {
		if !p.ended && n.symbols&endOfKey != 0 {
			p.ended = true
			if s := &n.slots[0]; strings.HasPrefix(p.text, s.key) {
				return s.value, true
			}
			// All longer keys start with this one.
			break
		}
		symbol := symbolAt(p.text, n.index)
		at, found := n.place(symbol)
		if !found || symbol == endOfKey {
			break
		}
		s := &n.slots[at]
		p.next = s.below
		p.ended = false
		if s.below == nil && strings.HasPrefix(p.text, s.key) {
			return s.value, true
		}
	}
	p.next = nil
	return value, false
}

// Pick returns the value of the entry that a random number chooses. m must not be empty.
// The entries are about equally likely if their keys are hashes.
func (m Map[V]) Pick(random uint64) V {
	for n := m.root; ; {
		count := uint64(len(n.slots))
		s := &n.slots[random%count]
		if s.below == nil {
			return s.value
		}
		random /= count
		n = s.below
	}
}

// Diff yields the two values of each key whose value differs, in the order of the keys. The
// zero value stands for a missing one. It skips what the maps share, so for two versions
// of one map it takes time in proportion to the changes between them.
func Diff[V comparable](before, after Map[V]) iter.Seq2[V, V] {
	return func(yield func(V, V) bool) {
		if before.root == after.root {
			return
		}
		a := cursorAt(before.root)
		b := cursorAt(after.root)
		for len(a) > 0 || len(b) > 0 {
			if descend(&a, &b) {
				continue
			}
			var old, next V
			switch x, y := a.top(), b.top(); {
			case y == nil || (x != nil && x.key < y.key):
				old = a.pop().value
			case x == nil || y.key < x.key:
				next = b.pop().value
			default:
				old = a.pop().value
				next = b.pop().value
			}
			if old != next && !yield(old, next) {
				return
			}
		}
	}
}

// descend skips or opens a node that is next for either cursor. It returns false if neither is at a node.
func descend[V any](a, b *cursor[V]) bool {
	switch x, y := a.node(), b.node(); {
	case x == nil && y == nil:
		return false
	case x == y:
		a.pop()
		b.pop()
	case y == nil || (x != nil && x.index <= y.index):
		a.open()
	default:
		b.open()
	}
	return true
}

// cursor is a stack of the slots that are left to visit in each node on the way down. No element is empty.
type cursor[V any] [][]slot[V]

func cursorAt[V any](root *node[V]) cursor[V] {
	if root == nil {
		return nil
	}
	const usualDepth = 12
	return append(make(cursor[V], 0, usualDepth), root.slots)
}

// top returns the next slot, or nil.
func (c cursor[V]) top() *slot[V] {
	if len(c) == 0 {
		return nil
	}
	return &c[len(c)-1][0]
}

// node returns the node that the next slot leads to, or nil.
func (c cursor[V]) node() *node[V] {
	if s := c.top(); s != nil {
		return s.below
	}
	return nil
}

func (c *cursor[V]) pop() *slot[V] {
	s := c.top()
	last := len(*c) - 1
	(*c)[last] = (*c)[last][1:]
	if len((*c)[last]) == 0 {
		*c = (*c)[:last]
	}
	return s
}

func (c *cursor[V]) open() {
	below := c.pop().below
	*c = append(*c, below.slots)
}
