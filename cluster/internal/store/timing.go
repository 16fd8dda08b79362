package store

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// slowestByte is the time that a write may take for each byte, on top of its
// syncs, before any of it counts as slowness. That is 10 MB a second.
const slowestByte = 100 * time.Nanosecond

// Timing tells how long Raft's writes take. It is safe for concurrent use.
type Timing struct {
	// before runs at the start of each write. Tests slow the disk with it.
	before func()

	mu sync.Mutex // guards the fields below
	// pending holds, for each write under way, when it began to count as slow.
	pending []time.Time
	// last holds the durations of the last two writes.
	last [2]time.Duration
}

// TimeWrites makes the store time its writes, and skip those that would store
// the same term again. Call it before Logs and Stable are given to Raft. before
// may be nil.
func (s *Store) TimeWrites(before func()) *Timing {
	timing := &Timing{before: before}
	s.Logs = timedLogs{s.Logs, timing}
	s.Stable = &timedVotes{StableStore: s.Stable, timing: timing}
	return timing
}

// Stalled returns how long the oldest write under way has taken so far.
func (t *Timing) Stalled() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.pending) == 0 {
		return 0
	}
	return max(0, time.Since(t.pending[0]))
}

// Sustained returns the shorter of the last two writes, so one slow write does
// not show in it.
func (t *Timing) Sustained() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	return min(t.last[0], t.last[1])
}

func (t *Timing) measure(size int, write func() error) error {
	from := time.Now().Add(time.Duration(size) * slowestByte)
	t.mu.Lock()
	t.pending = append(t.pending, from)
	t.mu.Unlock()
	defer t.finish(from)
	if t.before != nil {
		t.before()
	}
	return write()
}

func (t *Timing) finish(from time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	at := slices.Index(t.pending, from)
	t.pending = slices.Delete(t.pending, at, at+1)
	t.last = [2]time.Duration{t.last[1], max(0, time.Since(from))}
}

type timedLogs struct {
	raft.LogStore
	timing *Timing
}

func (l timedLogs) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l timedLogs) StoreLogs(entries []*raft.Log) error {
	size := 0
	for _, entry := range entries {
		size += len(entry.Data)
	}
	return l.timing.measure(size, func() error { return l.LogStore.StoreLogs(entries) })
}

// IsMonotonic implements raft.MonotonicLogStore as the wrapped store does.
func (l timedLogs) IsMonotonic() bool {
	store, ok := l.LogStore.(raft.MonotonicLogStore)
	return ok && store.IsMonotonic()
}

type timedVotes struct {
	raft.StableStore
	timing *Timing
	// term is the last term that this process stored, or zero.
	term atomic.Uint64
}

func (v *timedVotes) Set(key, value []byte) error {
	return v.timing.measure(len(value), func() error { return v.StableStore.Set(key, value) })
}

// SetUint64 skips a term that is stored already. Raft stores it again when a
// candidate hears from a leader, who meanwhile waits for the answer.
func (v *timedVotes) SetUint64(key []byte, value uint64) error {
	isTerm := string(key) == termKey
	if isTerm && value != 0 && value == v.term.Load() {
		return nil
	}
	err := v.timing.measure(0, func() error { return v.StableStore.SetUint64(key, value) })
	if isTerm && err == nil {
		v.term.Store(value)
	}
	return err
}
