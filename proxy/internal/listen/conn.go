package listen

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/certs"
	"github.com/authd-proxy/authd/proxy/internal/fastlane"
)

// conn is an accepted connection. It counts against the port's caps until it is closed.
type conn struct {
	net.Conn
	server *server
	caps   *connCaps
	// key is the client address that caps counts the connection under, or zero
	// if there is none. The server's mu guards it.
	key netip.Addr
	// remote and local are the socket's addresses, until a PROXY header replaces them.
	remote net.Addr
	local  net.Addr
	// secure is nil until a TLS handshake has succeeded.
	secure atomic.Pointer[tls.ConnectionState]
	pacing handshakePacing
	// used says that a request has begun outside the fast lane.
	used atomic.Bool
	// lane is the connection as the fast lane reads it, or nil if there is no lane.
	lane *fastlane.Conn
}

func (c *conn) RemoteAddr() net.Addr { return c.remote }
func (c *conn) LocalAddr() net.Addr  { return c.local }

func (c *conn) Close() error {
	c.server.forget(c)
	return c.Conn.Close()
}

func (c *conn) CloseWrite() error { return closeWrite(c.Conn) }

func (c *conn) SyscallConn() (syscall.RawConn, error) { return c.Conn.(syscall.Conn).SyscallConn() }

