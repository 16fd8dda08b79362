// Package netsink writes messages to a socket, and reconnects when needed.
//
// A plain socket has no acknowledgements, so a write that succeeds proves little. With
// [Writer.Confirm], Send uses what signs there are: the kernel's count of the bytes that the
// peer has not yet taken, a TLS alert, an ICMP error, and a connection that ends as soon as it is
// used. The last sign comes after Send: a receiver that closes a stream with data unread
// resets it. [Writer.Ended] and [Writer.Finish] report that.
package netsink

import (
	"context"
	"crypto/tls"
	"errors"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

// Network is the kind of a socket.
type Network string

// Choices implements schema.Enum.
func (Network) Choices() []string { return []string{"tcp", "tls", "udp", "unix", "unixgram"} }

// IsDatagram reports whether each message is sent as a packet of its own.
func (n Network) IsDatagram() bool { return n == "udp" || n == "unixgram" }

// IsUnix reports whether the address is a path.
func (n Network) IsUnix() bool { return n == "unix" || n == "unixgram" }

const (
	// maxChunkBytes bounds one write to a stream, unless a single message is longer.
	maxChunkBytes = 64 << 10
	// datagramsPerPause keeps a backlog from overrunning a UDP receiver's buffer at once.
	datagramsPerPause = 16
	// maxStallTimeout bounds the growth of Writer.stallTimeout.
	maxStallTimeout = 5 * time.Minute
)

// Writer sends messages to one address. It dials at the first Send, and again after an error or after the peer
// has closed the connection. It is not safe for concurrent use.
type Writer struct {
	// Network may be either kind of Unix socket for a path. The kind that is found there is used.
	Network Network
	Address string
	// TLS is used if Network is "tls". Nil means the system's roots.
	TLS *tls.Config
	// Timeout bounds a dial, and a wait in which the receiver takes nothing.
	Timeout time.Duration
	// Frame returns what to write for a message on this kind of socket. Nil means the message itself.
	Frame func(Network, []byte) []byte
	// Confirm makes Send wait until the receiver has taken the messages, as far as the socket can tell.
	Confirm bool

	// conn is nil while there is no connection.
	conn *connection
	// stallTimeout replaces Timeout for an hour after lastStall, and doubles with each stall. TCP shows a slow
	// reader's progress only in large steps, so a fixed timeout could make it start again for ever.
	stallTimeout time.Duration
	lastStall    time.Time
}

// Connect dials if there is no connection, and returns the kind of the socket.
func (w *Writer) Connect(ctx context.Context) (Network, error) {
	if w.conn != nil && w.conn.hasEnded() {
		if err := w.Finish(); err != nil && w.Confirm {
			return "", err
		}
	}
	if w.conn == nil {
		conn, err := w.dial(ctx)
		if err != nil {
			return "", err
		}
		w.conn = conn
	}
	return w.conn.network, nil
}

// Send writes messages. After an error, any number of them may have arrived.
func (w *Writer) Send(ctx context.Context, messages [][]byte) error {
	if _, err := w.Connect(ctx); err != nil {
		return err
	}
	conn := w.conn
	defer context.AfterFunc(ctx, conn.abort)()
	err := w.write(ctx, w.packets(messages))
	if err == nil && w.Confirm {
		err = conn.confirm(ctx, w.currentStallTimeout())
	}
	if err == nil || errors.Is(err, syscall.EMSGSIZE) {
		return err
	}
	conn.abort()
	w.conn = nil
	if errors.Is(err, errStalled) {
		w.stallTimeout = max(w.Timeout, min(2*w.currentStallTimeout(), maxStallTimeout))
		w.lastStall = time.Now()
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

func (w *Writer) currentStallTimeout() time.Duration {
	if time.Since(w.lastStall) < time.Hour {
		return w.stallTimeout
	}
	return w.Timeout
}

// packets frames messages, and for a stream joins them into chunks.
func (w *Writer) packets(messages [][]byte) (packets [][]byte) {
	network := w.conn.network
	for _, message := range messages {
		if w.Frame != nil {
			message = w.Frame(network, message)
		}
		if len(packets) == 0 || network.IsDatagram() || len(packets[len(packets)-1])+len(message) > maxChunkBytes {
			packets = append(packets, nil)
		}
		packets[len(packets)-1] = append(packets[len(packets)-1], message...)
	}
	return packets
}

func (w *Writer) write(ctx context.Context, packets [][]byte) error {
	conn := w.conn
	timeout := w.currentStallTimeout()
	for i, packet := range packets {
		if w.Confirm && !conn.network.IsDatagram() {
			// Write only what the kernel can take whole. If the connection is then given up, it does not end in the
			// middle of a message.
			if err := conn.awaitUntaken(ctx, maxChunkBytes, timeout); err != nil {
				return err
			}
		}
		if w.Confirm && conn.network == "udp" && (i+1)%datagramsPerPause == 0 {
			ctxtime.Sleep(ctx, time.Millisecond)
		}
		if err := conn.write(packet, timeout); err != nil {
			return err
		}
	}
	return nil
}

// IsStream reports whether there is a connection, and it is a stream. A stream's receiver may hold megabytes that
// it has not read.
func (w *Writer) IsStream() bool { return w.conn != nil && !w.conn.network.IsDatagram() }

// Ended is closed when the receiver has ended the connection. It is nil while there is none.
func (w *Writer) Ended() <-chan struct{} {
	if w.conn == nil {
		return nil
	}
	return w.conn.ended
}

// Finish closes the connection. It returns an error if the receiver may not have read all that was sent on it.
func (w *Writer) Finish() error {
	if w.conn == nil {
		return nil
	}
	defer w.Close()
	return w.conn.finish()
}

// Close closes the connection. A later Send dials again.
func (w *Writer) Close() {
	if w.conn != nil {
		_ = w.conn.stream.Close() // nothing is buffered here
	}
	w.conn = nil
}
