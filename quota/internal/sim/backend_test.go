package sim

import (
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
)

// backend is a server with a number of workers, and an unbounded queue before them.
type backend struct {
	w       *world
	workers int
	// work returns how long the next request keeps a worker busy.
	work func() time.Duration
	// sheds makes it answer 503 at once while no worker is free.
	sheds bool
	// stream is how long a response goes on after its head, without a worker.
	stream time.Duration

	busy    int
	waiting []*request
	// worked has a span for each request that a worker took.
	worked []span
	// failed holds the requests that got 503.
	failed map[*request]bool
}

func (w *world) newBackend(workers int, work time.Duration) *backend {
	return &backend{w: w, workers: workers, work: func() time.Duration { return w.between(work*97/100, work*103/100) }, failed: map[*request]bool{}}
}

func (b *backend) accept(r *request) {
	if b.sheds && b.busy >= b.workers {
		b.failed[r] = true
		b.w.after(ms, func() { b.respond(r, adaptive.Overloaded) })
		return
	}
	b.waiting = append(b.waiting, r)
	b.startWork()
}

func (b *backend) startWork() {
	for ; b.busy < b.workers && len(b.waiting) > 0; b.waiting = b.waiting[1:] {
		r := b.waiting[0]
		work := b.work()
		b.busy++
		b.worked = append(b.worked, span{b.w.now, b.w.now + work})
		b.w.after(work, func() {
			b.busy--
			b.respond(r, adaptive.Answered)
			b.startWork()
		})
	}
}

// respond sends the head of a response, of which the proxy takes a sample.
func (b *backend) respond(r *request, outcome adaptive.Outcome) {
	w := b.w
	if r.lost {
		return
	}
	w.on(r.node, 0, func() {
		r.node.agent.Sample(&r.charges[0], adaptive.Sample{Outcome: outcome, Latency: w.now - r.answered}, w.clock(r.node))
	})
	w.on(r.node, b.stream, func() { w.finish(r) })
}

// busyShare returns the part of the present workers' time that was used in a span.
func (b *backend) busyShare(in span) float64 {
	var used time.Duration
	for _, s := range b.worked {
		used += max(0, min(s.to, in.to)-max(s.from, in.from))
	}
	return float64(used) / float64(in.to-in.from) / float64(b.workers)
}
