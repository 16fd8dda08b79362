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

// conn is an accepted connection. Whoever closes it frees its place.
type conn struct {
	net.Conn
	server *server
	caps   *connCaps
	// key is what the gate counts the connection under, and is guarded by the server's lock.
	key netip.Addr
	// remote and local are those of the PROXY header, if there was one.
	remote, local net.Addr
	// secure is set once a TLS handshake is over.
	secure atomic.Pointer[tls.ConnectionState]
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

// address takes a peer on a Unix socket, who is on this host, for the loopback address.
func (c *conn) address() netip.Addr {
	if tcp, ok := c.remote.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

var started = time.Now()

// admit holds the connection to the limits that depend on its client, and closes it if they refuse.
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

// serve takes the connection as far as the code that speaks its protocol.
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
		defer func() { _ = stream.Close() }()
		c.used.Store(true)
		s.set.config.Stream(s.set.requests, stream, state, l)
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
	h := &headTimer{Conn: stream, conn: c, early: early, due: due}
	if c.secure.Load() != nil {
		c.server.std.give(secureHeadTimer{h})
	} else {
		c.server.std.give(h)
	}
}

// applyProxyHeader reads the PROXY header, if one is due.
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
		return errors.New("a limit on connections refused it")
	}
	return nil
}

func (c *conn) handshake(under net.Conn) (*tls.Conn, error) {
	store := c.server.certs
	secured := tls.Server(under, store.Config())
	version := store.Version()
	if err := secured.Handshake(); err != nil {
		// Every method starts with a capital, and no TLS record does.
		if header, ok := errors.AsType[tls.RecordHeaderError](err); ok && header.Conn != nil && header.RecordHeader[0] >= 'A' && header.RecordHeader[0] <= 'Z' {
			c.sendLast(c, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port speaks HTTPS.\n")
		}
		return nil, err
	}
	state := secured.ConnectionState()
	if certs.IsChallenge(&state) {
		_ = secured.Close()
		return nil, errors.New("it was an ACME challenge, which has been answered")
	}
	c.secure.Store(&state)
	// A change of the files passes over a handshake that is under way.
	if store.Version() != version && !store.StillTrusts(state.VerifiedChains) {
		return nil, errors.New("the client's certificate is no longer trusted")
	}
	return secured, nil
}

// lingerTimeout bounds a last answer, and then the wait for the client to take it.
const lingerTimeout = 500 * time.Millisecond

// sendLast sends the last thing that the client gets.
func (c *conn) sendLast(stream net.Conn, text string) {
	_ = stream.SetWriteDeadline(time.Now().Add(lingerTimeout))
	if _, err := io.WriteString(stream, text); err == nil {
		c.Linger(stream)
	}
}

// Linger reads on for a moment, since closing with bytes unread would reset the connection and lose the last answer.
func (c *conn) Linger(stream net.Conn) {
	if closeWrite(stream) == nil {
		_ = c.SetReadDeadline(time.Now().Add(lingerTimeout))
		_, _ = io.Copy(io.Discard, c)
	}
}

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
