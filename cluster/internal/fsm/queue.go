package fsm

import (
	"context"
	"io"
	"slices"
	"sync"

	"github.com/hashicorp/raft"
)

const (
	// maxQueuedBytes bounds the entries that wait. Beyond it Raft waits for the machine, as it would with no Queue.
	maxQueuedBytes = 128 << 20
	longQueueBytes = 64 << 10
)

// Queue implements raft.BatchingFSM over a Machine, so that a write never holds up checkpoints.
//
// A large write takes seconds to apply. Raft answers no later entry until then, and soon stops
// appending too. So a write, and whatever follows it, is applied on another goroutine, and Raft
// gets a Promise at once. Every node still applies every entry in the order of the log:
//
//	log       ... checkpoint | write | checkpoint  checkpoint  checkpoint | checkpoint ...
//	applied       by Raft    | by the queue, once the write is done       | by Raft again
//
// The leader need not wait for its checkpoints to be applied, only for them to be committed,
// because their changes went into its ledger when they were decided. Until the write is applied
// it goes on deciding by the earlier quotas, which is right, since the write is not acknowledged yet.
type Queue struct {
	machine *Machine

	mu sync.Mutex
	// jobs holds what is not done yet, oldest first. While there are any, one goroutine is doing the first.
	jobs []job
	// size is the sum of the jobs' sizes.
	size int
	// shrunk is signalled when a job is done.
	shrunk sync.Cond
}

type job struct {
	size int
	run  func()
}

// NewQueue returns the state machine to give to Raft.
func NewQueue(machine *Machine) *Queue {
	q := &Queue{machine: machine}
	q.shrunk.L = &q.mu
	return q
}

// Promise is the response to an entry that is committed, and may not be applied yet.
type Promise struct {
	// applied is closed once outcome is set. It is nil if outcome was set from the start.
	applied chan struct{}
	outcome Outcome
}

// Await returns the entry's outcome. If ctx ends first, the outcome has its error, and the entry still takes effect.
func (p *Promise) Await(ctx context.Context) Outcome {
	if p.applied == nil {
		return p.outcome
	}
	select {
	case <-p.applied:
		return p.outcome
	case <-ctx.Done():
		return Outcome{Err: ctx.Err()}
	}
}

// Apply implements raft.FSM.
func (q *Queue) Apply(log *raft.Log) any { return q.ApplyBatch([]*raft.Log{log})[0] }

// ApplyBatch implements raft.BatchingFSM. Each response is a *Promise.
func (q *Queue) ApplyBatch(logs []*raft.Log) []any {
	// A restore replaces the leader's ledger too, so no checkpoint may be answered ahead of one.
	if hasEntry(logs, RestoreCommit) {
		q.Drain()
	} else if hasEntry(logs, Policy) || hasEntry(logs, PolicyCommit) || !q.isEmpty() {
		return q.applyLater(logs)
	}
	responses := q.machine.ApplyBatch(logs)
	for i, outcome := range responses {
		responses[i] = &Promise{outcome: outcome.(Outcome)}
	}
	return responses
}

func (q *Queue) applyLater(logs []*raft.Log) []any {
	// The responses are Raft's to change once they are returned.
	promises := make([]*Promise, len(logs))
	responses := make([]any, len(logs))
	applied := make(chan struct{})
	size := 0
	for i, log := range logs {
		promises[i] = &Promise{applied: applied}
		responses[i] = promises[i]
		if takesEffectAs(log, Checkpoint) {
			responses[i] = &Promise{outcome: Outcome{Index: log.Index}}
		}
		size += len(log.Data) + entryOverhead
	}
	q.add(job{size, func() {
		defer close(applied)
		for i, outcome := range q.machine.ApplyBatch(logs) {
			promises[i].outcome = outcome.(Outcome)
		}
	}})
	return responses
}

func hasEntry(logs []*raft.Log, kind Kind) bool {
	return slices.ContainsFunc(logs, func(log *raft.Log) bool { return takesEffectAs(log, kind) })
}

// takesEffectAs reports whether log is an entry of this kind that will not be fenced.
func takesEffectAs(log *raft.Log, kind Kind) bool {
	entry, err := decodeEntry(log.Data)
	return log.Type == raft.LogCommand && err == nil && entry.Kind == kind && entry.Term == log.Term
}

func (q *Queue) isEmpty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.jobs) == 0
}

func (q *Queue) add(j job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.size > maxQueuedBytes {
		q.shrunk.Wait()
	}
	q.jobs = append(q.jobs, j)
	q.size += j.size
	if len(q.jobs) == 1 {
		go q.work(j)
	}
}

// work does the first job, and then the others until none is left.
func (q *Queue) work(j job) {
	for more := true; more; j, more = q.finishFirst() {
		j.run()
	}
}

// finishFirst removes the first job, and returns the next if there is one.
func (q *Queue) finishFirst() (next job, found bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer q.shrunk.Broadcast()
	q.size -= q.jobs[0].size
	q.jobs[0] = job{}
	q.jobs = q.jobs[1:]
	if len(q.jobs) == 0 {
		return job{}, false
	}
	return q.jobs[0], true
}

// Drain waits until the machine has applied all that Raft has delivered.
func (q *Queue) Drain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.jobs) > 0 {
		q.shrunk.Wait()
	}
}

// Restore implements raft.FSM.
func (q *Queue) Restore(snapshot io.ReadCloser) error {
	q.Drain()
	return q.machine.Restore(snapshot)
}

// Snapshot implements raft.FSM. Raft takes the snapshot to hold every entry that it has delivered,
// so it waits for them, and checkpoints wait too. Ask for none while IsLong.
func (q *Queue) Snapshot() (raft.FSMSnapshot, error) {
	q.Drain()
	return q.machine.Snapshot()
}

// IsLong reports whether Drain may take more than a few milliseconds.
func (q *Queue) IsLong() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.size > longQueueBytes
}
