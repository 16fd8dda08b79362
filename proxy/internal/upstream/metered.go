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

// meteredConn lies under net/http's HTTP/1.1, and knows whether a request can have reached the server.
type meteredConn struct {
	net.Conn
	written atomic.Int64
	// reset says that the server broke the connection off, which tells nothing of what it had read.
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

// Write holds back its error for a moment. A server that refuses an upload
// answers and hangs up, and net/http would drop the answer if the error came first.
func (c *meteredConn) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p)))
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n - len(p)))
	if err != nil {
		if !errors.Is(err, syscall.EPIPE) && !errors.Is(err, net.ErrClosed) {
			c.reset.Store(true)
		}
		// TLS writes a farewell as it closes, and nothing waits to be read then.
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
