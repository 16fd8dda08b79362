package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
	"github.com/authd-proxy/authd/proxy/internal/session"
)

// Dial connects to one of the servers for a client at source who reached
// destination. The connection counts as the server's load until it is closed. s may be nil.
func (p *Pool) Dial(ctx context.Context, s *session.Session, source, destination netip.AddrPort) (Conn, Trace, *Failure) {
	x := &Exchange{Request: Request{Context: ctx, Session: s, ClientAddr: source.Addr()}, pool: p}
	hints := p.settings.Load().hintsFor(&x.Request)
	var conn net.Conn
	failure := p.attemptUntilDone(x, &hints, func(x *Exchange) (failure *Failure) {
		conn, failure = x.tryDial(dialOptions{source: source, destination: destination})
		return failure
	})
	if failure != nil {
		return nil, x.Trace, failure
	}
	sv := x.attempt.server
	return &tunnel{conn, sync.OnceFunc(func() { p.release(sv) })}, x.Trace, nil
}

// tryDial makes one attempt for a TCP listener.
func (x *Exchange) tryDial(o dialOptions) (net.Conn, *Failure) {
	e := x.attempt.destination.endpoint
	x.Trace.Server = e.address
	x.Trace.Attempts++
	if err := x.enterServer(); err != nil {
		return nil, x.classifyError(err)
	}
	ctx, cancel := x.untilEnded()
	defer cancel(nil)
	began := monotime.Now()
	conn, err := e.dial(ctx, o)
	x.Trace.Connect += monotime.Now().Sub(began)
	if err != nil {
		return nil, x.classifyError(err)
	}
	return conn, nil
}

// tunnel is a server's connection, handed to the caller.
type tunnel struct {
	io.ReadWriteCloser
	// release may be nil.
	release func()
}

func (t *tunnel) CloseWrite() error {
	if half, ok := t.ReadWriteCloser.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (t *tunnel) Close() error {
	if t.release != nil {
		defer t.release()
	}
	return t.ReadWriteCloser.Close()
}
