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

// Conn is a client's connection.
//
// Requests are read, served and answered inside one call of RawConn.Read. A read
// that did not fill its buffer has emptied the socket, and the poller remembers
// whatever arrives afterwards, so the next wait needs no read that comes up empty.
// It must be the same call, because each one starts by making the poller forget.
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

	// inLane is set while the connection is served here, and inside while fd may be used.
	inLane, inRawRead bool
	fd                uintptr
	// drained says that a read has emptied the socket since it was last found readable.
	drained bool

	// due is when waiting for the client fails. It bounds a head if inHead is set, and else an idle time.
	due    monotime.Time
	inHead bool
	// deadline is what the socket was last told. Under load it is near, and serves many requests.
	deadline monotime.Time
	// writeDue is the handler's instant, or 0.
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

// parkDelay is about how long a connection is idle before it gives up its stack.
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
			// A new goroutine has the smallest of stacks. Its first read also finds
			// an end of the stream that came together with the last request.
			c.setDeadline(c.due)
			go c.run()
			return
		default:
			c.next = c.afterReadFailure()
		}
	}
	c.leave()
}

// afterReadFailure leaves it to net/http's side to answer a head that is late or cut short.
func (c *Conn) afterReadFailure() action {
	if c.x != nil && len(c.x.unread) > 0 {
		return handOver
	}
	return hangUp
}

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
				// A client with one request often ends its stream right behind it, which a short read does not show.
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

// Read never waits while the lane is looking for a request.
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

// Write sets a deadline only when it may have to wait.
func (c *Conn) Write(p []byte) (sent int, err error) {
	if !c.inLane {
		return c.Socket.Write(p)
	}
	if c.inRawRead {
		// The slow way reports any error again.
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
