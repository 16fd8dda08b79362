package fsm

import (
	"context"
	"errors"
	"sync"
)

// errSkipped is the outcome of an entry that was being watched when a snapshot
// was restored. The snapshot may or may not include the entry.
var errSkipped = errors.New("a snapshot replaced the log")

// progress lets other goroutines wait for the machine without stopping it.
type progress struct {
	mu sync.Mutex // guards the fields below
	// applied is the last position published. The view already reflects it.
	applied Position
	// advanced is closed and replaced by each publish, to wake Await.
	advanced chan struct{}
	// watches holds, by entry ID, the watches that have no outcome yet.
	watches map[uint64]watch
}

type watch struct {
	// term is the term that the entry was made for.
	term uint64
	// outcome has room for the one value that it gets, so publish never blocks.
	outcome chan Outcome
}

func (p *progress) init() {
	p.advanced = make(chan struct{})
	p.watches = map[uint64]watch{}
}

// Position returns how far the machine has applied the log.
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

// Watch delivers the outcome of an entry that is about to be proposed. If an
// entry of a later term is applied first, the watched one can no longer take
// effect, and the outcome is ErrFenced.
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

// publish records a new position, wakes Await, and gives each watch its entry's
// outcome. A watch with none in outcomes gets missedErr if its term is over or
// if missedErr is errSkipped. Otherwise it goes on waiting.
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
