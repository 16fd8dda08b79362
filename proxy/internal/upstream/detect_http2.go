package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// http1OnlyLifetime is how long a server that refused HTTP/2 is not asked again.
const http1OnlyLifetime = 10 * time.Second

// http2Support is what is known about whether a server speaks HTTP/2. Under protocol = "auto" a request's
// Content-Type asks for HTTP/2, but a client may put any type on a request to any server.
type http2Support struct {
	speaks atomic.Bool
	// refusedUntil is the monotime.Time until which the server is taken to speak only HTTP/1.
	refusedUntil atomic.Int64
	// asking is held by the one request that asks the server. It is a channel so that a wait for it can end.
	asking chan struct{}
}

func (s *http2Support) known() (speaks, known bool) {
	speaks = s.speaks.Load()
	return speaks, speaks || monotime.Now() < monotime.Time(s.refusedUntil.Load())
}

// forget is called after a failure, since another program may now have the address.
func (s *http2Support) forget() {
	s.speaks.Store(false)
	s.refusedUntil.Store(0)
}

// speaksHTTP2 asks the server unless the answer is known. It fails only if the server cannot be reached.
func (e *endpoint) speaksHTTP2(ctx context.Context) (bool, error) {
	s := &e.http2Support
	if speaks, known := s.known(); known {
		return speaks, nil
	}
	// The wait for a turn shares the timeout, so that requests to a dead server do not time out one after another.
	ctx, cancel := context.WithTimeout(ctx, e.connectTimeout)
	defer cancel()
	select {
	case s.asking <- struct{}{}:
		defer func() { <-s.asking }()
		if speaks, known := s.known(); known {
			return speaks, nil
		}
	case <-ctx.Done():
		return false, &Failure{ConnectTimeout, ctx.Err()}
	}
	speaks, err := e.askForHTTP2(ctx)
	if speaks {
		s.speaks.Store(true)
	} else if err == nil && !errors.Is(ctx.Err(), context.Canceled) {
		s.refusedUntil.Store(int64(monotime.Now().Add(http1OnlyLifetime)))
	}
	return speaks, err
}

// askForHTTP2 opens a connection that carries no request.
func (e *endpoint) askForHTTP2(ctx context.Context) (bool, error) {
	connected := false
	conn, err := e.dial(ctx, dialOptions{protocol: "h2", wrap: func(conn net.Conn) net.Conn {
		connected = true
		return conn
	}})
	switch {
	case err != nil && ctx.Err() != nil:
		return false, &Failure{ConnectTimeout, ctx.Err()}
	case err != nil && !connected:
		return false, err
	case err != nil:
		// The handshake failed. If that has another cause than HTTP/2, it fails for HTTP/1.1 too.
		return false, nil
	}
	defer func() { _ = conn.Close() }()
	// A server that stays silent is taken for HTTP/1, in time for those that wait for their turn.
	_ = conn.SetDeadline(time.Now().Add(e.connectTimeout / 2))
	return e.credentials != nil || answersPreface(conn), nil
}

// answersPreface reports whether the server answers the start of HTTP/2 with its settings.
func answersPreface(conn net.Conn) bool {
	const emptySettings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
	if _, err := io.WriteString(conn, http2.ClientPreface+emptySettings); err != nil {
		return false
	}
	frame, err := http2.ReadFrameHeader(conn)
	return err == nil && frame.Type == http2.FrameSettings && frame.StreamID == 0
}
