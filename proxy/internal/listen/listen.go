// Package listen keeps a node's proxy ports open across reloads.
package listen

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/settings"
)

const (
	defaultMaxHeaderSize = 64 << 10
	defaultHeaderTimeout = 10 * time.Second
	defaultIdleTimeout   = 2 * time.Minute
	// headerSlack is what net/http reads beyond its MaxHeaderBytes.
	headerSlack = 4096
)

// Handler serves a request that came in on a listener with these settings.
type Handler func(http.ResponseWriter, *http.Request, *settings.Listener)

// Set is a node's listeners.
type Set struct {
	handler Handler
	logger  hclog.Logger
	// requests is the parent of every request's context, so that abort also ends hijacked connections.
	requests context.Context
	abort    context.CancelFunc
	draining sync.WaitGroup

	mu     sync.Mutex
	ports  []*port
	closed bool
}

// port is one server on one socket.
type port struct {
	settings atomic.Pointer[settings.Listener]
	socket   *net.TCPListener
	server   *http.Server
}

// New returns a Set with no listeners.
func New(handler Handler, logger hclog.Logger) *Set {
	s := &Set{handler: handler, logger: logger}
	s.requests, s.abort = context.WithCancel(context.Background())
	return s
}

// Apply makes wanted the listeners, or changes nothing. An address that stays
// keeps its socket, and requests in flight on one that goes are finished.
func (s *Set) Apply(wanted []settings.Listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("the proxy has shut down")
	}
	unclaimed := slices.Clone(s.ports)
	var next []*port
	for i := range wanted {
		p, err := s.prepare(&wanted[i], claim(&unclaimed, &wanted[i]))
		if err != nil {
			for _, opened := range without(next, s.ports) {
				_ = opened.socket.Close()
			}
			return fmt.Errorf("listener %q: %w", wanted[i].Name, err)
		}
		next = append(next, p)
	}
	for i, p := range next {
		p.settings.Store(new(wanted[i]))
	}
	for _, p := range without(next, s.ports) {
		go s.serve(p)
	}
	for _, p := range without(s.ports, next) {
		s.retire(p)
	}
	s.ports = next
	return nil
}

// claim takes from ports the one that l should continue, if there is one.
func claim(ports *[]*port, l *settings.Listener) *port {
	i := slices.IndexFunc(*ports, func(p *port) bool {
		// Several listeners may ask for port 0, and only their names tell them apart.
		old := p.settings.Load()
		return old.Address == l.Address && (old.Name == l.Name || !strings.HasSuffix(l.Address, ":0"))
	})
	if i < 0 {
		return nil
	}
	claimed := (*ports)[i]
	*ports = slices.Delete(*ports, i, i+1)
	return claimed
}

func without(ports, others []*port) []*port {
	return slices.DeleteFunc(slices.Clone(ports), func(p *port) bool { return slices.Contains(others, p) })
}

// prepare returns old if it can serve l, and otherwise a port that is not serving yet.
func (s *Set) prepare(l *settings.Listener, old *port) (*port, error) {
	p := &port{}
	p.server = s.newServer(l, p)
	var socket net.Listener
	var err error
	switch {
	case old == nil:
		socket, err = net.Listen("tcp", l.Address)
	case sameLimits(old.server, p.server):
		return old, nil
	default:
		// A running server's limits cannot change, so a new one takes over its socket.
		socket, err = duplicate(old.socket)
	}
	if err != nil {
		return nil, err
	}
	p.socket = socket.(*net.TCPListener)
	return p, nil
}

func (s *Set) newServer(l *settings.Listener, p *port) *http.Server {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(true)
	protocols.SetUnencryptedHTTP2(true)
	return &http.Server{
		Handler:           http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { s.handler(w, r, p.settings.Load()) }),
		Protocols:         protocols,
		MaxHeaderBytes:    int(l.MaxHeaderSize.Or(defaultMaxHeaderSize)) - headerSlack,
		ReadHeaderTimeout: l.HeaderTimeout.Or(defaultHeaderTimeout),
		IdleTimeout:       l.IdleTimeout.Or(defaultIdleTimeout),
		BaseContext:       func(net.Listener) context.Context { return s.requests },
		ErrorLog:          s.logger.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Debug}),
	}
}

func sameLimits(a, b *http.Server) bool {
	return a.MaxHeaderBytes == b.MaxHeaderBytes && a.ReadHeaderTimeout == b.ReadHeaderTimeout && a.IdleTimeout == b.IdleTimeout
}

func duplicate(socket *net.TCPListener) (net.Listener, error) {
	file, err := socket.File()
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return net.FileListener(file)
}

func (s *Set) serve(p *port) {
	if err := p.server.Serve(p.socket); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
		s.logger.Error("a listener has failed", "listener", p.settings.Load().Name, "error", err)
	}
}

// retire frees the address at once, and lets the port's requests finish in the background.
func (s *Set) retire(p *port) {
	_ = p.socket.Close()
	s.draining.Go(func() {
		_ = p.server.Shutdown(s.requests)
		_ = p.server.Close()
	})
}

// Addresses returns the address that each listener is bound to, by name.
func (s *Set) Addresses() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	addresses := make(map[string]string, len(s.ports))
	for _, p := range s.ports {
		addresses[p.settings.Load().Name] = p.socket.Addr().String()
	}
	return addresses
}

// Shutdown closes every port and waits for its connections, hijacked ones
// apart. When ctx ends, every request that is left is cancelled.
func (s *Set) Shutdown(ctx context.Context) {
	context.AfterFunc(ctx, s.abort)
	s.mu.Lock()
	for _, p := range s.ports {
		s.retire(p)
	}
	s.ports, s.closed = nil, true
	s.mu.Unlock()
	s.draining.Wait()
}
