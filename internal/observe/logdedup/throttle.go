package logdedup

import (
	"hash/crc32"
	"sync"
	"time"
)

const (
	throttleWindow = 10 * time.Second
	// LinesPerSubject is how many lines a SubjectThrottle allows for one subject in ten seconds.
	LinesPerSubject = 10
)

// Throttle allows one line in ten seconds. The zero value is ready, and safe for concurrent use.
type Throttle struct {
	// mu guards the fields below.
	mu sync.Mutex
	// since is when the current window began.
	since time.Time
	// logged counts the lines allowed in the current window.
	logged int
	// skipped counts the lines refused since the last one that was allowed, across windows.
	skipped int
}

// Allow reports whether to log a line now.
func (t *Throttle) Allow() bool {
	_, ok := t.allow(1, time.Now())
	return ok
}

func (t *Throttle) allow(maxLines int, now time.Time) (skipped int, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.since) >= throttleWindow {
		t.since = now
		t.logged = 0
	}
	if t.logged == maxLines {
		t.skipped++
		return 0, false
	}
	skipped = t.skipped
	t.skipped = 0
	t.logged++
	return skipped, true
}

// SubjectThrottle allows LinesPerSubject lines in ten seconds for each subject, such as
// a route, so that a noisy subject neither floods the log nor hides the others.
// Its size is fixed because clients may choose the subjects: those with the same hash
// share one allowance. The zero value is ready, and safe for concurrent use.
type SubjectThrottle struct{ slots [64]Throttle }

// Allow reports whether to log a line about subject, and how many were skipped since the last one.
func (t *SubjectThrottle) Allow(subject string, now time.Time) (skipped int, ok bool) {
	slot := crc32.ChecksumIEEE([]byte(subject)) % uint32(len(t.slots))
	return t.slots[slot].allow(LinesPerSubject, now)
}