func closeWrite(c net.Conn) error {
	if half, can := c.(interface{ CloseWrite() error }); can {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// address returns the client's IP address. A peer on a Unix socket is on this host, so it counts as 127.0.0.1.
func (c *conn) address() netip.Addr {
	if tcp, ok := c.remote.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

var started = time.Now()

// admit checks the caps that need the client's address. If one refuses,
// it closes the connection and reports false.
func (c *conn) admit(l *settings.Listener) bool {
	key := clientKey(l, c.address())
	c.server.mu.Lock()
	var refusedBy string
	_, open := c.server.conns[c]
	if open {
		refusedBy = c.caps.admit(l, key, time.Since(started))
		if refusedBy == "" {
			c.key = key
		}
	}
	c.server.mu.Unlock()
	if refusedBy != "" {
		c.server.logRefusal(refusedBy, c.remote)
		_ = c.Close()
	}
	return open && refusedBy == ""
}

// serve reads any PROXY header, does any TLS handshake, and passes the
// connection to the TCP handler, the fast lane or net/http.
func (c *conn) serve(l *settings.Listener, proxied bool) {
	s := c.server
	var stream net.Conn = c
	if c.lane != nil {
		stream = c.lane
	}
	if proxied || s.certs != nil {
		_ = c.SetDeadline(time.Now().Add(s.fixed.headerTimeout))
		err := c.applyProxyHeader(l, proxied)
		if err == nil && s.certs != nil {
			stream, err = c.handshake(stream)
		}
		if err != nil {
			s.logger.Debug("a connection ended before its first request", "peer", c.remote.String(), "error", err)
			_ = c.Close()
			return
		}
		_ = c.SetDeadline(time.Time{})
	}
	switch state := c.secure.Load(); {
	case l.Mode == settings.ModeTCP:
		c.serveTCP(stream, state, l)
	case state != nil && state.NegotiatedProtocol == "h2" && c.mayBeGRPC():
		c.serveHTTP2(stream, nil)
	case state != nil && state.NegotiatedProtocol == "h2":
		c.used.Store(true)
		s.std.give(stream)
	case c.lane != nil:
		c.lane.Serve(stream, state)
	default:
		c.HandOver(stream, nil, time.Time{})
	}
}

// HandOver implements fastlane.Socket.
func (c *conn) HandOver(stream net.Conn, early []byte, due time.Time) {
	if c.secure.Load() == nil && c.mayBeGRPC() {
		if due.IsZero() {
			due = time.Now().Add(c.server.fixed.headerTimeout)
		}
		var served bool
		early, served = c.serveIfHTTP2(stream, early, due)
		if served {
			return
		}
	}
	h := &headTimer{Conn: stream, conn: c, early: early, due: due}
	if c.secure.Load() != nil {
		c.server.std.give(secureHeadTimer{h})
	} else {
		c.server.std.give(h)
	}
}

// applyProxyHeader does nothing unless proxied is set. It reads the PROXY header, takes the
// client's address from it, and admits the connection under that address.
func (c *conn) applyProxyHeader(l *settings.Listener, proxied bool) error {
	if !proxied {
		return nil
	}
	header, err := readProxyHeader(c.Conn)
	if err != nil {
		return err
	}
	// A proxy's own health check names no client.
	if source, destination, ok := header.TCPAddrs(); ok && header.Command.IsProxy() {
		c.remote = source
		c.local = destination
	}
	if !c.admit(l) {
		return errors.New("the connection exceeds a max_connection setting")
	}
	return nil
}

func (c *conn) handshake(under net.Conn) (*tls.Conn, error) {
	store := c.server.certs
	secured := tls.Server(under, store.Config())
	version := store.Version()
	if err := c.pacedHandshake(secured); err != nil {
		// A first byte that is a capital letter is an HTTP method, not a TLS record: tell the client to use HTTPS.
		if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.Conn != nil && header.RecordHeader[0] >= 'A' && header.RecordHeader[0] <= 'Z' {
			c.sendLast(c, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port speaks HTTPS.\n")
		}
		return nil, err
	}
	state := secured.ConnectionState()
	if certs.IsChallenge(&state) {
		_ = secured.Close()
		return nil, errors.New("the connection was an ACME challenge, which has been answered")
	}
	c.secure.Store(&state)
	// server.refresh skips connections that are still in their handshake. If the files changed
	// during this one, check the client against the new ones here.
	if store.Version() != version && !store.StillTrusts(state.VerifiedChains) {
		return nil, errors.New("the client's certificate is no longer trusted")
	}
	return secured, nil
}

const (
	// lingerTimeout bounds the write of a last response, and then the wait for a silent client to close.
	lingerTimeout = 500 * time.Millisecond
	// Many clients read no response until they have sent their whole body. The rest of a refused upload is
	// discarded for up to discardTimeout and maxDiscarded bytes, with pauses of up to discardPauseTimeout.
	discardTimeout      = 30 * time.Second
	discardPauseTimeout = 2 * time.Second
	maxDiscarded        = 1 << 30
)

// sendLast writes a response after which the caller will close the connection.
func (c *conn) sendLast(stream net.Conn, text string) {
	_ = stream.SetWriteDeadline(time.Now().Add(lingerTimeout))
	if _, err := io.WriteString(stream, text); err == nil {
		c.lingerFor(stream, lingerTimeout)
	}
}

// Linger implements fastlane.Socket.
func (c *conn) Linger(stream net.Conn) { c.lingerFor(stream, discardTimeout) }

// lingerFor closes the sending half and discards input until the client stops, for at most timeout. Closing with
// bytes unread would reset the connection, and the client could lose the last response.
func (c *conn) lingerFor(stream net.Conn, timeout time.Duration) {
	if closeWrite(stream) != nil {
		return
	}
	end := time.Now().Add(timeout)
	pause := lingerTimeout
	buffer := make([]byte, 8<<10)
	for discarded := 0; discarded < maxDiscarded; pause = discardPauseTimeout {
		if c.server.closing.Load() && time.Until(end) > lingerTimeout {
			end = time.Now().Add(lingerTimeout)
		}
		_ = c.SetReadDeadline(time.Now().Add(min(pause, time.Until(end))))
		n, err := c.Read(buffer)
		if err != nil {
			return
		}
		discarded += n
	}
}

// isFresh reports whether no request has begun on the connection yet.
func (c *conn) isFresh() bool { return !c.used.Load() && (c.lane == nil || !c.lane.HasServed()) }

// forceClose ends the connection from outside the goroutine that serves it.
func (c *conn) forceClose() {
	if c.lane == nil {
		_ = c.Close()
		return
	}
	// A request in the lane holds the socket open, and Close would wait for it.
	_ = c.CloseWrite()
	c.lane.Cancel()
	c.server.forget(c)
	go func() { _ = c.Close() }()
}
