package listen

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/certs"
)

// Config is what a Set needs of its node.
type Config struct {
	// Request serves a request that came in on a listener with these settings.
	Request func(http.ResponseWriter, *http.Request, *settings.Listener)
	// Stream serves a connection to a TCP listener. The state is nil without TLS. serverName
	// is empty unless the listener has sni_backends and the client has asked for a valid name.
	Stream func(ctx context.Context, conn net.Conn, state *tls.ConnectionState, serverName string, l *settings.Listener)
	// Envoy, if set, serves the gRPC connections of decision listeners. Decider returns the decider of each.
	Envoy    decide.Envoy
	Decider  func(listener func() *settings.Listener, remoteAddr string) decide.Decider
	Issued   certs.Issued
	FastLane bool
	Logger   hclog.Logger
	// Inherited, if set, returns the socket that the process was given for a listener, or nil.
	Inherited func(name, address string) net.Listener
	// Hold, if set, delays accepting until it is closed. New connections wait in the kernel's queue meanwhile.
	Hold <-chan struct{}
}

// Set is a node's listeners.
type Set struct {
	config Config
	// requests is the parent of every request's context, so that abort also ends hijacked connections.
	requests context.Context
	abort    context.CancelFunc
	// draining counts the retired servers that still have connections.
	draining sync.WaitGroup

	// mu guards the fields below. It is held for the whole of Apply.
	mu     sync.Mutex
	ports  []*port
	closed bool
	// quiesced holds the quiesced channel of each server that Close retired,
	// so that a second Close waits for them too.
	quiesced []<-chan struct{}
}

// New returns a Set with no listeners.
func New(config Config) *Set {
	s := &Set{config: config}
	s.requests, s.abort = context.WithCancel(context.Background())
	return s
}

// plan is how one listener will be served.
type plan struct {
	settings *settings.Listener
	port     *port
	server   *server
}

// Apply replaces the listeners with wanted, or changes nothing if it fails. An address that stays
// keeps its socket. Requests in flight on a removed listener are finished.
func (s *Set) Apply(wanted []settings.Listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errors.New("the proxy has shut down")
	}
	unclaimed := slices.Clone(s.ports)
	var plans []plan
	for _, l := range wanted {
		next, err := s.prepare(&l, claim(&unclaimed, &l))
		if err != nil {
			for _, abandoned := range plans {
				if !slices.Contains(s.ports, abandoned.port) {
					_ = abandoned.port.socket.Close()
				}
			}
			return fmt.Errorf("listener %q: %w", l.Name, err)
		}
		plans = append(plans, next)
	}
	for _, p := range unclaimed {
		s.retire(p.close())
	}
	s.ports = nil
	for _, next := range plans {
		s.install(next)
	}
	return nil
}

// claim removes from ports, and returns, the one that already listens on
// l's address. It returns nil if there is none.
func claim(ports *[]*port, l *settings.Listener) *port {
	i := slices.IndexFunc(*ports, func(p *port) bool {
		// Several listeners may ask for port 0, and only their names tell them apart.
		old := p.settings()
		return old.Address == l.Address && (old.Name == l.Name || !strings.HasSuffix(l.Address, ":0"))
	})
	if i < 0 {
		return nil
	}
	claimed := (*ports)[i]
	*ports = slices.Delete(*ports, i, i+1)
	return claimed
}

// prepare does the steps that can fail: loading TLS files and, if old is nil, opening the socket.
func (s *Set) prepare(l *settings.Listener, old *port) (next plan, err error) {
	next = plan{settings: l, port: old}
	next.server, err = newServer(s, l)
	if err != nil || old != nil {
		return next, err
	}
	next.port, err = s.open(l)
	return next, err
}

// install puts a plan into effect. It keeps the port's running server if that
// can take the new settings, and otherwise retires it.
func (s *Set) install(next plan) {
	p := next.port
	s.ports = append(s.ports, p)
	defer p.caps.wake()
	old := p.server.Load()
	if old != nil {
		if err := setPermissions(next.settings); err != nil {
			s.config.Logger.Error("cannot change the permissions of a socket", "listener", next.settings.Name, "error", err)
		}
		if old.canServe(next.settings) {
			old.update(next.settings)
			return
		}
	}
	next.server.start()
	p.server.Store(next.server)
	if old == nil {
		go p.accept(s.config.Hold)
	} else {
		s.retire(old)
	}
}

// retire lets a server's requests finish in the background.
func (s *Set) retire(old *server) { s.draining.Go(old.drain) }

// Sockets returns each listener's socket, by name. The caller must not close them.
func (s *Set) Sockets() map[string]net.Listener {
	s.mu.Lock()
	defer s.mu.Unlock()
	sockets := make(map[string]net.Listener, len(s.ports))
	for _, p := range s.ports {
		sockets[p.settings().Name] = p.socket
	}
	return sockets
}

// Close closes every port, and returns once the connections that are left take no new requests.
func (s *Set) Close() {
	s.mu.Lock()
	for _, p := range s.ports {
		old := p.close()
		s.quiesced = append(s.quiesced, old.quiesced)
		s.retire(old)
	}
	s.ports = nil
	s.closed = true
	quiesced := s.quiesced
	s.mu.Unlock()
	for _, done := range quiesced {
		<-done
	}
}

// Shutdown is Close and a wait for every connection. When ctx ends, those that are left are cut off.
func (s *Set) Shutdown(ctx context.Context) {
	defer context.AfterFunc(ctx, s.abort)()
	s.Close()
	s.draining.Wait()
	s.abort()
}
