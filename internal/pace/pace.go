// Package pace keeps the Go scheduler's queue short when a node has more work
// than CPU.
//
// The scheduler has no priorities. With a thousand requests ready to run, a
// goroutine of Raft waits behind all of them at each step, and on a fraction of a
// core that takes longer than an election timeout. So work for clients calls
// Wait first, which lets only one round of it go at a time:
//
//	let a round go -> wait until the network has been polled -> let the next go
//
// The runtime polls the network when it has nothing left to run, or after 10 ms,
// and Raft's messages are noticed by the same poll. So they wait behind about one
// round, and the rest of the work waits here, in order of arrival. Nothing is
// held while a request runs, so a slow client or backend delays nobody, and with
// CPU to spare a round ends at once.
//
// There is one queue for the process, as there is one scheduler.
package pace

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
)

// Cost is an estimate of the CPU time that some work takes.
type Cost int64

const (
	// Request is the cost of serving one request.
	Request Cost = 1
	// Handshake is the cost of one TLS handshake.
	Handshake Cost = 16

	// roundPerThread is about a millisecond of work.
	roundPerThread Cost = 16
)

var (
	// left is the Cost that may still go in this round without waiting.
	left atomic.Int64
	// queue is unbuffered, so its blocked senders are the work that waits.
	queue = make(chan Cost)
	start sync.Once
)

// Wait returns when it is the turn of some work. That takes at most as long as
// the node needs to start the work that came before.
func Wait(cost Cost) {
	if left.Add(-int64(cost)) < 0 {
		start.Do(func() { go runRounds() })
		queue <- cost
	}
}

func runRounds() {
	awaitPoll := newPollWaiter()
	for range queue {
		awaitComputations()
		awaitPoll()
		left.Store(int64(release(roundPerThread * Cost(runtime.GOMAXPROCS(0)))))
	}
}

// release lets waiting work go until it has cost round, and returns what is left of that.
func release(round Cost) Cost {
	for round > 0 {
		select {
		case cost := <-queue:
			round -= cost
		default:
			return round
		}
	}
	return 0
}

// newPollWaiter returns a function that blocks until the runtime next polls the
// network. It writes a byte to a pipe, and waits to be told of it. Without a pipe
// it only yields, which lets the work that is ready go first.
func newPollWaiter() func() {
	reader, writer, err := os.Pipe()
	if err != nil {
		return runtime.Gosched
	}
	raw, err := reader.SyscallConn()
	if err != nil {
		return runtime.Gosched
	}
	token := make([]byte, 1)
	var called, written bool
	// RawConn.Read calls step at once, and again after the poller has found the byte.
	step := func(uintptr) (done bool) {
		if called {
			return true
		}
		called = true
		_, err := writer.Write(token)
		written = err == nil
		return !written
	}
	return func() {
		called = false
		written = false
		if raw.Read(step) != nil || !written {
			runtime.Gosched()
		}
		if written {
			_, _ = reader.Read(token) // a byte that is left only ends a later wait early
		}
	}
}
