package netsink

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
)

const (
	// settleTimeout is how long a connection must last after its first messages. A load balancer with no
	// server behind it takes the bytes, and only then closes.
	settleTimeout = 200 * time.Millisecond
	// finishTimeout is how long a receiver has to close its side after the sender has.
	finishTimeout = 500 * time.Millisecond
	// resetTimeout is how long a reset may take to follow TLS's closing alert.
	resetTimeout    = 100 * time.Millisecond
	maxPollInterval = 20 * time.Millisecond
)

var (
	errStalled  = errors.New("the receiver has stopped reading")
	errClosed   = errors.New("the receiver closed the connection")
	errReplaced = errors.New("the receiver's socket was replaced")
)

type connection struct {
	network Network
	address string
	// stream is socket, or the TLS connection on top of it.
	socket, stream net.Conn
	// socketFile is the file of a unixgram receiver, as it was at the dial.
	socketFile os.FileInfo

	// ended is closed when reading from the connection ends. endErr is then nil if the receiver closed it in order.
	ended  chan struct{}
	endErr error
	// halfClosed says that the receiver closed its side before anything was written. It may still be reading.
	halfClosed bool
	// settled says that the connection has outlived settleTimeout.
	settled bool
}

// watch keeps a read pending, because only a read shows a close, an alert or an ICMP error when it happens.
func (c *connection) watch() {
	defer close(c.ended)
	_, c.endErr = io.Copy(io.Discard, struct{ io.Reader }{c.stream})
	if c.endErr != nil || c.network != "tls" {
		return
	}
	_ = c.socket.SetReadDeadline(time.Now().Add(resetTimeout)) // if the socket is closed, the read fails at once
	if _, err := c.socket.Read(make([]byte, 1)); errors.Is(err, syscall.ECONNRESET) {
		c.endErr = err
	}
}

func (c *connection) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

// failure returns why the connection has ended, or nil if it has not.
func (c *connection) failure() error {
	if c.halfClosed || !c.hasEnded() {
		return nil
	}
	return cmp.Or(c.endErr, errClosed)
}

// awaitEnd waits until the connection ends, until is closed, or timeout passes.
func (c *connection) awaitEnd(ctx context.Context, until <-chan struct{}, timeout time.Duration) {
	select {
	case <-c.ended:
	case <-until:
	case <-ctx.Done():
	case <-time.After(timeout):
	}
}

func (c *connection) abort() { _ = c.socket.Close() }

func (c *connection) write(packet []byte, timeout time.Duration) error {
	if err := c.stream.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	_, err := c.stream.Write(packet)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errStalled
	}
	return err
}

// confirm returns nil once the receiver has taken all that was written.
func (c *connection) confirm(ctx context.Context, timeout time.Duration) error {
	if err := c.awaitUntaken(ctx, 0, timeout); err != nil {
		return err
	}
	if c.network == "unixgram" {
		return c.checkReceiver()
	}
	if c.settled {
		return nil
	}
	c.awaitEnd(ctx, nil, settleTimeout)
	c.settled = true
	return cmp.Or(c.failure(), ctx.Err())
}

// awaitUntaken waits until the receiver has taken all but atMost bytes. Over TCP that means acknowledged, and on a
// Unix socket it means read. It fails if nothing is taken for timeout.
func (c *connection) awaitUntaken(ctx context.Context, atMost int, timeout time.Duration) error {
	var last int
	var deadline time.Time
	for pause := time.Millisecond; ; pause = min(2*pause, maxPollInterval) {
		untaken, err := c.untaken()
		if err != nil || untaken <= atMost {
			return err
		}
		if err := c.failure(); err != nil {
			return err
		}
		if untaken != last {
			last = untaken
			deadline = time.Now().Add(timeout)
		}
		if time.Now().After(deadline) {
			return errStalled
		}
		if !ctxtime.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
}

// untaken returns the size of the socket's send queue, or the error that is pending on the socket.
func (c *connection) untaken() (size int, err error) {
	socket, ok := c.socket.(syscall.Conn)
	if !ok {
		return 0, nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	var pending int
	err = raw.Control(func(fd uintptr) {
		size = sendQueueSize(int(fd))
		pending, _ = syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_ERROR) // every socket has it
	})
	if pending != 0 {
		return 0, fmt.Errorf("sending to %s: %w", c.address, syscall.Errno(pending))
	}
	return size, err
}

// checkReceiver tells a unixgram receiver that read its messages from one that exited. Both empty the send queue.
func (c *connection) checkReceiver() error {
	probe, err := net.Dial("unixgram", c.address)
	if err != nil {
		return err
	}
	_ = probe.Close() // nothing was sent
	now, err := os.Stat(c.address)
	if err == nil && c.socketFile != nil && (!os.SameFile(now, c.socketFile) || !now.ModTime().Equal(c.socketFile.ModTime())) {
		return errReplaced
	}
	return nil
}

// finish closes the sending side of a stream. A receiver that then closes in order has read everything.
func (c *connection) finish() error {
	if stream, ok := c.stream.(interface{ CloseWrite() error }); ok && !c.network.IsDatagram() && !c.hasEnded() {
		if err := stream.CloseWrite(); err != nil {
			return err
		}
		c.awaitEnd(context.Background(), nil, finishTimeout)
		if !c.hasEnded() {
			return errStalled
		}
	}
	if c.hasEnded() {
		return c.endErr
	}
	return nil
}
