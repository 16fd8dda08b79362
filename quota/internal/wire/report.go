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

// Row describes a bucket that is up to date.
func Row(ref bucket.Ref, shape *bucket.Shape, s bucket.State, now bucket.Time) Item {
	return Item{Ref: ref, Amount: shape.Burst, Remaining: shape.Remaining(s), Reset: shape.Reset(s, now), BlockedFor: s.BlockedFor(now)}
}

// Ranking picks the rows of a Report from any number of keys, in bounded memory.
type Ranking struct {
	usage   *Message
	maxRows int
	// rows holds at most twice maxRows, and is sorted only by trim.
	rows []Item
	// cutOff is the last row that survived a trim, or nil. A row that sorts after it cannot be in the
	// Report.
	cutOff           *Item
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

// Offer counts row, and lists it if it was asked for and is busy enough.
func (r *Ranking) Offer(row Item) {
	r.tracked++
	if row.BlockedFor > 0 {
		r.blocked++
	}
	if !r.usage.Covers(row.Key) || (r.cutOff != nil && compareRows(row, *r.cutOff) > 0) {
		return
	}
	r.rows = append(r.rows, row)
	if len(r.rows) > 2*r.maxRows {
		r.trim()
		r.cutOff = new(r.rows[r.maxRows-1])
	}
}

func (r *Ranking) trim() {
	slices.SortFunc(r.rows, compareRows)
	r.rows = r.rows[:min(len(r.rows), r.maxRows)]
}

// Report returns the totals and the list: the blocked first, then the busiest.
func (r *Ranking) Report(id uint64) Message {
	r.trim()
	return Message{Kind: Report, ID: id, N: r.tracked, Blocked: r.blocked, Items: r.rows}
}

// compareRows orders blocked keys first, then by the most spent, then by key.
func compareRows(a, b Item) int {
	order := cmp.Or(cmp.Compare(min(b.BlockedFor, 1), min(a.BlockedFor, 1)), cmp.Compare(b.Amount-b.Remaining, a.Amount-a.Remaining))
	if order != 0 {
		return order
	}
	return bytes.Compare(a.Key[:], b.Key[:])
}
