package fsm

import (
	"context"
	"errors"
	"sync"
)

// errSkipped is the outcome of an entry that a snapshot may have jumped over.
var errSkipped = errors.New("a snapshot replaced the log")

// progress lets other goroutines wait for the machine without stopping it.
type progress struct {
	mu       sync.Mutex
	applied  Position
	advanced chan struct{} // closed and replaced by each publish
	watches  map[uint64]watch
}

type watch struct {
	term    uint64
	outcome chan Outcome
}

func (p *progress) init() {
	p.advanced = make(chan struct{})
	p.watches = map[uint64]watch{}
}

// Position returns how far the machine has come.
func (p *progress) Position() Position {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.applied
}

// Await waits until the entry at index is applied.
func (p *progress) Await(ctx context.Context, index uint64) error {
	for {
		p.mu.Lock()
		applied := p.applied.Index
		advanced := p.advanced
		p.mu.Unlock()
		if applied >= index {
			return nil
		}
		select {
		case <-advanced:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Watch reports what becomes of an entry that is about to be proposed. An
// entry of a later term settles the question if it has not appeared by then:
// it never will, and the outcome is ErrFenced.
func (p *progress) Watch(entry Entry) (outcome <-chan Outcome, stop func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := watch{term: entry.Term, outcome: make(chan Outcome, 1)}
	p.watches[entry.ID] = w
	return w.outcome, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.watches, entry.ID)
	}
}

// publish announces a position and the outcomes on the way to it. The watches
// that it has passed unanswered get the error missed.
func (p *progress) publish(applied Position, outcomes map[uint64]Outcome, missedErr error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.applied = applied
	close(p.advanced)
	p.advanced = make(chan struct{})
	for id, w := range p.watches {
		outcome, found := outcomes[id]
		if !found {
			if w.term >= applied.Term && !errors.Is(missedErr, errSkipped) {
				continue
			}
			outcome.Err = missedErr
		}
		w.outcome <- outcome
		delete(p.watches, id)
	}
}
