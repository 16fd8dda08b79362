package upstream

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// waiter is a request in a pool's queue.
type waiter struct {
	hints pickHints
	// granted receives at most one assignment, so sending never blocks. Its server
	// is nil if no usable server is left to wait for.
	granted chan assignment
}

// acquire assigns the request to a server. If the servers are full, it waits in the queue.
func (p *Pool) acquire(x *Exchange, hints *pickHints) (assignment, *Failure) {
	if p.single != nil {
		return assignment{server: p.single, destination: p.single.destination, settings: p.pools.defaults}, nil
	}
	at := monotime.Now()
	p.mu.Lock()
	p.dispatch(at)
	s := p.settings.Load()
	assigned, wait := p.tryAssign(s, hints, at)
	if !wait {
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

	ctx, cancel := x.untilEnded()
	defer cancel(nil)
	assigned, failure := queued.wait(ctx, time.Duration(s.QueueTimeout)-x.Trace.Queue)
	x.Trace.Queue += monotime.Now().Sub(at)
	if failure != nil {
		p.mu.Lock()
		p.queue.Remove(element)
		p.mu.Unlock()
		// dispatch may have assigned a server just as the wait ended.
		if len(queued.granted) > 0 {
			unused := <-queued.granted
			p.endTrial(unused)
			p.release(unused.server)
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
	if assigned.retryAfter > 0 {
		return &Failure{CircuitOpen, retryLater{errAllEjected, assigned.retryAfter}}
	}
	if assigned.server == nil {
		return &Failure{Reason: NoServer}
	}
	return nil
}

// assign counts one more active request on sv, which may be nil. The pool's mutex must be held.
func (sv *server) assign(s *settings, hints *pickHints) assignment {
	if sv == nil {
		return assignment{}
	}
	sv.active++
	sv.requests++
	return assignment{server: sv, destination: sv.destination, settings: s, wasFailing: sv.fails > 0, moved: hints.stick.remember(sv)}
}

// extendEjection keeps other requests away while one tests a server whose ejection has run out. sv may be nil.
// The pool's mutex must be held.
func (sv *server) extendEjection(s *settings, at monotime.Time) {
	if sv != nil && sv.ejectedUntil != 0 && at >= sv.ejectedUntil {
		sv.ejectedUntil = at.Add(time.Duration(*s.FailTimeout))
	}
}

// release ends an assignment to sv, and gives the room to a waiting request.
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

// dispatch assigns servers to the waiters that can have one, oldest first. p.mu must be held.
func (p *Pool) dispatch(at monotime.Time) {
	// Requests with no hints all have the same choice of servers. Once one of them must wait, skip the others.
	plainMustWait := false
	for element := p.queue.Front(); element != nil; {
		current := element
		queued := element.Value.(*waiter)
		element = element.Next()
		plain := queued.hints.cookie == "" && queued.hints.stick.table == nil && !queued.hints.hashed && len(queued.hints.tried) == 0
		if plain && plainMustWait {
			continue
		}
		s := p.settings.Load()
		assigned, wait := p.tryAssign(s, &queued.hints, at)
		if !wait {
			p.queue.Remove(current)
			queued.granted <- assigned
		} else if plain {
			plainMustWait = true
		}
	}
}

// markTried adds the assigned server to those tried, and reports whether the request may try another.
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
