// Package accesslog writes a line for each proxied request. Requests never
// wait for it: what its destination cannot take in time is dropped and counted.
package accesslog

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/observe/logline"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/settings"
)

const (
	// maxQueuedBytes bounds the queue. The batch that is being written may be as large again.
	maxQueuedBytes = 4 << 20
	// drainTimeout bounds the wait for the last lines when a destination is closed.
	drainTimeout = 2 * time.Second
	// batchInterval is the pause between writes, so that a busy node writes few, large batches.
	batchInterval = 5 * time.Millisecond
)

// Log is a traffic.Observer. It does nothing until it is given settings.
type Log struct {
	logger hclog.Logger
	// current is nil while the log is off.
	current atomic.Pointer[output]
	// closing waits for the outputs that were replaced and are still draining.
	closing sync.WaitGroup
	dropped atomic.Uint64
	lossLog logdedup.Throttle
}

// New returns a Log that reports lost lines to logger.
func New(logger hclog.Logger) *Log { return &Log{logger: logger} }

// Prepare reopens the destination, and returns a function that switches to it. Nil settings turn the log off.
// commit and Close must not run concurrently.
func (l *Log) Prepare(s *settings.AccessLog) (commit func(), err error) {
	if s == nil {
		return func() { l.replace(nil) }, nil
	}
	o := &output{log: l, skipStatuses: s.SkipStatuses, wake: make(chan struct{}, 1), done: make(chan struct{})}
	o.format, err = s.Format()
	if err == nil {
		o.sink, err = openSink(s)
	}
	if err != nil {
		return nil, fmt.Errorf("access_log: %w", err)
	}
	return func() {
		var ctx context.Context
		ctx, o.cancel = context.WithCancel(context.Background())
		go o.run(ctx)
		l.replace(o)
	}, nil
}

func (l *Log) replace(next *output) {
	if old := l.current.Swap(next); old != nil {
		l.closing.Go(old.close)
	}
}

// Close writes the queued lines, waiting at most drainTimeout.
func (l *Log) Close() {
	l.replace(nil)
	l.closing.Wait()
}

// Dropped counts the lines that were lost.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

var lineBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Observe implements traffic.Observer.
func (l *Log) Observe(r *traffic.Record) {
	// add fails only if a reload has just replaced the output. Try again with the new one.
	for o := l.current.Load(); o != nil && !slices.Contains(o.skipStatuses, uint16(r.Status)); o = l.current.Load() {
		line := lineBuffers.Get().(*[]byte)
		*line = o.format.Append((*line)[:0], r)
		taken := o.add(*line)
		lineBuffers.Put(line)
		if taken {
			return
		}
	}
}

// warn logs at most once in ten seconds, and never on the caller's goroutine, since the node's log may be stuck too.
func (l *Log) warn(cause string) {
	if l.lossLog.Allow() {
		go l.logger.Warn("access log lines dropped", "cause", cause, "lost", l.dropped.Load())
	}
}

// output is an open destination and its queue. Each reload makes a new one.
type output struct {
	log          *Log
	format       *logline.Format
	skipStatuses []uint16
	sink         sink
	wake         chan struct{}
	done         chan struct{}
	// cancel interrupts a write that is still blocked after drainTimeout.
	cancel context.CancelFunc

	// mu guards queued and closed. It is never held during a write.
	mu sync.Mutex
	// queued holds whole lines, at most maxQueuedBytes.
	queued []byte
	closed bool
}

// add queues a line, or drops and counts it if the queue is full. It returns false, having done neither, if
// the output is closed.
func (o *output) add(line []byte) bool {
	o.mu.Lock()
	closed := o.closed
	first := len(o.queued) == 0
	full := len(o.queued)+len(line) > maxQueuedBytes
	if !closed && !full {
		o.queued = append(o.queued, line...)
	}
	o.mu.Unlock()
	switch {
	case closed:
	case full:
		o.log.dropped.Add(1)
		o.log.warn("the destination is too slow")
	case first:
		o.signal()
	}
	return !closed
}

func (o *output) signal() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *output) run(ctx context.Context) {
	defer close(o.done)
	defer o.sink.close()
	var batch []byte
	for closed := false; !closed; time.Sleep(batchInterval) {
		<-o.wake
		o.mu.Lock()
		batch, o.queued = o.queued, batch[:0] // the two buffers swap roles
		closed = o.closed
		o.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		if lost, err := o.sink.write(ctx, batch); err != nil {
			o.log.dropped.Add(uint64(lost))
			o.log.warn(err.Error())
		}
	}
}

func (o *output) close() {
	defer o.cancel()
	o.mu.Lock()
	o.closed = true
	o.mu.Unlock()
	o.signal()
	select {
	case <-o.done:
	case <-time.After(drainTimeout):
	}
}
