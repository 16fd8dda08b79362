// Package audittest has sinks for tests: an HTTP collector of each format, and a receiver on each kind of socket.
package audittest

import (
	"strings"
	"sync"
)

// Mode is how a sink behaves.
type Mode int

const (
	// Up accepts entries.
	Up Mode = iota
	// Down does not listen.
	Down
	// Refusing listens, and turns everything away in the manner of its protocol.
	Refusing
	// Stalled listens, and reads nothing until the mode changes.
	Stalled
)

// state is what every sink has.
type state struct {
	mu       sync.Mutex
	changed  sync.Cond
	mode     Mode
	text     strings.Builder
	refusals int
}

func (s *state) setMode(mode Mode) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.mode = mode
	s.changed.Broadcast()
}

// awaitTurn waits out a stall, and reports whether to accept.
func (s *state) awaitTurn() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.mode == Stalled {
		s.changed.Wait()
	}
	return s.mode == Up
}

func (s *state) is(mode Mode) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.mode == mode
}

func (s *state) store(line string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.text.WriteString(strings.TrimSuffix(line, "\n") + "\n")
}

func (s *state) countRefusal() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals++
}

// String returns the stored lines, in the order of their arrival.
func (s *state) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// Refusals counts the requests or connections that were turned away.
func (s *state) Refusals() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refusals
}
