package wire

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// MaxRows bounds the keys in a Report.
const MaxRows = 10_000

// NamedOnly is the N of a Usage for which no keys but the items' need be looked at. The counts in its Report
// may then be too high. The first release takes it for MaxRows.
const NamedOnly = -1

// Row describes a bucket that is up to date.
func Row(ref bucket.Ref, shape *bucket.Shape, s bucket.State, now bucket.Time) Item {
	return Item{Ref: ref, Amount: shape.Burst, Remaining: shape.Remaining(s), Reset: shape.Reset(s, now), BlockedFor: s.BlockedFor(now)}
}

// Ranking picks the rows of a Report from any number of keys, in bounded memory.
type Ranking struct {
	usage   *Message
	maxRows int
	// rows holds at most maxRows. Once it is full it is a heap, whose first row is the one that sorts last.
	rows             []Item
	tracked, blocked int64
}

// Covers reports whether a Usage or Reset message is about key.
func (m *Message) Covers(key quota.Key) bool {
	return m.Flags.Has(All) || slices.ContainsFunc(m.Items, func(item Item) bool { return item.Key == key })
}

// NewRanking returns the Ranking that answers a Usage message.
func NewRanking(usage *Message) *Ranking {
	if usage.Flags.Has(All) && usage.N > 0 {
		return &Ranking{usage: usage, maxRows: int(min(usage.N, MaxRows))}
	}
	return &Ranking{usage: usage, maxRows: MaxRows}
}

// MaxRows returns the most rows that the Report can have.
func (r *Ranking) MaxRows() int { return r.maxRows }

// Offer counts row, and lists it if it was asked for and is busy enough. It reports whether it did.
func (r *Ranking) Offer(row Item) bool {
	r.tracked++
	if row.BlockedFor > 0 {
		r.blocked++
	}
	switch {
	case !r.usage.Covers(row.Key):
		return false
	case len(r.rows) < r.maxRows:
		r.rows = append(r.rows, row)
		for i := len(r.rows) / 2; len(r.rows) == r.maxRows && i >= 0; i-- {
			r.siftDown(i)
		}
	case compareRows(&row, &r.rows[0]) < 0:
		r.rows[0] = row
		r.siftDown(0)
	default:
		return false
	}
	return true
}

func (r *Ranking) siftDown(at int) {
	for child := 2*at + 1; child < len(r.rows); child = 2*at + 1 {
		if child+1 < len(r.rows) && compareRows(&r.rows[child+1], &r.rows[child]) > 0 {
			child++
		}
		if compareRows(&r.rows[child], &r.rows[at]) <= 0 {
			return
		}
		r.rows[at], r.rows[child] = r.rows[child], r.rows[at]
		at = child
	}
}

// Report returns the totals and the list: the blocked first, then the busiest. Offer nothing after it.
func (r *Ranking) Report(id uint64) Message {
	slices.SortFunc(r.rows, func(a, b Item) int { return compareRows(&a, &b) })
	return Message{Kind: Report, ID: id, N: r.tracked, Blocked: r.blocked, Items: r.rows}
}

// compareRows orders blocked keys first, then by the most spent, then by key.
func compareRows(a, b *Item) int {
	if order := cmp.Compare(min(b.BlockedFor, 1), min(a.BlockedFor, 1)); order != 0 {
		return order
	}
	if order := cmp.Compare(b.Amount-b.Remaining, a.Amount-a.Remaining); order != 0 {
		return order
	}
	return bytes.Compare(a.Key[:], b.Key[:])
}
