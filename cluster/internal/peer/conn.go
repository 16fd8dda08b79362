package peer

import (
	"context"
	"crypto/tls"
	"net"
)

// Conn is an authenticated connection to another node.
type Conn struct {
	net.Conn
	Remote Identity

	// socket is the TCP connection under TLS.
	socket        net.Conn
	networkClosed context.Context
	// untrack cancels the closing of socket along with the network.
	untrack func() bool
}

// track wraps a connection, and arranges for it to be closed when the network
// is.
func (n *Network) track(socket net.Conn, secured *tls.Conn) *Conn {
	return &Conn{
		Conn:          secured,
		socket:        socket,
		networkClosed: n.closed,
		untrack:       context.AfterFunc(n.closed, func() { _ = socket.Close() }),
	}
}

// Write fails as soon as the network is closed. The sockets are closed a little
// later, by other goroutines, and a failed node must send nothing in between.
func (c *Conn) Write(p []byte) (int, error) {
	if c.networkClosed.Err() != nil {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

// Close closes the socket without TLS's close_notify, which can block for
// seconds if the peer is unreachable. Every protocol on top frames its own
// messages, so it still detects a truncated one.
func (c *Conn) Close() error {
	c.untrack()
	return c.socket.Close()
}

// Listener is the net.Listener of one service.
type Listener struct {
	address advertisedAddr
	conns   chan *Conn
	closed  context.Context
	cancel  context.CancelFunc
}

func newListener(parent context.Context, address string) *Listener {
	l := &Listener{address: advertisedAddr(address), conns: make(chan *Conn)}
	l.closed, l.cancel = context.WithCancel(parent)
	return l
}

// deliver passes conn to Next. It reports false if the listener is closed or
// does not take it in time.
func (l *Listener) deliver(conn *Conn) bool {
	ctx, cancel := context.WithTimeout(l.closed, handshakeTimeout)
	defer cancel()
	select {
	case l.conns <- conn:
		return true
	case <-ctx.Done():
		return false
	}
}

// Next waits for a connection. It returns nil once the listener is closed.
func (l *Listener) Next() *Conn {
	select {
	case conn := <-l.conns:
		return conn
	case <-l.closed.Done():
		return nil
	}
}

// Accept implements net.Listener.
func (l *Listener) Accept() (net.Conn, error) {
	if conn := l.Next(); conn != nil {
		return conn, nil
	}
	return nil, net.ErrClosed
}

// Close implements net.Listener.
func (l *Listener) Close() error {
	l.cancel()
	return nil
}

// Addr returns the advertised address, with its host name unresolved.
func (l *Listener) Addr() net.Addr { return l.address }

type advertisedAddr string

func (advertisedAddr) Network() string  { return "tcp" }
func (a advertisedAddr) String() string { return string(a) }
