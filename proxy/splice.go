package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
)

// splice copies bytes both ways between two connections.
type splice struct {
	client      net.Conn
	server      upstream.Conn
	idleTimeout time.Duration
	// sendTimeout bounds each write to the client.
	sendTimeout time.Duration
	// allowHalfOpen lets the client go on for as long as it likes once the server has ended its half.
	allowHalfOpen bool
	// closeOnClientEOF is for a protocol with no half-close, where a client that stops sending has gone.
	closeOnClientEOF bool
	// idle closes both connections when no byte has moved either way for idleTimeout.
	idle     *time.Timer
	timedOut atomic.Bool
}

// halfCloseTimeout is how long a client may go on once the server has ended its half.
const halfCloseTimeout = 5 * time.Second

// run sends head to the client and early to the server, and returns once both directions have ended.
// countIn and countOut return how many bytes may pass. Fewer than they were given ends the splice.
func (s *splice) run(ctx context.Context, head, early []byte, countIn, countOut func(int) int) traffic.Ending {
	defer s.close()
	defer context.AfterFunc(ctx, s.close)()
	s.idle = time.AfterFunc(s.idleTimeout, func() { s.timedOut.Store(true); s.close() })
	defer s.idle.Stop()
	if _, err := (*spliceClient)(s).Write(head); err != nil {
		return clientEnding(err)
	}
	var inbound sync.WaitGroup
	inbound.Go(func() {
		s.copy(s.server, io.MultiReader(bytes.NewReader(early), s.client), countIn)
		if s.closeOnClientEOF {
			s.close()
		}
	})
	s.copy((*spliceClient)(s), s.server, countOut)
	if !s.allowHalfOpen {
		defer time.AfterFunc(halfCloseTimeout, s.close).Stop()
	}
	inbound.Wait()
	if s.timedOut.Load() {
		return traffic.ClientTimeout
	}
	return traffic.Completed
}

// copy copies one direction. It passes EOF on as a half-close, and closes both connections on any
// other error.
func (s *splice) copy(to io.Writer, from io.Reader, count func(int) int) {
	buffer := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buffer)
	var err error
	for err == nil {
		var n int
		if n, err = from.Read(buffer[:]); n > 0 {
			s.idle.Reset(s.idleTimeout)
			allowed := count(n)
			if _, writeErr := to.Write(buffer[:allowed]); writeErr != nil {
				err = writeErr
			} else if allowed < n {
				err = errCutOff
			}
		}
	}
	if half, can := to.(interface{ CloseWrite() error }); !errors.Is(err, io.EOF) || !can || half.CloseWrite() != nil {
		s.close()
	}
}

func (s *splice) close() {
	_ = s.client.Close()
	_ = s.server.Close()
}

// spliceClient is the client's end of a splice, as a writer that keeps to the send timeout.
type spliceClient splice

func (c *spliceClient) Write(p []byte) (int, error) {
	_ = c.client.SetWriteDeadline(time.Now().Add(c.sendTimeout))
	n, err := c.client.Write(p)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.timedOut.Store(true)
	}
	return n, err
}

func (c *spliceClient) CloseWrite() error {
	if half, can := c.client.(interface{ CloseWrite() error }); can {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
