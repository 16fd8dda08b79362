package command

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/command/internal/handover"
	"github.com/authd-proxy/authd/internal/settings"
)

// adminPort is the listener of the admin API.
type adminPort struct {
	// socket is the plain TCP listener, which an upgrade passes on.
	socket net.Listener
	// listener is socket, or TLS on top of it.
	listener net.Listener
	server   *http.Server
	logger   hclog.Logger
	// certificate is nil on a port without TLS.
	certificate atomic.Pointer[tls.Certificate]
	// open counts the open connections, plus one while the accept loop runs. At zero,
	// no call is in progress and none can start.
	open atomic.Int64
	// closing makes each call the last of its connection.
	closing atomic.Bool
}

// listenAdmin returns nil if there are no settings.
func listenAdmin(s *settings.Admin, sockets *handover.Inherited, logger hclog.Logger) (*adminPort, error) {
	if s == nil {
		return nil, nil
	}
	certificate, err := adminCertificate(s)
	if err != nil {
		return nil, err
	}
	listener := sockets.Take(adminSocket, s.Address)
	if listener == nil {
		if listener, err = net.Listen("tcp", s.Address); err != nil {
			return nil, fmt.Errorf("admin: %w", err)
		}
	}
	p := &adminPort{socket: listener, listener: listener, logger: logger, server: &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          logger.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}}
	if certificate != nil {
		p.certificate.Store(certificate)
		p.listener = tls.NewListener(listener, &tls.Config{
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return p.certificate.Load(), nil },
		})
	}
	p.warnIfExposed(listener.Addr().(*net.TCPAddr))
	return p, nil
}

// adminCertificate returns nil if the settings, which may be nil, ask for no TLS.
func adminCertificate(s *settings.Admin) (*tls.Certificate, error) {
	if s == nil || s.TLS == nil {
		return nil, nil
	}
	certificate, err := settings.LoadKeyPair(s.TLS.CertFile, s.TLS.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("admin.tls: %w", err)
	}
	return &certificate, nil
}

func (p *adminPort) usesTLS() bool { return p.certificate.Load() != nil }

// replaceCertificate sets the certificate for new connections. It cannot turn TLS on or off.
func (p *adminPort) replaceCertificate(certificate *tls.Certificate) {
	if p.usesTLS() && certificate != nil {
		p.certificate.Store(certificate)
	}
}

func (p *adminPort) warnIfExposed(bound *net.TCPAddr) {
	if !p.usesTLS() && !bound.IP.IsLoopback() {
		p.logger.Warn("the admin API has no TLS on a public address, so tokens cross the network in the clear; add a tls block to admin", "address", bound.String())
	}
}

// url returns the address at which others reach this port. For a port that is bound
// to all interfaces, it uses the host of peerAddress.
func (p *adminPort) url(peerAddress string) string {
	bound := p.listener.Addr().(*net.TCPAddr)
	host := bound.IP.String()
	if bound.IP.IsUnspecified() {
		host, _, _ = net.SplitHostPort(peerAddress)
		if host == "" {
			host = "127.0.0.1"
		}
	}
	scheme := "http://"
	if p.usesTLS() {
		scheme = "https://"
	}
	return scheme + net.JoinHostPort(host, strconv.Itoa(bound.Port))
}

// serve starts to accept connections, in the background, once hold is closed.
func (p *adminPort) serve(handler http.Handler, hold <-chan struct{}) {
	p.server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.closing.Load() {
			w.Header().Set("Connection", "close")
		}
		handler.ServeHTTP(w, r)
	})
	p.server.ConnState = p.countConnections
	p.open.Add(1)
	p.logger.Info("admin API is listening", "address", p.listener.Addr().String())
	go func() {
		defer p.open.Add(-1)
		<-hold
		if err := p.server.Serve(p.listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			p.logger.Error("admin API listener failed", "error", err)
		}
	}()
}

const maxAdminConnections = 4096

func (p *adminPort) countConnections(conn net.Conn, state http.ConnState) {
	switch state {
	case http.StateNew:
		// The API's budgets bound only the calls that have shown a token.
		if p.open.Add(1) > maxAdminConnections {
			_ = conn.Close()
		}
	case http.StateClosed, http.StateHijacked:
		p.open.Add(-1)
	}
}

// adminIdleGrace is how long an upgrade leaves an idle connection open, as the listeners do.
const adminIdleGrace = 250 * time.Millisecond

// finishCalls closes the port, and waits until the open connections have ended or ctx
// is done. Unlike shutdown, it answers a client that has connected but not yet sent its request.
// Closing an idle connection loses a call that is already on its way, and clients do not repeat
// a write. So such a connection may make one more call within idleGrace.
func (p *adminPort) finishCalls(ctx context.Context, idleGrace time.Duration) {
	p.closing.Store(true)
	_ = p.listener.Close()
	grace, cancel := context.WithTimeout(ctx, idleGrace)
	defer cancel()
	p.awaitNoConnections(grace)
	p.server.SetKeepAlivesEnabled(false)
	p.awaitNoConnections(ctx)
}

func (p *adminPort) awaitNoConnections(ctx context.Context) {
	for p.open.Load() > 0 && ctx.Err() == nil {
		time.Sleep(2 * time.Millisecond)
	}
}

func (p *adminPort) shutdown(ctx context.Context) {
	// Nothing is left to do about an error in closing.
	if p.server.Shutdown(ctx) != nil {
		_ = p.server.Close()
	}
	_ = p.listener.Close()
}
