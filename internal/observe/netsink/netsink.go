// Package netsink writes messages to a socket, and reconnects when needed.
package netsink

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"net"
	"time"
)

// Network is the kind of a socket.
type Network string

// Choices implements schema.Enum.
func (Network) Choices() []string { return []string{"tcp", "tls", "udp", "unix", "unixgram"} }

// IsDatagram reports whether each message is sent as a packet of its own.
func (n Network) IsDatagram() bool { return n == "udp" || n == "unixgram" }

// IsUnix reports whether the address is a path.
func (n Network) IsUnix() bool { return n == "unix" || n == "unixgram" }

// Writer sends messages to one address. It dials at the first Send, and again after an error or after the peer
// has closed the connection. It is not safe for concurrent use.
type Writer struct {
	Network Network
	Address string
	// TLS is used if Network is "tls". Nil means the system's roots.
	TLS *tls.Config
	// Timeout bounds one Send.
	Timeout time.Duration

	// conn is nil while there is no connection.
	conn net.Conn
	// peerClosed is closed when a read from conn ends. It is never closed for datagrams.
	peerClosed chan struct{}
}

// Send writes messages, which carry their own framing. After an error, any number of them may have arrived.
func (w *Writer) Send(ctx context.Context, messages [][]byte) error {
	ctx, cancel := context.WithTimeout(ctx, w.Timeout)
	defer cancel()
	if err := w.connect(ctx); err != nil {
		return err
	}
	conn := w.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if !w.Network.IsDatagram() {
		messages = [][]byte{bytes.Join(messages, nil)}
	}
	for _, message := range messages {
		if _, err := conn.Write(message); err != nil {
			w.Close()
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return err
		}
	}
	return nil
}

func (w *Writer) connect(ctx context.Context) (err error) {
	select {
	case <-w.peerClosed:
		w.Close()
	default:
	}
	if w.conn != nil {
		return nil
	}
	var conn net.Conn
	if w.Network == "tls" {
		conn, err = (&tls.Dialer{Config: w.TLS}).DialContext(ctx, "tcp", w.Address)
	} else {
		conn, err = new(net.Dialer).DialContext(ctx, string(w.Network), w.Address)
	}
	if err != nil {
		return err
	}
	peerClosed := make(chan struct{})
	w.conn = conn
	w.peerClosed = peerClosed
	if !w.Network.IsDatagram() {
		// The first write after the peer has closed succeeds, but its data is lost. Keep a read pending to notice the
		// close before that write.
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			close(peerClosed)
		}()
	}
	return nil
}

// Close closes the connection. A later Send dials again.
func (w *Writer) Close() {
	if w.conn != nil {
		_ = w.conn.Close() // nothing is buffered here
	}
	w.conn = nil
	w.peerClosed = nil
}
