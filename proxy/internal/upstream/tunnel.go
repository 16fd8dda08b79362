package upstream

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"sync"

	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// Dial connects to one of the servers for a client at source who reached
// destination. The connection counts as the server's load until it is closed.
func (p *Pool) Dial(ctx context.Context, source, destination netip.AddrPort) (Conn, Trace, *Failure) {
	x := &Exchange{Request: Request{Context: ctx, ClientAddr: source.Addr()}, pool: p}
	hints := p.settings.Load().hintsFor(&x.Request)
	for {
		assigned, failure := p.acquire(ctx, &hints, &x.Trace)
		if failure != nil {
			return nil, x.Trace, failure
		}
		x.attempt.assignment = assigned
		x.Trace.Server = assigned.destination.endpoint.address
		x.Trace.Attempts++
		began := monotime.Now()
		conn, err := assigned.destination.endpoint.dial(ctx, dialOptions{source: source, destination: destination})
		x.Trace.Connect += monotime.Now().Sub(began)
		if err == nil {
			p.report(assigned, nil)
			p.endTrial(assigned)
			return &tunnel{conn, sync.OnceFunc(func() { p.release(assigned.server) })}, x.Trace, nil
		}
		failure = x.classifyError(err)
		retry := x.recordAttempt(failure) && p.markTried(assigned, &hints)
		p.release(assigned.server)
		if !retry {
			return nil, x.Trace, failure
		}
	}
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
