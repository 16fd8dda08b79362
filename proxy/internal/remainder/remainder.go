// Package remainder reads what is left of buckets for rules, which may ask for every request.
//
// Requests for one bucket share the read that is under way, and a node has a bounded number of reads under way.
// Once a read has failed, no request waits: one read at a time goes on in the background until one succeeds.
package remainder

import (
	"context"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/quota"
)

const (
	// DefaultTimeout bounds one read.
	DefaultTimeout = time.Second
	// maxReads bounds the buckets that are being read at once.
	maxReads = 1024
)

// Source asks the leader for one bucket.
type Source interface {
	Remaining(context.Context, *quota.Definition, quota.Key) (remaining int64, inUse bool, err error)
}

// Result is the state of a bucket. It is zero if the bucket could not be read.
type Result struct {
	Known bool
	// InUse is false for a bucket that is full. Remaining is valid only if it is true.
	InUse     bool
	Remaining int64
}

// Reader is one node's reads. It is safe for concurrent use.
type Reader struct {
	// source is nil if the limiter cannot read buckets.
	source     Source
	timeout    time.Duration
	logger     hclog.Logger
	failureLog logdedup.Throttle

	// mu guards the fields below.
	mu    sync.Mutex
	reads map[bucket]*read
	// failing says that the last read to end failed.
	failing bool
}

type bucket struct {
	quota uint64
	key   quota.Key
}

type read struct {
	// result is valid once done is closed.
	result Result
	done   chan struct{}
}

// New returns a Reader. source may be nil, and then no bucket is known.
func New(source Source, timeout time.Duration, logger hclog.Logger) *Reader {
	return &Reader{source: source, timeout: timeout, logger: logger, reads: map[bucket]*read{}}
}

// Read returns the state of a bucket, and spends nothing.
func (r *Reader) Read(ctx context.Context, q *quota.Definition, key quota.Key) Result {
	pending := r.join(q, key)
	if pending == nil {
		return Result{}
	}
	select {
	case <-pending.done:
		return pending.result
	case <-ctx.Done():
		return Result{}
	}
}

// join returns the read to wait for, which it may have started, or nil if the request must not wait.
func (r *Reader) join(q *quota.Definition, key quota.Key) *read {
	r.mu.Lock()
	defer r.mu.Unlock()
	b := bucket{quota: q.ID, key: key}
	pending := r.reads[b]
	hasRoom := len(r.reads) == 0 || (!r.failing && len(r.reads) < maxReads)
	if pending == nil && hasRoom && r.source != nil {
		pending = &read{done: make(chan struct{})}
		r.reads[b] = pending
		go r.ask(q, b, pending)
	}
	if r.failing {
		return nil
	}
	return pending
}

// ask has a context of its own, since the request that started it may leave before the others.
func (r *Reader) ask(q *quota.Definition, b bucket, pending *read) {
	defer close(pending.done)
	ctx, cancel := context.WithTimeout(context.Background(), r.timeout)
	defer cancel()
	remaining, inUse, err := r.source.Remaining(ctx, q, b.key)
	if err == nil {
		pending.result = Result{Known: true, InUse: inUse, Remaining: remaining}
	} else if r.failureLog.Allow() {
		r.logger.Warn("cannot read a quota, so rules see it as unspent", "quota", q.Name, "error", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.reads, b)
	r.failing = err != nil
}
