package audit

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/observe/netsink"
	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/settings"
)

// sink is where a device's lines go. One goroutine uses it.
type sink interface {
	// Send delivers lines, each with its newline, and returns nil only if the sink took them all. Any error but
	// a refusalError means that the sink is down.
	Send(ctx context.Context, lines [][]byte) error
	Close()
}

// connectedSink is a sink that may learn only after Send that lines were lost. netsink.Writer describes the methods.
type connectedSink interface {
	sink
	IsStream() bool
	Ended() <-chan struct{}
	Finish() error
}

// refusalError means that the sink answered, and found fault with a batch. The fault may be its own.
type refusalError struct {
	error
	// only holds the indexes of the refused lines, if the sink named them and accepted all the others.
	only []int
}

func isRefusal(err error) bool { return errors.As(err, new(refusalError)) }

// retryAfterError is a temporary failure.
type retryAfterError struct {
	error
	// wait is the delay that the sink asked for, if any.
	wait time.Duration
	// accepted is how many lines at the start of the batch the sink did take.
	accepted int
}

func newSink(log *Log, s *settings.AuditDevice) (sink, error) {
	const defaultTimeout = 10 * time.Second
	if s.Type == "file" {
		return newFileSink(log, s)
	}
	tlsConfig, err := s.TLS.Load()
	if err != nil {
		return nil, err
	}
	timeout := s.Timeout.Or(defaultTimeout)
	if s.Type == "http" {
		return newHTTPSink(log.node, s, tlsConfig, timeout)
	}
	socket := &netsink.Writer{Network: s.Network, Address: s.Address, TLS: tlsConfig, Timeout: timeout, Confirm: true}
	if s.Type == "syslog" {
		socket.Frame = syslog.Framer(cmp.Or(s.Facility, "auth"), cmp.Or(s.Tag, "authd"), "audit")
	}
	return socketSink{socket}, nil
}

// socketSink reports a line that is too long for a datagram as refused.
type socketSink struct{ *netsink.Writer }

func (s socketSink) Send(ctx context.Context, lines [][]byte) error {
	err := s.Writer.Send(ctx, lines)
	if errors.Is(err, syscall.EMSGSIZE) {
		return refusalError{error: err}
	}
	return err
}
