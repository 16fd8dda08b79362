// Package attempts lines up one node's login attempts for each bucket that counts failures.
//
// While a slow check of a credential is in progress, nobody knows whether it will cost a token. So no more
// attempts run at once than the bucket has tokens, and the others wait in order of arrival. That includes
// requests whose credential is known to be right: if they went first, a right guess in a flood of wrong ones
// would be answered before the wrong ones had emptied the bucket.
package attempts

import (
	"container/list"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// maxChecks bounds the slow checks that run or wait for one bucket, so that one address cannot fill the
// node's table of pending password checks.
const maxChecks = 512

// Queues is safe for concurrent use. The zero value is empty.
type Queues struct {
	// checks counts the slow checks in all queues. While it is zero, a request takes no lock.
	checks atomic.Int64

	// mu guards byBucket and every queue.
	mu sync.Mutex
	// byBucket has an entry only while a Turn refers to it.
	byBucket map[bucket]*queue
}

type bucket struct {
	quota uint64
	key   quota.Key
}

func bucketOf(c *quota.Charge) bucket { return bucket{c.Quota.ID, c.Key} }

type queue struct {
	bucket bucket
	// running counts the turns that have begun.
	running int64
	// tokens is what the bucket is believed to hold. One turn may run even if it is zero.
	tokens int64
	// failures counts the tokens that ended turns have taken.
	failures int64
	// checks counts the running and waiting turns that are for a slow check.
	checks int
	// waiting holds a chan bool for each turn that waits. It gets true when the turn begins.
	waiting list.List
}

// Turn is one request's right to make an attempt. The zero value holds nothing.
type Turn struct {
	queues *Queues
	slow   bool
	places []place
}

// place is a running turn in one queue.
type place struct {
	*queue
	// failuresSeen is the queue's failures when the turn began there, or was last told of the bucket.
	failuresSeen int64
}

// Checking reports whether a slow check runs or waits for any of the charges' buckets.
func (qs *Queues) Checking(charges []quota.Charge) bool {
	if qs.checks.Load() == 0 {
		return false
	}
	qs.mu.Lock()
	defer qs.mu.Unlock()
	return slices.ContainsFunc(charges, func(c quota.Charge) bool {
		q := qs.byBucket[bucketOf(&c)]
		return q != nil && q.checks > 0
	})
}

// Wait returns a turn in the queue of each charge, but those of shadow quotas. All callers must list quotas
// in the same order. It reports false at deadline, or if a queue is full or a turn ahead is abandoned.
func (qs *Queues) Wait(charges []quota.Charge, slow bool, deadline time.Time) (Turn, bool) {
	t := Turn{queues: qs, slow: slow}
	for i := range charges {
		if c := &charges[i]; !c.Quota.Shadow && !t.join(bucketOf(c), deadline) {
			t.End(0)
			return Turn{}, false
		}
	}
	return t, true
}

func (t *Turn) join(b bucket, deadline time.Time) bool {
	qs := t.queues
	qs.mu.Lock()
	defer qs.mu.Unlock()
	q := qs.open(b)
	if q.checks >= maxChecks {
		return false
	}
	t.countCheck(q, 1)
	begun := make(chan bool, 1)
	waiter := q.waiting.PushBack(begun)
	q.advance()

	qs.mu.Unlock()
	var ok bool
	select {
	case ok = <-begun:
	case <-time.After(time.Until(deadline)):
	}
	qs.mu.Lock()

	// The turn may have begun just after the deadline.
	if ok || (len(begun) > 0 && <-begun) {
		t.places = append(t.places, place{q, q.failures})
		return true
	}
	q.waiting.Remove(waiter)
	t.countCheck(q, -1)
	return false
}

func (qs *Queues) open(b bucket) *queue {
	q := qs.byBucket[b]
	if q == nil {
		if qs.byBucket == nil {
			qs.byBucket = map[bucket]*queue{}
		}
		q = &queue{bucket: b}
		qs.byBucket[b] = q
	}
	return q
}

func (t *Turn) countCheck(q *queue, change int) {
	if t.slow {
		q.checks += change
		t.queues.checks.Add(int64(change))
	}
}

// advance begins the turns that the bucket has tokens for. So a queue with a waiter always has a running turn.
func (q *queue) advance() {
	for q.waiting.Len() > 0 && q.running < max(q.tokens, 1) {
		q.running++
		q.answerFirst(true)
	}
}

func (q *queue) answerFirst(begun bool) { q.waiting.Remove(q.waiting.Front()).(chan bool) <- begun }

// Learn tells the queues what the limiter has just said of the charges. If it admitted them, as many turns may
// run as it gave in Remaining, and otherwise one.
func (t *Turn) Learn(charges []quota.Charge, admitted bool) {
	t.queues.mu.Lock()
	defer t.queues.mu.Unlock()
	for i := range t.places {
		p := &t.places[i]
		p.tokens = 0
		if admitted {
			c := &charges[slices.IndexFunc(charges, func(c quota.Charge) bool { return bucketOf(&c) == p.bucket })]
			// The answer may be older than the latest failures.
			p.tokens = c.Remaining - (p.failures - p.failuresSeen)
		}
		p.failuresSeen = p.failures
		p.advance()
	}
}

// Abandon turns away the requests that wait behind t. Use it if the limiter gives no answer, or each of them
// would wait for none in its turn.
func (t *Turn) Abandon() {
	t.queues.mu.Lock()
	defer t.queues.mu.Unlock()
	for _, p := range t.places {
		for p.waiting.Len() > 0 {
			p.answerFirst(false)
		}
	}
}

// End ends the turn, which has taken failures tokens from its buckets. It may be called again.
func (t *Turn) End(failures int) {
	if len(t.places) == 0 {
		return
	}
	t.queues.mu.Lock()
	defer t.queues.mu.Unlock()
	for _, p := range t.places {
		p.running--
		p.tokens -= int64(failures)
		p.failures += int64(failures)
		t.countCheck(p.queue, -1)
		p.advance()
		if p.running == 0 {
			delete(t.queues.byBucket, p.bucket)
		}
	}
	t.places = nil
}

// Waiting returns the number of requests that wait for a turn.
func (qs *Queues) Waiting() (count int) {
	qs.mu.Lock()
	defer qs.mu.Unlock()
	for _, q := range qs.byBucket {
		count += q.waiting.Len()
	}
	return count
}
