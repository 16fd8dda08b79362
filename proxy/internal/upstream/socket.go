package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
	"github.com/authd-proxy/authd/proxy/internal/rawsocket"
)

// disconnectWatchDelay is about how long a request runs before anything watches for its client to leave.
const disconnectWatchDelay = 50 * time.Millisecond

// socket is the connection under the fast transport and its TLS. It makes one system call for a request and one
// for its response. The request stays in pending until the response is read, and is written from inside that
// RawConn.Read. The read can then wait for the poller at once, without a first read that finds nothing.
//
// One goroutine uses a socket at a time, so it has no lock.
type socket struct {
	net.Conn
	raw syscall.RawConn
	// step and poll are bound once, since a method value allocates.
	step func(fd uintptr) bool
	poll func(fd uintptr)

	mode socketMode
	// pending is the part of the request that has not been written yet.
	pending []byte
	// into, got and errno are the argument and results of step and poll.
	into  []byte
	got   int
	errno syscall.Errno

	// written and received count the bytes of the current request.
	written, received int64
	// reset says that the connection was reset. The count of unacknowledged
	// bytes then does not show what the server read.
	reset bool
	// drained says that the last read took all that the kernel held.
	drained bool

	// exchange is the current request's, and is nil between requests.
	exchange *Exchange
	// timeoutAt is when a read fails with errResponseTimeout. 0 means never.
	timeoutAt monotime.Time
	// deadline is the read deadline last set on Conn. Until the request is watched
	// it is a near one, whose expiry starts the watch.
	deadline monotime.Time
	// unwatch is nil until watch has been called for the current request.
	unwatch func() bool
}

type socketMode uint8

const (
	// modePlain leaves the connection as it is, for the TLS handshake.
	modePlain socketMode = iota
	// modeGather collects writes in pending.
	modeGather
	// modeExchange sends pending at the next read, and waits for the response.
	modeExchange
	// modePoll reads what the kernel holds, without waiting.
	modePoll
	// modeNoRead makes every read return errWouldBlock, to find out whether TLS has buffered bytes.
	modeNoRead
)

// errWouldBlock is temporary, so TLS can carry on after it.
var errWouldBlock error = syscall.EAGAIN

func (s *socket) attach(conn net.Conn) net.Conn {
	s.Conn = conn
	s.step = s.sendOrReceive
	s.poll = s.receive
	s.raw, _ = conn.(syscall.Conn).SyscallConn() // it only fails on a nil connection
	return s
}

// begin readies the socket for a request. It moves the read deadline only if that is about
// to expire, so on a busy connection many requests share one.
func (s *socket) begin(x *Exchange, at, timeoutAt monotime.Time) {
	s.exchange = x
	s.timeoutAt = timeoutAt
	s.written = 0
	s.received = 0
	s.mode = modeGather
	if s.deadline < at.Add(disconnectWatchDelay/2) {
		s.setDeadline(at.Add(disconnectWatchDelay))
	}
}

// end stops watching the client, and reports false if the watch has already closed the connection.
func (s *socket) end() bool {
	open := s.unwatch == nil || s.unwatch()
	if s.unwatch != nil {
		session := s.exchange.Request.Session
		session.OnEnd(nil)
		open = open && !session.Ended()
		s.deadline = 0 // so that begin sets a near one
	}
	s.exchange = nil
	s.unwatch = nil
	s.pending = nil
	s.mode = modePlain
	return open
}

func (s *socket) setDeadline(deadline monotime.Time) {
	s.deadline = deadline
	_ = s.SetReadDeadline(deadline.Deadline()) // on a closed connection, the read fails too
}

// watch arranges for the connection to be closed if the client disconnects or the session is ended, and sets the real deadline.
func (s *socket) watch() {
	if s.unwatch == nil {
		conn := s.Conn
		s.unwatch = context.AfterFunc(s.exchange.watchedContext(), func() { _ = conn.Close() })
		// Close waits for a read to return, and OnEnd's function must not block.
		s.exchange.Request.Session.OnEnd(func(error) { go conn.Close() }) //nolint:errcheck // the read fails either way
		s.setDeadline(s.timeoutAt)
	}
}

