package accesslog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/authd-proxy/authd/internal/observe/netsink"
	"github.com/authd-proxy/authd/internal/observe/syslog"
	"github.com/authd-proxy/authd/internal/settings"
)

// sink is a destination. It is not safe for concurrent use.
type sink interface {
	// write sends whole lines. lost is how many may not have arrived, and is valid only with an error.
	write(ctx context.Context, lines []byte) (lost int, err error)
	close()
}

// brokenPipes is subscribed to SIGPIPE and never read. Without it, the runtime would end the process when the
// reader of standard output closes its pipe.
var brokenPipes = make(chan os.Signal, 1)

func openSink(s *settings.AccessLog) (sink, error) {
	if s.Syslog != nil {
		return openSyslog(s.Syslog)
	}
	if stream := map[string]*os.File{"": os.Stdout, "stdout": os.Stdout, "stderr": os.Stderr}[string(s.Path)]; stream != nil {
		signal.Notify(brokenPipes, syscall.SIGPIPE)
		return &fileSink{file: stream, isStdStream: true}, nil
	}
	// Without O_NONBLOCK, opening a named pipe with no reader would block a reload for ever.
	file, err := os.OpenFile(string(s.Path), os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	return &fileSink{file: file}, err
}

type fileSink struct {
	file *os.File
	// isStdStream is set for standard output and standard error, which must never be closed.
	isStdStream bool
	// torn says that the last write ended inside a line, as it may on a full disk.
	torn bool
}

var newline = []byte{'\n'}

func (s *fileSink) write(ctx context.Context, lines []byte) (int, error) {
	if !s.isStdStream {
		// Closing the file interrupts a write to a pipe that nobody reads.
		defer context.AfterFunc(ctx, s.close)()
	}
	if s.torn {
		if _, err := s.file.Write(newline); err != nil {
			return bytes.Count(lines, newline), err
		}
	}
	n, err := s.file.Write(lines)
	s.torn = n > 0 && lines[n-1] != '\n'
	return bytes.Count(lines[n:], newline), err
}

func (s *fileSink) close() {
	if !s.isStdStream {
		_ = s.file.Close() // nothing is buffered here
	}
}

type syslogSink struct{ writer *netsink.Writer }

func openSyslog(s *settings.Syslog) (sink, error) {
	tlsConfig, err := s.TLS.Load()
	frame := syslog.Framer(cmp.Or(s.Facility, "local0"), cmp.Or(s.Tag, "authd"), "access")
	return syslogSink{&netsink.Writer{Network: s.Network, Address: s.Address, TLS: tlsConfig, Timeout: 10 * time.Second, Frame: frame}}, err
}

func (s syslogSink) write(ctx context.Context, batch []byte) (lost int, failure error) {
	lines := slices.Collect(bytes.Lines(batch))
	network, err := s.writer.Connect(ctx)
	if err != nil {
		return len(lines), err
	}
	if !network.IsDatagram() {
		return len(lines), s.writer.Send(ctx, lines)
	}
	// Send each line separately, so that a line too long for a datagram is the only one lost.
	for i := range lines {
		if err := s.writer.Send(ctx, lines[i:i+1]); errors.Is(err, syscall.EMSGSIZE) {
			lost++
			failure = err
		} else if err != nil {
			return lost + len(lines) - i, err
		}
	}
	return lost, failure
}

func (s syslogSink) close() { s.writer.Close() }
