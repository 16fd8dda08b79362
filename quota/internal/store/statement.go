package store

import (
	"container/heap"
	"slices"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// stepsPerPause is about a millisecond of looking at buckets and comparing keys.
const stepsPerPause = 16 << 10

// statement implements billing.Statement. It shares only frozen memory with the store.
type statement struct {
	rule   *bucket.Rule
	period billing.Period
	closed bool
	now    bucket.Time
	// table has no pages if no bucket can be dated in the period.
	table   table
	buckets int
	// written is the rule of the table. On a follower it may be older than rule.
	written *bucket.Rule
	names   names
	// book is nil for the current period, and for one with no entries.
	book *periodEntries
}

// Statement captures a period of a quota without copying a bucket. Its error wraps billing.ErrPeriod.
func (s *Store) Statement(d *quota.Definition, period string, now bucket.Time) (billing.Statement, error) {
	rule := bucket.NewRule(d)
	p, err := s.findPeriod(rule, period, now)
	if err != nil {
		return nil, err
	}
	st := &statement{rule: rule, period: p, closed: p.Name != bucket.PeriodAt(rule, now).Name, now: now}
	if entries := s.books.Get(d.ID).period(p.Name); st.closed && entries != nil {
		st.book = entries.freeze()
	}
	if a := s.accounts.Get(d.ID); a != nil && (!st.closed || (a.Period == p.Kind && a.earliestDate < bucket.Time(p.End))) {
		st.table = a.table.freeze()
		st.buckets = a.table.len
		st.written = a.Rule
		st.names = a.names.freeze()
	}
	return st, nil
}

func (s *statement) Period() billing.Period { return s.period }

func (s *statement) Closed() bool { return s.closed }

// position is an entry of the table: its page, and its place in that page.
type position uint32

func (s *statement) keyAt(at position) *quota.Key {
	return &s.table.pages[at>>placeBits].at(int(at & placeMask)).key
}

// stateAt returns a bucket as it counts in the period. That is idle if it is of another period.
func (s *statement) stateAt(at position) bucket.State {
	p := &s.table.pages[at>>placeBits]
	place := int(at & placeMask)
	e := p.at(place)
	state := p.chunkOf(place).version.convert(&e.key, e.state, s.table.version)
	if s.closed {
		if state.At < bucket.Time(s.period.Start) || state.At >= bucket.Time(s.period.End) {
			return bucket.State{}
		}
		return bucket.State{Spent: state.Spent}
	}
	shape := s.rule.Shape(e.key)
	if s.written.Revision != s.rule.Revision {
		state = s.written.Shape(e.key).Carry(state, shape, s.now)
	}
	return shape.Advance(state, s.now)
}

func (s *statement) rowAt(at position) billing.Row {
	key := *s.keyAt(at)
	state := s.stateAt(at)
	shape := s.rule.Shape(key)
	row := billing.Row{Key: key, Name: s.names.get(key), Used: bucket.Used(state), Limit: shape.Burst}
	if !s.closed {
		row.Reset = shape.Reset(state, s.now)
		row.BlockedFor = state.BlockedFor(s.now)
	}
	return row
}

// Page looks at every bucket, since the table is in an order that differs from node to node.
func (s *statement) Page(after *quota.Key, limit int, pause func()) billing.Page {
	var page billing.Page
	// One more than the limit shows whether the page is the last.
	first := &firstKeys{statement: s, limit: limit + 1, pause: pause}
	first.positions = make([]position, 0, min(first.limit, s.buckets))
	for i := range s.table.pages {
		for place := range s.table.pages[i].len {
			first.step()
			at := position(i<<placeBits | place)
			state := s.stateAt(at)
			if state.Idle() {
				continue
			}
			page.Keys++
			if state.BlockedUntil != 0 {
				page.Blocked++
			}
			if after == nil || billing.CompareKeys(s.keyAt(at), after) > 0 {
				first.offer(at)
			}
		}
	}
	slices.SortFunc(first.positions, first.compare)
	if s.book != nil {
		page.Keys += s.book.used
	}
	page.More = s.merge(after, first.positions, limit, func(billing.Row) bool { first.step(); return true })
	page.Rows = func(yield func(billing.Row) bool) { s.merge(after, first.positions, limit, yield) }
	return page
}

// merge yields up to limit rows from sorted buckets and from the book, and reports whether there are more.
func (s *statement) merge(after *quota.Key, buckets []position, limit int, yield func(billing.Row) bool) (more bool) {
	stopped := false
	emit := func(row billing.Row) {
		more = limit == 0
		stopped = more || !yield(row)
		limit--
	}
	s.entriesAfter(after, func(e Entry) bool {
		row := billing.Row{Key: e.Key, Name: e.Name, Used: e.Used, Limit: e.Limit}
		for ; !stopped && len(buckets) > 0 && billing.CompareKeys(s.keyAt(buckets[0]), &e.Key) <= 0; buckets = buckets[1:] {
			if open := s.rowAt(buckets[0]); open.Key == e.Key {
				row.Used += open.Used
			} else {
				emit(open)
			}
		}
		if !stopped {
			emit(row)
		}
		return !stopped
	})
	for ; !stopped && len(buckets) > 0; buckets = buckets[1:] {
		emit(s.rowAt(buckets[0]))
	}
	return more
}

// entriesAfter visits the entries that have a count, until visit returns false.
func (s *statement) entriesAfter(after *quota.Key, visit func(Entry) bool) {
	if s.book == nil {
		return
	}
	var pivot Entry
	if after != nil {
		pivot.Key = *after
	}
	s.book.entries.Ascend(pivot, func(e Entry) bool {
		return e.Used <= 0 || (after != nil && e.Key == *after) || visit(e)
	})
}

// Row implements billing.Statement. The index of a frozen table may change, so the key's page is searched.
func (s *statement) Row(key quota.Key) (billing.Row, bool) {
	row := billing.Row{Key: key}
	if s.book != nil {
		e, _ := s.book.entries.Get(Entry{Key: key})
		row = billing.Row{Key: key, Name: e.Name, Used: e.Used, Limit: e.Limit}
	}
	if len(s.table.pages) > 0 {
		i := s.table.pageFor(bucket.Hash(s.table.seed, &key))
		for place := range s.table.pages[i].len {
			if at := position(i<<placeBits | place); *s.keyAt(at) == key && !s.stateAt(at).Idle() {
				open := s.rowAt(at)
				open.Used += row.Used
				return open, true
			}
		}
	}
	return row, row.Used > 0
}

// firstKeys picks the buckets whose keys sort first. Once it is full it is a heap, whose top sorts last.
type firstKeys struct {
	statement *statement
	positions []position
	limit     int
	steps     int
	pause     func()
}

func (f *firstKeys) step() {
	f.steps++
	if f.steps%stepsPerPause == 0 {
		f.pause()
	}
}

func (f *firstKeys) compare(a, b position) int {
	f.step()
	return billing.CompareKeys(f.statement.keyAt(a), f.statement.keyAt(b))
}

func (f *firstKeys) offer(at position) {
	switch {
	case len(f.positions) < f.limit:
		f.positions = append(f.positions, at)
		if len(f.positions) == f.limit {
			heap.Init(f)
		}
	case f.compare(at, f.positions[0]) < 0:
		f.positions[0] = at
		heap.Fix(f, 0)
	}
}

func (f *firstKeys) Len() int           { return len(f.positions) }
func (f *firstKeys) Less(i, j int) bool { return f.compare(f.positions[i], f.positions[j]) > 0 }
func (f *firstKeys) Swap(i, j int)      { f.positions[i], f.positions[j] = f.positions[j], f.positions[i] }
func (f *firstKeys) Push(at any)        { f.positions = append(f.positions, at.(position)) }

func (f *firstKeys) Pop() any {
	last := f.positions[len(f.positions)-1]
	f.positions = f.positions[:len(f.positions)-1]
	return last
}
