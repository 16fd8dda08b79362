// Package netsink sends messages one way over a socket, which it dials again when needed.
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

// IsDatagram reports whether each message travels by itself.
func (n Network) IsDatagram() bool { return n == "udp" || n == "unixgram" }

// IsUnix reports whether the address is a path.
func (n Network) IsUnix() bool { return n == "unix" || n == "unixgram" }

// Writer is for one goroutine at a time.
type Writer struct {
	Network Network
	Address string
	// TLS is used if Network is "tls". Nil means the system's roots.
	TLS *tls.Config
	// Timeout bounds one Send.
	Timeout time.Duration

	conn net.Conn
	// peerClosed is closed when the peer has hung up.
	peerClosed chan struct{}
}

// Send writes messages, which carry their own framing. After an error, any number of them may have arrived.
func (s *Writer) Send(ctx context.Context, messages [][]byte) error {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	if err := s.connect(ctx); err != nil {
		return err
	}
	conn := s.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if !s.Network.IsDatagram() {
		messages = [][]byte{bytes.Join(messages, nil)}
	}
	for _, message := range messages {
		if _, err := conn.Write(message); err != nil {
			s.Close()
			if ctx.Err() != nil {
				return ctx.Err()
			}
			return err
		}
	}
	return nil
}

func (s *Writer) connect(ctx context.Context) (err error) {
	select {
	case <-s.peerClosed:
		s.Close()
	default:
	}
	if s.conn != nil {
		return nil
	}
	var conn net.Conn
	if s.Network == "tls" {
		conn, err = (&tls.Dialer{Config: s.TLS}).DialContext(ctx, "tcp", s.Address)
	} else {
		conn, err = new(net.Dialer).DialContext(ctx, string(s.Network), s.Address)
	}
	if err != nil {
		return err
	}
	ended := make(chan struct{})
	s.conn = conn
	s.peerClosed = ended
	if !s.Network.IsDatagram() {
		// The first write to a peer that has left succeeds, and is lost. Only a read tells in time.
		go func() {
			_, _ = io.Copy(io.Discard, conn)
			close(ended)
		}()
	}
	return nil
}

// Close hangs up. A later Send dials again.
func (s *Writer) Close() {
	if s.conn != nil {
		_ = s.conn.Close() // nothing is buffered here
	}
	s.conn = nil
	s.peerClosed = nil
}
