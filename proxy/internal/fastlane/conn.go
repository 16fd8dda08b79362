package fastlane

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
	"github.com/authd-proxy/authd/proxy/internal/rawsocket"
)

// Conn is a client's connection. Only the goroutine that serves it uses its
// fields, except for phase, watch, writeDue and cancel.
//
// Requests are read, served and answered inside one call of RawConn.Read. A read that did not fill its
// buffer has emptied the socket, and the poller records whatever arrives afterwards, so the lane can wait
// for the next request without a read that returns EAGAIN. It must stay in the same call, because each
// new call first clears what the poller has recorded.
type Conn struct {
	Socket
	server *Server
	raw    syscall.RawConn
	stream net.Conn
	secure *tls.ConnectionState
	remote string
	ctx    connContext
	cancel context.CancelFunc
	phase  atomic.Int32
	watch  watch

	// step is whenReadable, bound once since a method value allocates, and next is its result.
	step func(fd uintptr) bool
	next action
	// x is nil while no byte of a request is held.
	x *exchange
	// skippableLineEnds is how many bytes of line ends may come before the next head. Old clients send some after a POST.
	skippableLineEnds int

	// inLane is set from Serve until the connection is closed or handed over.
	inLane bool
	// inRawRead is set while the callback of RawConn.Read runs. fd is valid only then.
	inRawRead bool
	fd        uintptr
	// drained says that a read has emptied the socket since it was last found readable.
	drained bool

	// due is when waiting for the client times out. It is the header timeout if
	// inHead is set, and otherwise the idle timeout.
	due    monotime.Time
	inHead bool
	// deadline is the read deadline last set on the socket. Between requests it is at most parkDelay ahead, and
	// is moved only when half of that has passed, so that many requests share one.
	deadline monotime.Time
	// writeDue is the write deadline that the handler has set, as a monotime.Time, or 0.
	writeDue atomic.Int64
}

// action is what a connection does next. All but wait must happen outside RawConn.Read, which locks the socket.
type action uint8

const (
	wait action = iota
	serveUpload
	handOver
	hangUp
	lingerAndHangUp
)

// parkDelay is about how long a connection is idle before it moves to a new
// goroutine, which frees the stack that its requests grew.
const parkDelay = time.Second

func (c *Conn) run() {
	for c.next == wait {
		err := c.raw.Read(c.step)
		switch {
		case err == nil && c.next == serveUpload:
			c.setDeadline(0)
			c.next = c.serveRequest()
		case err == nil:
		case !errors.Is(err, os.ErrDeadlineExceeded):
			c.next = hangUp
		case monotime.Now() < c.due:
			// The connection has been idle for parkDelay. Wait on in a new goroutine, which has a minimal stack.
			// Its first read also finds an EOF that arrived together with the last request.
			c.setDeadline(c.due)
			go c.run()
			return
		default:
			c.next = c.afterReadFailure()
		}
	}
	c.leave()
}

// afterReadFailure closes a connection that has no request. One with part of a
// head goes to net/http, whose side sends the 408 or 400.
func (c *Conn) afterReadFailure() action {
	if c.x != nil && len(c.x.unread) > 0 {
		return handOver
	}
	return hangUp
}

// leave ends the connection's time in the lane, by closing it or handing it over as c.next says.
func (c *Conn) leave() {
	c.inLane = false
	c.cancel()
	switch c.next {
	case handOver:
		if !c.inHead {
			c.awaitHead()
		}
		early := bytes.Clone(c.x.unread)
		c.release()
		_ = c.SetWriteDeadline(time.Time{})
		c.phase.Store(handedOver)
		c.HandOver(c.stream, early, c.due.Deadline())
		return
	case lingerAndHangUp:
		c.Linger(c.stream)
	}
	c.release()
	_ = c.stream.Close()
}

func (c *Conn) whenReadable(fd uintptr) (done bool) {
	c.fd = fd
	c.inRawRead = true
	c.drained = false
	c.next = c.advance()
	c.inRawRead = false
	return c.next != wait
}

