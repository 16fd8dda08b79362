package upstream

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// fastTransport speaks HTTP/1.1 to one endpoint on the request's own goroutine. It takes only
// requests that have no body or a small one, and that ask for no upgrade.
type fastTransport struct {
	endpoint *endpoint
	// sentExtraBytes says that the server has at some time sent bytes after a response's end.
	// From then on every idle connection is checked before reuse.
	sentExtraBytes atomic.Bool
	// generation counts the calls of retireConnections. A connection from an earlier one is not reused.
	generation atomic.Uint64

	// mu guards the fields below, and the connections in idle.
	mu sync.Mutex
	// idle is oldest first.
	idle []*fastConn
	// busy counts the calls of getConn that putConn has not yet matched.
	busy int
	// sweeper is nil unless a sweep is scheduled. One is scheduled whenever idle is not empty.
	sweeper *time.Timer
}

// recentUseWindow is how long after its last response a connection may be reused without a check.
const recentUseWindow = 2 * time.Millisecond

// getConn returns an idle connection, or nil if the caller must dial.
// Either way the caller must call putConn afterwards.
//
// No goroutine reads an idle connection, so getConn checks whether the server has closed it or written to it. It
// skips that system call only if other requests are under way, the server has never sent extra bytes, the
// connection was used within recentUseWindow, and the request is safe to resend.
func (t *fastTransport) getConn(x *Exchange, at monotime.Time) *fastConn {
	t.mu.Lock()
	t.busy++
	for len(t.idle) > 0 && !x.attempt.fresh {
		last := len(t.idle) - 1
		c := t.idle[last]
		concurrent := t.busy > 1
		t.idle[last] = nil
		t.idle = t.idle[:last]
		t.mu.Unlock()
		trusted := concurrent && c.cleanEnd && at.Sub(c.idleSince) < recentUseWindow && x.safeToResend() && !t.sentExtraBytes.Load()
		if trusted || c.isIdleAndOpen(modePoll) {
			return c
		}
		c.closeSocket()
		t.mu.Lock()
	}
	t.mu.Unlock()
	return nil
}

// putConn ends a request. It keeps c for reuse if there is room, and closes it if not. c may be nil.
func (t *fastTransport) putConn(c *fastConn) {
	t.mu.Lock()
	t.busy--
	if c != nil && c.generation == t.generation.Load() && len(t.idle) < t.endpoint.maxIdle {
		t.idle = append(t.idle, c)
		c = nil
		if t.sweeper == nil {
			t.sweeper = time.AfterFunc(t.sweepInterval(), t.sweep)
		}
	}
	t.mu.Unlock()
	if c != nil {
		c.closeSocket()
	}
}

func (t *fastTransport) sweepInterval() time.Duration {
	return max(time.Millisecond, min(t.endpoint.idleTimeout/4, time.Second))
}

// sweep closes the connections that have been idle too long, and those that the server has closed.
func (t *fastTransport) sweep() {
	var ended []*fastConn
	t.mu.Lock()
	at := monotime.Now()
	t.idle = slices.DeleteFunc(t.idle, func(c *fastConn) bool {
		idle := at.Sub(c.idleSince)
		end := idle+t.sweepInterval() >= t.endpoint.idleTimeout || (idle >= time.Second && !c.isIdleAndOpen(modePoll))
		if end {
			ended = append(ended, c)
		}
		return end
	})
	if len(t.idle) > 0 {
		t.sweeper.Reset(t.sweepInterval())
	} else {
		t.sweeper = nil
	}
	t.mu.Unlock()
	for _, c := range ended {
		c.closeSocket()
	}
}

func (t *fastTransport) retireConnections() {
	t.mu.Lock()
	t.generation.Add(1)
	idle := t.idle
	t.idle = nil
	t.mu.Unlock()
	for _, c := range idle {
		c.closeSocket()
	}
}
