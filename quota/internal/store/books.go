package store

import (
	"slices"

	"github.com/tidwall/btree"

	"github.com/authd-proxy/authd/internal/billing"
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
)

// A quota's book is what outlasts its buckets: an entry for each key in each period that is kept.
//
// When a period ends, its counts are still in the buckets, dated in that period. The leader closes each
// bucket, which moves its count into the book, and a checkpoint carries both changes together. So at every
// instant and on every node, what a key used in a period is its entry plus its bucket, if that is dated in
// the period. No other code may drop a bucket that is yet to be closed.

// bookState is the books of all quotas.
type bookState struct {
	// KeepsPeriods is false while checkpoints cannot carry books. The count of an ended period is then dropped.
	KeepsPeriods bool
	books        detmap.Map[uint64, *book]
	// bookCursor is the place in books that ExpireBooks last looked at.
	bookCursor int
	// unwritten holds every entry whose Unwritten is set, and perhaps some that were dropped.
	unwritten detmap.Map[EntryRef, struct{}]
}

type book struct {
	quota   uint64
	periods []*periodEntries
	// entries counts those of all periods.
	entries int
	// droppedUntil is the latest end of a period that was dropped. It tells such a period from an unused one.
	droppedUntil bucket.Time
	// deletedAt is when this process found that the quota no longer exists, or zero.
	deletedAt bucket.Time
}

type periodEntries struct {
	billing.Period
	entries *btree.BTreeG[Entry]
	// used counts the entries whose Used is above zero.
	used int
}

// Entry is one key in one period of a book.
type Entry struct {
	Key quota.Key
	// Used is the count that closing the bucket has moved here. Name and Limit are the bucket's at that time.
	Name        string
	Used, Limit int64
	// Alerted is the highest fraction of its limit for which the key has had an alert.
	Alerted float64
	// Unwritten is zero if all those alerts are known to be in an audit log. Otherwise those from this fraction up may not be.
	Unwritten float64
}

// EntryRef names an Entry.
type EntryRef struct {
	bucket.Ref
	Period billing.Period
}

func entryLess(a, b Entry) bool { return billing.CompareKeys(&a.Key, &b.Key) < 0 }

// period returns nil if the book has no such period. b may be nil.
func (b *book) period(name string) *periodEntries {
	if b == nil {
		return nil
	}
	// The latest periods are the ones in use.
	for _, p := range slices.Backward(b.periods) {
		if p.Name == name {
			return p
		}
	}
	return nil
}

func (b *book) put(period billing.Period, e Entry) {
	empty := e.Used <= 0 && e.Alerted == 0
	p := b.period(period.Name)
	if p == nil && empty {
		return
	}
	if p == nil {
		p = &periodEntries{Period: period, entries: btree.NewBTreeGOptions(entryLess, btree.Options{NoLocks: true})}
		b.periods = append(b.periods, p)
	}
	b.entries -= p.entries.Len()
	var old Entry
	if empty {
		old, _ = p.entries.Delete(e)
	} else {
		old, _ = p.entries.Set(e)
	}
	b.entries += p.entries.Len()
	if old.Used > 0 {
		p.used--
	}
	if e.Used > 0 {
		p.used++
	}
}

// freeze returns a copy that shares its memory with p until either is changed.
func (p *periodEntries) freeze() *periodEntries {
	return &periodEntries{Period: p.Period, entries: p.entries.Copy(), used: p.used}
}

func (b *book) freeze() *book {
	frozen := &book{quota: b.quota, entries: b.entries, droppedUntil: b.droppedUntil}
	for _, p := range b.periods {
		frozen.periods = append(frozen.periods, p.freeze())
	}
	return frozen
}

func (s *Store) openBook(id uint64) *book {
	b := s.books.Get(id)
	if b == nil {
		b = &book{quota: id}
		s.books.Put(id, b)
	}
	return b
}

// Entry returns an entry, which has only its Key if the book lacks it.
func (s *Store) Entry(ref EntryRef) Entry {
	if p := s.books.Get(ref.Quota).period(ref.Period.Name); p != nil {
		if e, found := p.entries.Get(Entry{Key: ref.Key}); found {
			return e
		}
	}
	return Entry{Key: ref.Key}
}

// PutEntry records an entry. One with no count and no alert is the same as none.
func (s *Store) PutEntry(ref EntryRef, e Entry) {
	s.openBook(ref.Quota).put(ref.Period, e)
	// A checkpoint names the period once for many entries, so ref may lack its key.
	ref.Key = e.Key
	if e.Unwritten > 0 {
		s.unwritten.Put(ref, struct{}{})
	} else {
		s.unwritten.Delete(ref)
	}
}

// UnwrittenAlerts returns the entries whose Unwritten is set.
func (s *Store) UnwrittenAlerts() (refs []EntryRef) {
	for ref := range s.unwritten.All() {
		if s.Entry(ref).Unwritten > 0 {
			refs = append(refs, ref)
		} else {
			s.unwritten.Delete(ref)
		}
	}
	return refs
}

// DroppedPeriod is a period that keep_periods no longer covers.
type DroppedPeriod struct {
	Quota uint64
	Name  string
	// Until is the book's droppedUntil, or earlier.
	Until bucket.Time
}

func (s *Store) dropPeriod(dropped DroppedPeriod) {
	b := s.openBook(dropped.Quota)
	if p := b.period(dropped.Name); p != nil {
		b.entries -= p.entries.Len()
	}
	b.periods = slices.DeleteFunc(b.periods, func(p *periodEntries) bool { return p.Name == dropped.Name })
	b.droppedUntil = max(b.droppedUntil, dropped.Until)
}

// ExpireBooks looks at the next book. It drops that of a quota that was deleted too long ago for a rollback.
// On the leader it also drops the periods that are no longer kept, and returns them for a checkpoint.
func (s *Store) ExpireBooks(quotas *quota.Set, leading bool, now bucket.Time) []DroppedPeriod {
	if s.books.Len() == 0 {
		return nil
	}
	s.bookCursor = (s.bookCursor + 1) % s.books.Len()
	b := s.books.At(s.bookCursor)
	d := quotas.ByID(b.quota)
	switch {
	case d != nil:
		b.deletedAt = 0
	case b.deletedAt == 0:
		b.deletedAt = now
	case now.Sub(b.deletedAt) > keepDeletedFor:
		s.books.Delete(b.quota)
	}
	if d == nil || !leading {
		return nil
	}
	return s.dropUnkeptPeriods(b, d, now)
}

func (s *Store) dropUnkeptPeriods(b *book, d *quota.Definition, now bucket.Time) (dropped []DroppedPeriod) {
	for _, p := range b.periods {
		if !bucket.Kept(d, p.Period, now) {
			each := DroppedPeriod{Quota: b.quota, Name: p.Name}
			if p.Kind != quota.Total {
				each.Until = bucket.Time(p.End)
			}
			dropped = append(dropped, each)
		}
	}
	for _, each := range dropped {
		s.dropPeriod(each)
	}
	return dropped
}
