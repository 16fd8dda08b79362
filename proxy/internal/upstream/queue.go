package upstream

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// waiter is a request in a pool's queue.
type waiter struct {
	hints pickHints
	// granted gets one lease, which has no server if none is left to wait for.
	granted chan assignment
}

// acquire takes a place on a server, waiting its turn if all are full.
func (p *Pool) acquire(ctx context.Context, hints *pickHints, trace *Trace) (assignment, *Failure) {
	if p.single != nil {
		return assignment{server: p.single, destination: p.single.destination, settings: p.pools.defaults}, nil
	}
	at := monotime.Now()
	p.mu.Lock()
	p.dispatch(at)
	s := p.settings.Load()
	sv, wait := p.choose(s, hints, at)
	if !wait {
		assigned := sv.assign(s, at)
		p.mu.Unlock()
		return assigned, assigned.failure()
	}
	if p.queue.Len() >= int(*s.MaxQueue) && (!p.discovering || p.queue.Len() >= maxAwaitingDiscovery) {
		p.mu.Unlock()
		return assignment{}, &Failure{Reason: QueueFull}
	}
	queued := &waiter{hints: *hints, granted: make(chan assignment, 1)}
	element := p.queue.PushBack(queued)
	p.mu.Unlock()

	assigned, failure := queued.wait(ctx, time.Duration(s.QueueTimeout)-trace.Queue)
	trace.Queue += monotime.Now().Sub(at)
	if failure != nil {
		p.mu.Lock()
		p.queue.Remove(element)
		p.mu.Unlock()
		if len(queued.granted) > 0 {
			p.release((<-queued.granted).server)
		}
	}
	return assigned, failure
}

// maxAwaitingDiscovery lets requests wait for the first look-up even where max_queue is 0.
const maxAwaitingDiscovery = 1024

func (queued *waiter) wait(ctx context.Context, timeout time.Duration) (assignment, *Failure) {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	select {
	case assigned := <-queued.granted:
		return assigned, assigned.failure()
	case <-timer.C:
		return assignment{}, &Failure{Reason: QueueTimeout}
	case <-ctx.Done():
		return assignment{}, &Failure{Reason: ClientGone}
	}
}

func (assigned assignment) failure() *Failure {
	if assigned.server == nil {
		return &Failure{Reason: NoServer}
	}
	return nil
}

// assign takes a place on sv, which may be nil.
func (sv *server) assign(s *settings, at monotime.Time) assignment {
	if sv == nil {
		return assignment{}
	}
	sv.active++
	sv.requests++
	if sv.ejectedUntil != 0 && at >= sv.ejectedUntil {
		// One request finds out whether it is back. The rest stay away meanwhile.
		sv.ejectedUntil = at.Add(time.Duration(*s.FailTimeout))
	}
	return assignment{server: sv, destination: sv.destination, settings: s, wasFailing: sv.fails > 0}
}

func (p *Pool) release(sv *server) {
	if p.single != nil || sv == nil {
		return
	}
	p.mu.Lock()
	sv.active--
	if p.queue.Len() > 0 {
		p.dispatch(monotime.Now())
	}
	p.mu.Unlock()
}

// dispatch serves the waiters that can be served, oldest first.
func (p *Pool) dispatch(at monotime.Time) {
	// Once a request with no wishes must wait, so must all others like it.
	plainMustWait := false
	for element := p.queue.Front(); element != nil; {
		current := element
		queued := element.Value.(*waiter)
		element = element.Next()
		plain := queued.hints.cookie == "" && !queued.hints.hashed && len(queued.hints.tried) == 0
		if plain && plainMustWait {
			continue
		}
		s := p.settings.Load()
		if sv, wait := p.choose(s, &queued.hints, at); !wait {
			p.queue.Remove(current)
			queued.granted <- sv.assign(s, at)
		} else if plain {
			plainMustWait = true
		}
	}
}

// markTried adds the leased server to those tried, and reports whether the request may try one more.
func (p *Pool) markTried(assigned assignment, hints *pickHints) bool {
	if p.single != nil {
		return false
	}
	hints.tried = append(hints.tried, assigned.server)
	if len(hints.tried) == int(assigned.settings.MaxAttempts) {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bestRank(hints, monotime.Now()) != rankUnusable
}
