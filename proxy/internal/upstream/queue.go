package upstream

import (
	"context"
	"time"
)

// waiter is a request in a pool's queue.
type waiter struct {
	wish wish
	// granted gets one lease, which has no server if none is left to wait for.
	granted chan lease
}

// acquire takes a place on a server, waiting its turn if all are full.
func (p *Pool) acquire(ctx context.Context, w *wish, trace *Trace) (lease, *Failure) {
	if p.only != nil {
		return lease{server: p.only, destination: p.only.destination, settings: p.pools.defaults}, nil
	}
	at := now()
	p.mu.Lock()
	p.dispatch(at)
	s := p.settings.Load()
	sv, wait := p.choose(s, w, at)
	if !wait {
		l := sv.lease(s, at)
		p.mu.Unlock()
		return l, l.failure()
	}
	if p.queue.Len() >= int(*s.MaxQueue) && (!p.discovering || p.queue.Len() >= maxAwaitingDiscovery) {
		p.mu.Unlock()
		return lease{}, &Failure{Reason: QueueFull}
	}
	queued := &waiter{wish: *w, granted: make(chan lease, 1)}
	place := p.queue.PushBack(queued)
	p.mu.Unlock()

	l, failure := queued.wait(ctx, time.Duration(s.QueueTimeout)-trace.Queue)
	trace.Queue += now().since(at)
	if failure != nil {
		p.mu.Lock()
		p.queue.Remove(place)
		p.mu.Unlock()
		if len(queued.granted) > 0 {
			p.release((<-queued.granted).server)
		}
	}
	return l, failure
}

// maxAwaitingDiscovery lets requests wait for the first look-up even where max_queue is 0.
const maxAwaitingDiscovery = 1024

func (w *waiter) wait(ctx context.Context, patience time.Duration) (lease, *Failure) {
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case l := <-w.granted:
		return l, l.failure()
	case <-timeout.C:
		return lease{}, &Failure{Reason: QueueTimeout}
	case <-ctx.Done():
		return lease{}, &Failure{Reason: ClientGone}
	}
}

func (l lease) failure() *Failure {
	if l.server == nil {
		return &Failure{Reason: NoServer}
	}
	return nil
}

// lease takes a place on sv, which may be nil.
func (sv *server) lease(s *settings, at instant) lease {
	if sv == nil {
		return lease{}
	}
	sv.active++
	sv.requests++
	if sv.benchedUntil != 0 && at >= sv.benchedUntil {
		// One request finds out whether it is back. The rest stay away meanwhile.
		sv.benchedUntil = at.add(time.Duration(*s.FailTimeout))
	}
	return lease{server: sv, destination: sv.destination, settings: s, suspect: sv.fails > 0}
}

func (p *Pool) release(sv *server) {
	if p.only != nil || sv == nil {
		return
	}
	p.mu.Lock()
	sv.active--
	if p.queue.Len() > 0 {
		p.dispatch(now())
	}
	p.mu.Unlock()
}

// dispatch serves the waiters that can be served, oldest first.
func (p *Pool) dispatch(at instant) {
	// Once a request with no wishes must wait, so must all others like it.
	plainMustWait := false
	for place := p.queue.Front(); place != nil; {
		current := place
		queued := place.Value.(*waiter)
		place = place.Next()
		plain := queued.wish.cookie == "" && !queued.wish.hashed && len(queued.wish.tried) == 0
		if plain && plainMustWait {
			continue
		}
		s := p.settings.Load()
		if sv, wait := p.choose(s, &queued.wish, at); !wait {
			p.queue.Remove(current)
			queued.granted <- sv.lease(s, at)
		} else if plain {
			plainMustWait = true
		}
	}
}

// another adds the leased server to those tried, and reports whether the request may try one more.
func (p *Pool) another(l lease, w *wish) bool {
	if p.only != nil {
		return false
	}
	w.tried = append(w.tried, l.server)
	if len(w.tried) == int(l.settings.MaxAttempts) {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.bestRank(w, now()) != rankUnusable
}
