package upstream

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// meteredConn wraps the socket under net/http's HTTP/1.1. It counts the bytes written, to
// tell whether a failed request can have reached the server.
type meteredConn struct {
	net.Conn
	written atomic.Int64
	// reset says that the connection was reset. The count of unacknowledged
	// bytes then does not show what the server read.
	reset atomic.Bool

	closing sync.Once
	closed  chan struct{}
	// unacknowledged is set before closed is closed.
	unacknowledged int64
}

func newMeteredConn(conn net.Conn) net.Conn {
	return &meteredConn{Conn: conn, closed: make(chan struct{})}
}

// meterOf returns nil for a connection that has no meter.
func meterOf(conn net.Conn) *meteredConn {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	metered, _ := conn.(*meteredConn)
	return metered
}

func (c *meteredConn) position() int64 {
	if c == nil {
		return 0
	}
	return c.written.Load()
}

// mayHaveDelivered reports whether the server can have read anything written after mark.
func (c *meteredConn) mayHaveDelivered(mark int64) bool {
	select {
	case <-c.closed:
		if !c.reset.Load() {
			return c.written.Load()-c.unacknowledged > mark
		}
		return c.written.Load() > mark
	default:
		return true
	}
}

func (c *meteredConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
		c.reset.Store(true)
	}
	return n, err
}

// Write delays a write error by up to a second. A server that refuses an upload sends its response and
// closes, and net/http would discard that response if it saw the write error first.
func (c *meteredConn) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p)))
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n - len(p)))
	if err != nil {
		if !errors.Is(err, syscall.EPIPE) && !errors.Is(err, net.ErrClosed) {
			c.reset.Store(true)
		}
		// A write this small is taken for TLS's close_notify. No response is
		// awaited then, so its error is not delayed.
		const maxCloseNotifySize = 64
		if len(p) > maxCloseNotifySize {
			select {
			case <-c.closed:
			case <-time.After(time.Second):
			}
		}
	}
	return n, err
}

func (c *meteredConn) CloseWrite() error { return (&tunnel{ReadWriteCloser: c.Conn}).CloseWrite() }

func (c *meteredConn) Close() error {
	c.closing.Do(func() {
		c.unacknowledged = unacknowledged(c.Conn)
		close(c.closed)
	})
	return c.Conn.Close()
}
