package top

import (
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// These are in seconds.
const (
	recentCell  = 1
	recentSlice = recentCell * cellsPerSlice
	recentSpan  = 5 * 60
	oldCell     = 30
	oldSlice    = oldCell * cellsPerSlice
	oldSpan     = 60 * 60
)

// maxBackdating bounds how long before its end a request is counted. Without it, a long request would already be
// outside the window when it ended.
const maxBackdating = 10 * time.Second

// slice holds the counts of one stretch of time.
type slice struct {
	// start is its first second, in Unix time. It is 0 if the slice has never been used.
	start  int64
	tables [len(dimensions)]table
	// requests counts all requests, also those of keys that the tables have dropped.
	requests uint64
}

func (s *slice) reset(start int64) {
	s.start = start
	s.requests = 0
	for i := range s.tables {
		s.tables[i].reset()
	}
}

// Tracker counts one node's requests. It is a traffic.Observer.
type Tracker struct {
	// epoch is when the tracker was made. Later times are measured from it on the monotonic clock, so that setting
	// the system's clock loses no counts.
	epoch time.Time
	// querying lets one query run at a time, which bounds the memory of their copies.
	querying chan struct{}

	mu sync.Mutex
	// recent and old are rings. A window begins and ends within a slice, so each has one more than its span needs.
	// recent has a further one, for a node whose clock is slightly ahead of the asking node's.
	recent [recentSpan/recentSlice + 2]slice
	old    [oldSpan/oldSlice + 1]slice
}

// New returns a Tracker that has counted nothing.
func New() *Tracker { return &Tracker{epoch: time.Now(), querying: make(chan struct{}, 1)} }

// second returns the Unix time that lies this long after the epoch.
func (t *Tracker) second(elapsed time.Duration) int64 {
	return (t.epoch.UnixNano() + int64(max(elapsed, 0))) / int64(time.Second)
}

// Observe implements traffic.Observer. It counts the request in the second of its arrival, as a rate limit does.
func (t *Tracker) Observe(r *traffic.Record) {
	second := t.second(r.Start.Sub(t.epoch) + max(0, r.Total-maxBackdating))
	counts := Counts{Requests: 1, Weight: 1, Bytes: uint64(r.BytesIn + r.BytesOut)}
	if wasRefused(r) {
		counts.Refused = 1
	}
	keys := keysOf(r)
	var hashes [len(keys)]uint32
	for i := range keys {
		hashes[i] = hashOf(keys[i])
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.recentAt(second)
	if s == nil {
		return
	}
	s.requests++
	for i := range keys {
		e := s.tables[i].at(&keys[i], hashes[i])
		e.add(counts)
		e.peaks[second-s.start]++
	}
}

// recentAt returns the recent slice that holds second, or nil if that is too long ago. t.mu must be held.
func (t *Tracker) recentAt(second int64) *slice {
	start := roundDown(second, recentSlice)
	s := &t.recent[start/recentSlice%int64(len(t.recent))]
	if s.start > start {
		return nil
	}
	if s.start < start {
		t.retire(s)
		s.reset(start)
	}
	return s
}

// retire adds a recent slice to its old one. t.mu must be held.
func (t *Tracker) retire(recent *slice) {
	start := roundDown(recent.start, oldSlice)
	old := &t.old[start/oldSlice%int64(len(t.old))]
	if recent.requests == 0 || old.start > start {
		return
	}
	if old.start < start {
		old.reset(start)
	}
	old.requests += recent.requests
	for i := range old.tables {
		old.tables[i].absorb(&recent.tables[i], (recent.start-start)/oldCell)
	}
}

func roundDown(second, step int64) int64 { return second - second%step }

// tableCopy is one table of a slice, for reading without the lock.
type tableCopy struct {
	table
	start, cellLength int64
	requests          uint64
}

// copyTables returns one dimension's table of each slice that starts at since or later. It takes the lock only once,
// so that a slice which is retired meanwhile is neither missed nor counted twice.
func (t *Tracker) copyTables(dimension int, since int64, window time.Duration) []tableCopy {
	size := int(min(window/time.Second, recentSpan))/recentSlice + 2
	if window > recentSpan*time.Second {
		size += len(t.old)
	}
	copies := make([]tableCopy, 0, size)
	copyRing := func(ring []slice, cellLength int64) {
		for i := range ring {
			if s := &ring[i]; s.start >= since {
				copies = append(copies, tableCopy{table: s.tables[dimension], start: s.start, cellLength: cellLength, requests: s.requests})
			}
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	copyRing(t.recent[:], recentCell)
	copyRing(t.old[:], oldCell)
	return copies
}
