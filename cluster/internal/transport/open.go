package transport

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// opening is connections to a voter that are opened before they are needed.
type opening struct {
	// done is closed when every attempt has ended.
	done   chan struct{}
	failed atomic.Bool
}

// open leaves a connection to a voter in each lane's pool. It sends a pre-vote for
// term zero, which changes nothing. A lane that fails dials again when it is used.
func (t *Transport) open(id raft.ServerID, address raft.ServerAddress, header raft.RPCHeader, lanes ...*raft.NetworkTransport) *opening {
	o := &opening{done: make(chan struct{})}
	var attempts sync.WaitGroup
	for _, lane := range lanes {
		attempts.Go(func() {
			if lane.RequestPreVote(id, dialTarget(id, address), &raft.RequestPreVoteRequest{RPCHeader: header}, new(raft.RequestPreVoteResponse)) != nil {
				o.failed.Store(true)
			}
		})
	}
	go func() {
		attempts.Wait()
		close(o.done)
	}()
	return o
}

// hasFailed reports whether every attempt has ended, and one of them in failure.
func (o *opening) hasFailed() bool {
	select {
	case <-o.done:
		return o.failed.Load()
	default:
		return false
	}
}

func (o *opening) wait(timeout time.Duration) {
	select {
	case <-o.done:
	case <-time.After(timeout):
	}
}
