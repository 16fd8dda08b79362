// Package session keeps track of the requests and TCP connections that a node is forwarding, so that
// an administrator or a failed health check can find them and end them.
//
// A [Session] is reused for one request after another. It is entered in its [Table] once, when it is
// made, and leaves when the garbage collector frees it. So a request allocates nothing here, and
// takes only the lock of its own Session, which nothing else wants except during a search.
//
// Table.mu is never held together with a Session's mu.
package session

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

// Owner is the request that a Session stands for. Its methods are called on other goroutines, one
// at a time, and never after Finish has returned. They must not block.
type Owner interface {
	// Describe leaves out the id, the node and the server.
	Describe() traffic.Session
	// NoteEnding says why the session is about to be ended.
	NoteEnding(traffic.Ending)
	// Unblock ends any wait for the client. It is repeated until the session finishes, since the next wait
	// may have been about to begin.
	Unblock()
}

// Server is a backend's server, as sessions know it.
type Server struct {
	Name, Address string
	// Closed says that the server is down and may have no sessions. Set it before Table.EndOnClosedServers,
	// and read it after SetServer. One of the two then finds a session that comes just as the server fails.
	Closed atomic.Bool
}

// Session is one request or TCP connection in flight. The methods of a nil Session do nothing.
type Session struct {
	table  *Table
	server atomic.Pointer[Server]
	// ended is changed only while mu is held.
	ended atomic.Bool

	// mu guards the fields below.
	mu sync.Mutex
	// id starts at random and grows with each use, so it is not repeated by another node or after a restart.
	id uint64
	// owner is nil while the Session is not in use.
	owner     Owner
	interrupt func(cause error)
}

const unblockInterval = 100 * time.Millisecond

var errEnded = errors.New("the session was ended")

// SetServer says which server the session is on. nil means none.
func (s *Session) SetServer(server *Server) {
	if s != nil {
		s.server.Store(server)
	}
}

// OnEnd sets how to break off the present wait for the server, in place of the last such function, which
// is not called once OnEnd has returned. If the session has been ended already, interrupt is called at
// once. It must not block, and may be nil.
func (s *Session) OnEnd(interrupt func(cause error)) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.interrupt = interrupt
	if interrupt != nil && s.ended.Load() {
		interrupt(errEnded)
	}
}

// Ended reports whether the session has been told to end.
func (s *Session) Ended() bool { return s != nil && s.ended.Load() }

// Finish says that the request is over. The caller must not use s afterwards.
func (s *Session) Finish() {
	if s == nil {
		return
	}
	s.mu.Lock()
	s.owner = nil
	s.interrupt = nil
	if s.ended.Load() {
		s.ended.Store(false)
	}
	s.mu.Unlock()
	s.server.Store(nil)
	s.table.free.Put(s)
}

// end must be called with s.mu held, on a Session that is in use.
func (s *Session) end(why traffic.Ending) {
	s.owner.NoteEnding(why)
	s.ended.Store(true)
	if s.interrupt != nil {
		s.interrupt(errEnded)
	}
	s.keepUnblocking(s.id)
}

// keepUnblocking must be called with s.mu held. It stops once the use with this id has finished.
func (s *Session) keepUnblocking(id uint64) {
	if s.owner == nil || s.id != id {
		return
	}
	s.owner.Unblock()
	time.AfterFunc(unblockInterval, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.keepUnblocking(id)
	})
}
