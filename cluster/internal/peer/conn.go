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

	socket        net.Conn
	networkClosed context.Context // the network's
	untrack       func() bool
}

// track ties a connection's life to the network's.
func (n *Network) track(socket net.Conn, secured *tls.Conn) *Conn {
	return &Conn{
		Conn:          secured,
		socket:        socket,
		networkClosed: n.closed,
		untrack:       context.AfterFunc(n.closed, func() { _ = socket.Close() }),
	}
}

// Write refuses from the instant the network is closed, which is a little
// before the sockets are.
func (c *Conn) Write(p []byte) (int, error) {
	if c.networkClosed.Err() != nil {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(p)
}

// Close skips the TLS goodbye, which can block for seconds on a cut link.
// Every protocol on top frames its own messages.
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
