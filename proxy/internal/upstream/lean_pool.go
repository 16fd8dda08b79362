package upstream

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// leanLeg speaks HTTP/1.1 to one endpoint on the request's own goroutine. It
// takes requests whose body is at hand, and which ask for no upgrade.
type leanLeg struct {
	endpoint *endpoint
	// sloppy says that the server has once sent more than it announced.
	sloppy atomic.Bool

	mu sync.Mutex
	// idle is oldest first.
	idle []*leanConn
	// busy counts the requests under way.
	busy int
	// sweeper is set while a sweep is due.
	sweeper *time.Timer
}

// justUsed is how long a connection to a busy server is trusted to have stayed quiet.
const justUsed = 2 * time.Millisecond

// take counts a request as under way, and returns an idle connection for it, or nil.
//
// Nothing reads an idle connection, so take looks whether the server has closed
// it or written to it. That costs a system call, which is saved only where the
// server is busy, has never misbehaved and used the connection a moment ago, and
// the request could be sent again.
func (l *leanLeg) take(x *Exchange, at instant) *leanConn {
	l.mu.Lock()
	l.busy++
	for len(l.idle) > 0 && !x.attempt.fresh {
		last := len(l.idle) - 1
		c := l.idle[last]
		crowded := l.busy > 1
		l.idle[last] = nil
		l.idle = l.idle[:last]
		l.mu.Unlock()
		trusted := crowded && c.tidy && at.since(c.idleSince) < justUsed && x.repeatable() && !l.sloppy.Load()
		if trusted || c.quiet(modePoll) {
			return c
		}
		c.hangUp()
		l.mu.Lock()
	}
	l.mu.Unlock()
	return nil
}

// give ends a request, and keeps its connection unless that is nil.
func (l *leanLeg) give(c *leanConn) {
	l.mu.Lock()
	l.busy--
	if c != nil && len(l.idle) < l.endpoint.maxIdle {
		l.idle = append(l.idle, c)
		c = nil
		if l.sweeper == nil {
			l.sweeper = time.AfterFunc(l.sweepInterval(), l.sweep)
		}
	}
	l.mu.Unlock()
	if c != nil {
		c.hangUp()
	}
}

func (l *leanLeg) sweepInterval() time.Duration {
	return max(time.Millisecond, min(l.endpoint.idleTimeout/4, time.Second))
}

// sweep closes the connections that have been idle too long, and those that the server has closed.
func (l *leanLeg) sweep() {
	var ended []*leanConn
	l.mu.Lock()
	at := now()
	l.idle = slices.DeleteFunc(l.idle, func(c *leanConn) bool {
		idle := at.since(c.idleSince)
		end := idle+l.sweepInterval() >= l.endpoint.idleTimeout || (idle >= time.Second && !c.quiet(modePoll))
		if end {
			ended = append(ended, c)
		}
		return end
	})
	if len(l.idle) > 0 {
		l.sweeper.Reset(l.sweepInterval())
	} else {
		l.sweeper = nil
	}
	l.mu.Unlock()
	for _, c := range ended {
		c.hangUp()
	}
}

func (l *leanLeg) closeIdle() {
	l.mu.Lock()
	idle := l.idle
	l.idle = nil
	l.mu.Unlock()
	for _, c := range idle {
		c.hangUp()
	}
}
