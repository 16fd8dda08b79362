package upstream

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// fastTransport speaks HTTP/1.1 to one endpoint on the request's own goroutine. It
// takes requests whose body is at hand, and which ask for no upgrade.
type fastTransport struct {
	endpoint *endpoint
	// sentExtraBytes says that the server has once sent more than it announced.
	sentExtraBytes atomic.Bool

	mu sync.Mutex
	// idle is oldest first.
	idle []*fastConn
	// busy counts the requests under way.
	busy int
	// sweeper is set while a sweep is due.
	sweeper *time.Timer
}

// recentUseWindow is how long a connection to a busy server is trusted to have stayed quiet.
const recentUseWindow = 2 * time.Millisecond

// getConn counts a request as under way, and returns an idle connection for it, or nil.
//
// Nothing reads an idle connection, so take looks whether the server has closed
// it or written to it. That costs a system call, which is saved only where the
// server is busy, has never misbehaved and used the connection a moment ago, and
// the request could be sent again.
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

// putConn ends a request, and keeps its connection unless that is nil.
func (t *fastTransport) putConn(c *fastConn) {
	t.mu.Lock()
	t.busy--
	if c != nil && len(t.idle) < t.endpoint.maxIdle {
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

func (t *fastTransport) closeIdle() {
	t.mu.Lock()
	idle := t.idle
	t.idle = nil
	t.mu.Unlock()
	for _, c := range idle {
		c.closeSocket()
	}
}
