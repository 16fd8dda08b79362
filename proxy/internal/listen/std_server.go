package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
)

// stdServer is net/http's server, and the net.Listener through which it is given connections.
type stdServer struct {
	http   *http.Server
	given  chan net.Conn
	closed chan struct{}
	close  func()
}

// An HTTP/2 client may have maxStreams requests on one connection, and send maxUnreadUpload bytes of each before the
// backend takes them. The connection's window has room for all of that, so that stalled uploads never stop another.
const (
	maxStreams      = 250
	maxUnreadUpload = 256 << 10
)

func newStdServer(s *server) *stdServer {
	// headerSlack is what net/http reads beyond its MaxHeaderBytes.
	const headerSlack = 4096
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetHTTP2(s.fixed.http2)
	protocols.SetUnencryptedHTTP2(s.fixed.http2)
	std := &stdServer{given: make(chan net.Conn), closed: make(chan struct{}), http: &http.Server{
		Handler:           http.HandlerFunc(s.serveStd),
		Protocols:         protocols,
		MaxHeaderBytes:    int(s.fixed.maxHeaderSize) - headerSlack,
		ReadHeaderTimeout: s.fixed.headerTimeout,
		IdleTimeout:       s.fixed.idleTimeout,
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout:              s.fixed.sendTimeout,
			MaxConcurrentStreams:          maxStreams,
			MaxReceiveBufferPerStream:     maxUnreadUpload,
			MaxReceiveBufferPerConnection: maxStreams * maxUnreadUpload,
		},
		// serveStd answers "OPTIONS *", so that its framing is checked too.
		DisableGeneralOptionsHandler: true,
		ConnContext:                  withGuard,
		BaseContext:                  func(net.Listener) context.Context { return s.set.requests },
		ConnState:                    noteState,
		ErrorLog:                     s.logger.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}}
	std.close = sync.OnceFunc(func() { close(std.closed) })
	return std
}

func (s *stdServer) Accept() (net.Conn, error) {
	select {
	case c := <-s.given:
		return c, nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

func (s *stdServer) Close() error {
	s.close()
	return nil
}

func (s *stdServer) Addr() net.Addr { return &net.TCPAddr{} }

func (s *stdServer) give(c net.Conn) {
	select {
	case s.given <- c:
	case <-s.closed:
		_ = c.Close()
	}
}

// headTimer sends 408 if a request's head takes too long. net/http would close the connection with no response.
type headTimer struct {
	net.Conn
	conn *conn
	// early holds the bytes that the fast lane has already read. Read returns them first.
	early []byte
	// due, if set, is the deadline of the first head, which began to arrive in the fast lane.
	due time.Time
	// busy says that a request is being served.
	busy atomic.Bool
	// begun says that part of the next head has arrived. Only then does a timeout get a 408.
	begun atomic.Bool
	guard http1Guard
}

// secureHeadTimer adds ConnectionState, from which net/http fills in Request.TLS.
type secureHeadTimer struct{ *headTimer }

func (s secureHeadTimer) ConnectionState() tls.ConnectionState { return *s.conn.secure.Load() }

func noteState(c net.Conn, state http.ConnState) {
	if h, ok := c.(interface{ note(http.ConnState) }); ok {
		h.note(state)
	}
}

func (h *headTimer) note(state http.ConnState) {
	if state != http.StateNew {
		h.conn.used.Store(true)
		h.busy.Store(state != http.StateIdle)
		h.begun.Store(false)
		h.guard.mayBeSending.Store(false)
	}
}

const headTooSlow = "HTTP/1.1 408 Request Timeout\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: 19\r\nConnection: close\r\n\r\n408 Request Timeout"

func (h *headTimer) Read(p []byte) (n int, err error) {
	if len(h.early) > 0 {
		n = copy(p, h.early)
		h.early = h.early[n:]
		if len(h.early) == 0 {
			h.early = nil
		}
	} else {
		n, err = h.Conn.Read(p)
	}
	h.guard.scan(p[:n])
	switch {
	case h.busy.Load():
	case n > 0:
		h.begun.Store(true)
	case errors.Is(err, os.ErrDeadlineExceeded) && h.begun.Swap(false):
		h.conn.sendLast(h.Conn, headTooSlow)
		_ = h.Close()
	}
	return n, err
}

// SetReadDeadline replaces net/http's first deadline with due, so that a
// hand-over does not restart the header timeout.
func (h *headTimer) SetReadDeadline(deadline time.Time) error {
	if !h.due.IsZero() {
		deadline = h.due
		h.due = time.Time{}
	}
	return h.Conn.SetReadDeadline(deadline)
}

func (h *headTimer) CloseWrite() error { return closeWrite(h.Conn) }
