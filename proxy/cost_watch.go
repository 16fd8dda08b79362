package proxy

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// defaultCostWaitTimeout is how long after a client has left authd still waits for the backend to report the cost.
const defaultCostWaitTimeout = 5 * time.Second

// costWatch keeps the backend's request alive for a while after the client has left. Otherwise a client
// could take a whole streamed answer, and leave just before the trailer that says what it cost.
type costWatch struct {
	// reported says that the response's head had the cost and announced no trailer to replace it, or began a tunnel.
	reported atomic.Bool
	// late is nil for a request that is quick, and whose client stays. Only the request's goroutine sets it.
	late *lateCost
}

// lateCost is the part of a costWatch that other goroutines may use after the request has ended.
type lateCost struct {
	// ctx is the backend request's. It does not end with the client's.
	ctx     context.Context
	cancel  context.CancelFunc
	unwatch func() bool

	// mu guards the fields below. So once stop has returned, nothing reads the forwarder, which may be reused.
	mu sync.Mutex
	// forwarder is nil once the watch has stopped.
	forwarder *forwarder
	// timer is nil until the client has left, or a rule has replaced the response.
	timer *time.Timer
	left  bool
}

func (f *forwarder) awaitsCost() bool {
	return f.expectsCost && len(f.estimates) > 0 && !f.cost.reported.Load()
}

// outlastsClient reports whether the backend's request is being kept for a client that has left.
func (f *forwarder) outlastsClient() bool {
	return f.cost.late != nil && f.Request.Context().Err() != nil
}

// noteCostInHead settles a cost in the response's head, once the response rules have run. A rule may set
// the cost. If one has only hidden it from the client, what the backend reported still counts.
func (f *forwarder) noteCostInHead(header http.Header, reported []string) {
	if f.route.CostHeader == "" {
		return
	}
	response := &f.backend.Response
	values := f.costIn(header)
	if len(values) == 0 {
		values = reported
	}
	settled := f.settleCost(values)
	_, announced := response.Trailer[string(f.route.CostHeader)]
	f.cost.reported.Store((settled && !announced) || response.Tunnel != nil)
}

// watchForCost returns the watch, whose context outlasts the client's by up to defaultCostWaitTimeout.
func (f *forwarder) watchForCost() *lateCost {
	if f.cost.late == nil {
		client := f.Request.Context()
		w := &lateCost{forwarder: f}
		w.ctx, w.cancel = context.WithCancel(context.WithoutCancel(client))
		w.unwatch = context.AfterFunc(client, w.clientLeft)
		f.cost.late = w
	}
	return f.cost.late
}

// clientLeft frees the request's slots, and starts the time that the backend has left.
func (w *lateCost) clientLeft() {
	w.mu.Lock()
	defer w.mu.Unlock()
	f := w.forwarder
	if f == nil || w.left {
		return
	}
	w.left = true
	if !f.awaitsCost() || f.proxy.stopping.Err() != nil {
		w.cancel()
		return
	}
	f.releaseSlots()
	w.startTimer()
}

// startTimer starts the time that the backend has left, unless it is running. The caller holds mu.
func (w *lateCost) startTimer() {
	if w.timer == nil {
		w.timer = time.AfterFunc(cmp.Or(w.forwarder.proxy.config.costWaitTimeout, defaultCostWaitTimeout), w.cancel)
	}
}

// stop may be called on a nil watch. Call it once the backend's exchange is closed.
func (w *lateCost) stop() {
	if w == nil {
		return
	}
	w.unwatch()
	w.cancel()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.forwarder = nil
	if w.timer != nil {
		w.timer.Stop()
	}
}

// readOnForCost discards the rest of a response that its client no longer takes, and settles the cost in its
// trailer.
func (f *forwarder) readOnForCost() {
	if !f.awaitsCost() || (f.Ending != traffic.ClientGone && f.Ending != traffic.ClientTimeout) {
		return
	}
	w := f.watchForCost()
	w.clientLeft()
	f.settleCostInTrailer(w)
}

// readReplacedForCost does the same for a response that a rule has replaced. The client is still there, so the
// request keeps its slots.
func (f *forwarder) readReplacedForCost() {
	if !f.awaitsCost() {
		return
	}
	w := f.watchForCost()
	w.mu.Lock()
	w.startTimer()
	w.mu.Unlock()
	f.settleCostInTrailer(w)
}

// settleCostInTrailer discards the response's body, until it ends or w's time is up.
func (f *forwarder) settleCostInTrailer(w *lateCost) {
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	var err error
	for err == nil && w.ctx.Err() == nil {
		_, err = f.backend.Read(buffer[:])
	}
	if err == io.EOF { //nolint:errorlint // a failure may wrap io.EOF, and is no clean end
		f.settleCost(f.costIn(f.backend.Response.Trailer))
	}
}
