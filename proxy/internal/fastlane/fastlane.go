// Package fastlane serves the HTTP/1.1 requests that are plain beyond doubt, for
// one read and one write each. At any other request it hands the connection,
// with the bytes that it has read, to net/http, which judges every odd case.
//
// A handler sees what net/http would show it, with these differences:
//   - The request, its URL and both headers are used again once it has returned. Strings stay valid.
//   - The context is the connection's, so it does not end when the handler returns.
//     It learns that the client has left only if something has asked for its Done channel.
//   - A write deadline holds for the writes that begin after it is set.
//   - "Pragma: no-cache" adds no Cache-Control.
//   - There is no Hijack, since a request for an upgrade is never plain.
package fastlane

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
)

// Config describes a Server.
type Config struct {
	Handler http.Handler
	Logger  hclog.Logger
	// SendTimeout bounds a write for which the handler has set no deadline.
	HeaderTimeout, IdleTimeout, SendTimeout time.Duration
	// Closing, once it is true, makes each response the last of its connection.
	Closing *atomic.Bool
}

// Server is what connections share.
type Server struct {
	config  Config
	hangups *hangups
}

// New fails where the system lacks what the lane needs.
func New(config Config) (*Server, error) {
	hangups, err := sharedHangups()
	if err != nil {
		return nil, err
	}
	return &Server{config, hangups}, nil
}

// Socket is an accepted connection, and its owner.
type Socket interface {
	net.Conn
	syscall.Conn
	// HandOver gives stream to net/http. early has been read from it, and the head that starts there must be whole by due.
	HandOver(stream net.Conn, early []byte, due time.Time)
	// Linger returns once stream can be closed without the client losing the last response to a reset.
	Linger(stream net.Conn)
}

// Wrap returns a connection that passes everything on to socket until it is served. TLS goes on top of it.
func (s *Server) Wrap(socket Socket) *Conn {
	c := &Conn{Socket: socket, server: s}
	c.ctx.Context, c.cancel = context.WithCancel(context.Background())
	c.ctx.conn = c
	return c
}

// Serve takes the connection until it is closed or handed over, and may return
// before that. stream is c itself, or the TLS on top of it that secure describes.
func (c *Conn) Serve(stream net.Conn, secure *tls.ConnectionState) {
	var err error
	c.raw, err = c.SyscallConn()
	if err != nil {
		_ = stream.Close()
		return
	}
	c.stream = stream
	c.secure = secure
	c.remote = c.RemoteAddr().String()
	c.step = c.whenReadable
	c.inLane = true
	c.awaitHead()
	c.run()
}

// The phases of a connection. Only the serving goroutine changes the phase,
// except that Dismiss turns idle into dismissed.
const (
	fresh int32 = iota
	busy
	idle
	dismissed
	handedOver
)

// HasServed reports whether a request has begun in the lane, and the connection is still the lane's.
func (c *Conn) HasServed() bool {
	phase := c.phase.Load()
	return phase != fresh && phase != handedOver
}

// Dismiss reports whether the connection is between requests. If so it takes no other, and the caller must close the socket.
func (c *Conn) Dismiss() bool { return c.phase.CompareAndSwap(idle, dismissed) }

// Cancel ends the context of the request that is being served, and of any later one.
func (c *Conn) Cancel() { c.cancel() }
