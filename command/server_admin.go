package command

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/settings"
)

// adminPort is the listener of the admin API.
type adminPort struct {
	listener net.Listener
	server   *http.Server
	logger   hclog.Logger
}

// listenAdmin returns nil if there are no settings.
func listenAdmin(s *settings.Admin, logger hclog.Logger) (*adminPort, error) {
	if s == nil {
		return nil, nil
	}
	listener, err := net.Listen("tcp", s.Address)
	if err != nil {
		return nil, fmt.Errorf("admin: %w", err)
	}
	return &adminPort{listener: listener, logger: logger, server: &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          logger.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}}, nil
}

// url is where others reach this port. If it listens everywhere, they use the host of peerAddress.
func (p *adminPort) url(peerAddress string) string {
	bound := p.listener.Addr().(*net.TCPAddr)
	host := bound.IP.String()
	if bound.IP.IsUnspecified() {
		if host, _, _ = net.SplitHostPort(peerAddress); host == "" {
			host = "127.0.0.1"
		}
	}
	return "http://" + net.JoinHostPort(host, strconv.Itoa(bound.Port))
}

func (p *adminPort) serve(handler http.Handler) {
	p.server.Handler = handler
	p.logger.Info("admin API is listening", "address", p.listener.Addr().String())
	go func() {
		if err := p.server.Serve(p.listener); !errors.Is(err, http.ErrServerClosed) {
			p.logger.Error("the admin API has stopped", "error", err)
		}
	}()
}

func (p *adminPort) shutdown(ctx context.Context) {
	// Nothing is left to do about an error in closing.
	if p.server.Shutdown(ctx) != nil {
		_ = p.server.Close()
	}
	_ = p.listener.Close()
}