// advance serves all that has arrived.
func (c *Conn) advance() action {
	if c.x == nil {
		c.x = exchanges.Get().(*exchange)
	}
	for x := c.x; ; {
		if x.needsParse {
			switch parsed := c.parse(); {
			case parsed == odd, parsed == partial && len(x.unread) == len(x.buf):
				return handOver
			case parsed == plain && x.request.ContentLength > int64(len(x.unread)):
				return serveUpload
			case parsed == plain:
				if next := c.serveRequest(); next != wait {
					return next
				}
				continue
			}
		}
		n, err := x.fill(c.stream)
		switch {
		case n > 0:
			switch c.phase.Swap(busy) {
			case dismissed:
				return hangUp
			case fresh:
				// A client with one request often closes right after it, and a short read does not show that
				// EOF. So after a connection's first request, read again before waiting.
				c.drained = false
			}
		case err == errWouldBlock: //nolint:errorlint // TLS passes it on as it is
			c.prepareToWait()
			return wait
		case err != nil:
			return c.afterReadFailure()
		}
	}
}

// parse reads the next head into the exchange, and takes it off what is unread.
func (c *Conn) parse() parseResult {
	x := c.x
	x.needsParse = false
	for ; c.skippableLineEnds > 0 && len(x.unread) > 0 && (x.unread[0] == '\r' || x.unread[0] == '\n'); c.skippableLineEnds-- {
		x.unread = x.unread[1:]
	}
	if len(x.unread) == 0 {
		return partial
	}
	c.skippableLineEnds = 0
	size, parsed := x.parse(&c.ctx, x.unread)
	if parsed == plain {
		x.unread = x.unread[size:]
	}
	return parsed
}

func (c *Conn) prepareToWait() {
	if len(c.x.unread) > 0 {
		if !c.inHead {
			c.awaitHead()
		}
		return
	}
	c.release()
	c.phase.CompareAndSwap(busy, idle)
}

func (c *Conn) release() {
	if c.x != nil {
		c.x.unread = nil
		c.x.needsParse = false
		exchanges.Put(c.x)
		c.x = nil
	}
}

func (c *Conn) awaitHead() {
	c.due = monotime.Now().Add(c.server.config.HeaderTimeout)
	c.inHead = true
	c.setDeadline(c.due)
}

func (c *Conn) awaitRequest() {
	at := monotime.Now()
	timeout := c.server.config.IdleTimeout
	c.due = at.Add(timeout)
	c.inHead = false
	if near := min(parkDelay, timeout); c.deadline < at.Add(near/2) || c.deadline > at.Add(near) {
		c.setDeadline(at.Add(near))
	}
}

// setDeadline takes 0 for none. On a closed socket it fails, and so does the next read.
func (c *Conn) setDeadline(deadline monotime.Time) {
	c.deadline = deadline
	_ = c.SetReadDeadline(deadline.Deadline())
}

// errWouldBlock is temporary, so TLS can carry on after it.
var errWouldBlock error = syscall.EAGAIN

// Read returns errWouldBlock instead of waiting while it is called inside RawConn.Read.
func (c *Conn) Read(p []byte) (int, error) {
	switch {
	case !c.inRawRead:
		return c.Socket.Read(p)
	case c.drained:
		return 0, errWouldBlock
	case len(p) == 0:
		return 0, nil
	}
	n, errno := rawsocket.Receive(c.fd, p)
	c.drained = n < len(p)
	switch {
	case errno == syscall.EAGAIN:
		return 0, errWouldBlock
	case errno != 0:
		return 0, os.NewSyscallError("read", errno)
	case n == 0:
		c.drained = false
		return 0, io.EOF
	}
	return n, nil
}

// Write first tries a write that cannot block, and sets a deadline only if bytes are left.
func (c *Conn) Write(p []byte) (sent int, err error) {
	if !c.inLane {
		return c.Socket.Write(p)
	}
	if c.inRawRead {
		// An error is ignored here, since the ordinary write below will fail too.
		sent, _ = rawsocket.Send(c.fd, p)
		if sent == len(p) {
			return sent, nil
		}
	}
	due := monotime.Time(c.writeDue.Load())
	if due == 0 {
		due = monotime.Now().Add(c.server.config.SendTimeout)
	}
	_ = c.SetWriteDeadline(due.Deadline()) // on a closed socket, the write fails too
	n, err := c.Socket.Write(p[sent:])
	return sent + n, err
}

// CloseWrite ends the sending half, if the socket can.
func (c *Conn) CloseWrite() error {
	if half, can := c.Socket.(interface{ CloseWrite() error }); can {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
