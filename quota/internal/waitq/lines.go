package waitq

import (
	"container/list"
	"slices"

	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
)

// MaxLine bounds the requests that wait for the tokens of one bucket.
const MaxLine = 10_000

// Lines holds the requests that have paid a bucket into debt, and wait for it to refill. Each bucket has a
// line, in order of payment. The first in a line is due once the bucket owes no more than those behind it
// have paid. So a refund, a reset or a higher rate moves everyone forward. The zero Lines is empty.
type Lines[T any] struct {
	lines detmap.Map[bucket.Ref, *line]
}

// Debtor is one request, which may stand in several lines.
type Debtor[T any] struct {
	Value  T
	places []place
}

type line struct {
	ref bucket.Ref
	// debtors holds *Debtor values.
	debtors list.List
	// paid is the sum of their costs.
	paid int64
}

type place struct {
	line    *line
	element *list.Element
	cost    int64
}

// InLine reports whether d still waits for any bucket.
func (d *Debtor[T]) InLine() bool { return len(d.places) > 0 }

// Empty reports whether nobody waits.
func (ls *Lines[T]) Empty() bool { return ls.lines.Len() == 0 }

// Len returns the number that wait for one bucket.
func (ls *Lines[T]) Len(ref bucket.Ref) int {
	if l := ls.lines.Get(ref); l != nil {
		return l.debtors.Len()
	}
	return 0
}

// Join puts d at the end of the line of a bucket to which it pays cost.
func (ls *Lines[T]) Join(d *Debtor[T], ref bucket.Ref, cost int64) {
	l := ls.lines.Get(ref)
	if l == nil {
		l = &line{ref: ref}
		ls.lines.Put(ref, l)
	}
	l.paid += cost
	d.places = append(d.places, place{l, l.debtors.PushBack(d), cost})
}

// Leave takes d out of all its lines.
func (ls *Lines[T]) Leave(d *Debtor[T]) {
	for _, p := range d.places {
		ls.vacate(p)
	}
	d.places = nil
}

func (ls *Lines[T]) vacate(p place) {
	p.line.debtors.Remove(p.element)
	p.line.paid -= p.cost
	if p.line.debtors.Len() == 0 {
		ls.lines.Delete(p.line.ref)
	}
}

// Serve takes those that are due off each line, and returns the ones that now stand in none. remaining
// returns a bucket's whole tokens, which are negative in debt.
func (ls *Lines[T]) Serve(remaining func(bucket.Ref) int64) (due []T) {
	for ref, l := range ls.lines.All() {
		tokens := remaining(ref)
		for l.debtors.Len() > 0 {
			d, _ := l.debtors.Front().Value.(*Debtor[T])
			at := slices.IndexFunc(d.places, func(p place) bool { return p.line == l })
			// A charge of no cost needs one token too.
			if tokens < max(d.places[at].cost, 1)-l.paid {
				break
			}
			ls.vacate(d.places[at])
			d.places = slices.Delete(d.places, at, at+1)
			if !d.InLine() {
				due = append(due, d.Value)
			}
		}
	}
	return due
}