func (s *socket) Write(p []byte) (int, error) {
	if s.mode != modeGather {
		// These are TLS's own records, which must not wait on a server that has stopped reading.
		if s.mode != modePlain {
			_ = s.SetWriteDeadline(time.Now().Add(time.Second))
		}
		return s.Conn.Write(p)
	}
	s.pending = append(s.pending, p...)
	return len(p), nil
}

func (s *socket) Read(p []byte) (n int, err error) {
	switch {
	case s.mode == modePlain || len(p) == 0:
		return s.Conn.Read(p)
	case s.mode == modeNoRead:
		return 0, errWouldBlock
	}
	s.into = p
	s.got = 0
	s.errno = 0
	if s.mode == modePoll {
		err = s.raw.Control(s.poll)
	} else {
		err = s.await()
	}
	s.into = nil
	switch {
	case err != nil:
		return 0, err
	case s.errno == syscall.EAGAIN:
		return 0, errWouldBlock
	case s.errno != 0:
		s.reset = true
		return 0, os.NewSyscallError("read", s.errno)
	case s.got == 0:
		return 0, io.EOF
	}
	s.received += int64(s.got)
	s.drained = s.got < len(p)
	return s.got, nil
}

// await sends the pending request and waits for bytes of the response. If the near
// deadline expires first, it starts watching the client and waits on.
func (s *socket) await() error {
	for {
		if s.timeoutAt != s.deadline && (s.unwatch != nil || (s.timeoutAt != 0 && s.timeoutAt < s.deadline)) {
			s.setDeadline(s.timeoutAt)
		}
		err := s.raw.Read(s.step)
		switch {
		case err == nil && len(s.pending) > 0:
			err = s.sendRest()
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		case s.timeoutAt != 0 && monotime.Now() >= s.timeoutAt:
			return errResponseTimeout
		default:
			s.watch()
			err = nil
		}
		if err != nil {
			return err
		}
	}
}

// sendOrReceive is the callback of RawConn.Read, and reports false to wait until the socket is readable. After a
// complete write it waits without reading: the response can only arrive later, so the poller cannot miss it.
func (s *socket) sendOrReceive(fd uintptr) bool {
	if len(s.pending) > 0 {
		n, errno := rawsocket.Send(fd, s.pending)
		s.written += int64(n)
		s.pending = s.pending[n:]
		if len(s.pending) == 0 {
			// An empty slice would keep the whole request in memory.
			s.pending = nil
		}
		if errno == 0 || errno == syscall.EAGAIN {
			return len(s.pending) > 0
		}
		// The server has hung up, but may have answered first.
		s.pending = nil
		s.reset = errno != syscall.EPIPE
	}
	s.receive(fd)
	return s.errno != syscall.EAGAIN
}

func (s *socket) receive(fd uintptr) { s.got, s.errno = rawsocket.Receive(fd, s.into) }

// sendRest waits for the server to take what did not fit in the kernel's buffer.
func (s *socket) sendRest() error {
	s.watch()
	_ = s.SetWriteDeadline(s.timeoutAt.Deadline())
	n, err := s.Conn.Write(s.pending)
	s.written += int64(n)
	s.pending = nil
	if isTimeout(err) {
		return errResponseTimeout
	}
	// After any other error, the read that follows finds an early answer or fails too.
	s.reset = err != nil
	return nil
}

// mayHaveDelivered reports whether the server can have read any of the request, which ended in err.
func (s *socket) mayHaveDelivered(err error) bool {
	closedInOrder := !s.reset && (errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF))
	return s.written > 0 && (!closedInOrder || unacknowledged(s.Conn) < s.written)
}
