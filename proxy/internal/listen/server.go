package listen

import (
	"context"
	"maps"
	"net"
	"net/http"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/pace"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/certs"
	"github.com/authd-proxy/authd/proxy/internal/fastlane"
)

// DefaultSendTimeout is how long a client may leave a response unread.
const DefaultSendTimeout = time.Minute

// server is the connections that one port took under one version of its settings.
type server struct {
	set    *Set
	logger hclog.Logger
	// settings may be replaced, but only by settings for which canServe is true.
	settings atomic.Pointer[settings.Listener]
	fixed    fixedSettings
	// certs is nil without TLS.
	certs *certs.Store
	std   *stdServer
	// grpc is nil unless this is a decision listener with HTTP/2. It is set before the first connection.
	grpc decide.ConnServer
	// lane is nil if net/http serves every request.
	lane       *fastlane.Server
	refusalLog logdedup.Throttle

	// closing makes each response the last of its connection. It is set while mu is
	// held, so that no connection joins conns afterwards.
	closing atomic.Bool
	// quiesced is closed during drain, once idle connections have had their grace and the unused ones are closed.
	quiesced chan struct{}
	// ended is closed when drain returns.
	ended chan struct{}

	// mu guards conns, and the key of each.
	mu sync.Mutex
	// conns holds the open connections. Each is counted once in its port's caps.
	conns map[*conn]struct{}
}

// fixedSettings are the settings that a running server cannot change.
type fixedSettings struct {
	maxHeaderSize                           int64
	headerTimeout, idleTimeout, sendTimeout time.Duration
	tcp, decides, http2                     bool
}

func fixedSettingsOf(l *settings.Listener) fixedSettings {
	return fixedSettings{
		maxHeaderSize: l.MaxHeaderSize.Or(64 << 10),
		headerTimeout: l.HeaderTimeout.Or(10 * time.Second),
		idleTimeout:   l.IdleTimeout.Or(2 * time.Minute),
		sendTimeout:   l.SendTimeout.Or(DefaultSendTimeout),
		tcp:           l.Mode == settings.ModeTCP,
		decides:       l.Mode == settings.ModeDecision,
		http2:         l.UsesHTTP2(),
	}
}

// newServer loads the TLS files but starts nothing, so a server that is never started needs no cleaning up.
func newServer(set *Set, l *settings.Listener) (s *server, err error) {
	s = &server{
		set: set, logger: set.config.Logger.With("listener", l.Name), fixed: fixedSettingsOf(l),
		quiesced: make(chan struct{}), ended: make(chan struct{}), conns: map[*conn]struct{}{},
	}
	s.settings.Store(l)
	s.std = newStdServer(s)
	if set.config.FastLane && !s.fixed.tcp {
		s.lane = s.newLane()
	}
	if l.TLS != nil {
		s.certs, err = certs.New(l.TLS, s.fixed.protocols(), set.config.Issued)
	}
	return s, err
}

func (s *server) newLane() *fastlane.Server {
	lane, err := fastlane.New(fastlane.Config{
		Handler: s, Logger: s.logger, Closing: &s.closing,
		HeaderTimeout: s.fixed.headerTimeout, IdleTimeout: s.fixed.idleTimeout, SendTimeout: s.fixed.sendTimeout,
	})
	if err != nil {
		s.logger.Debug("the fast lane is unavailable on this system", "error", err)
	}
	return lane
}

func (f fixedSettings) protocols() []string {
	switch {
	case f.tcp:
		return nil
	case f.http2:
		return []string{"h2", "http/1.1"}
	}
	return []string{"http/1.1"}
}

func (s *server) start() {
	s.startGRPC()
	go func() { _ = s.std.http.Serve(s.std) }() // it fails only by being shut down
	if s.certs != nil {
		go s.followFiles()
	}
}

func (s *server) canServe(l *settings.Listener) bool {
	return s.fixed == fixedSettingsOf(l) && reflect.DeepEqual(s.settings.Load().TLS, l.TLS)
}

// update replaces the settings with ones for which canServe is true.
func (s *server) update(l *settings.Listener) {
	s.settings.Store(l)
	if s.certs != nil {
		_ = s.refresh() // followFiles logs the error
	}
}

func (s *server) followFiles() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for failures := 0; ; {
		select {
		case <-s.ended:
			return
		case <-ticker.C:
		}
		err := s.refresh()
		// Log from the second failure in a row, and then once a minute. A single failure may only mean
		// that the certificate was written a moment before its private key.
		failures++
		if err == nil {
			failures = 0
		} else if failures%60 == 2 {
			s.logger.Error("cannot load the changed TLS files, so the last good ones stay in use", "error", err)
		}
	}
}

// refresh loads changed TLS files, and closes the connections of clients that they no longer trust.
func (s *server) refresh() error {
	changed, err := s.certs.Refresh()
	if !changed {
		return err
	}
	s.logger.Info("loaded the changed TLS files")
	for _, c := range s.openConns() {
		if state := c.secure.Load(); state != nil && !s.certs.StillTrusts(state.VerifiedChains) {
			c.forceClose()
		}
	}
	return nil
}

// serveOrRefuse serves a connection or refuses it. It reports false, having done neither, if the server is being retired.
func (s *server) serveOrRefuse(socket net.Conn, g *connCaps) bool {
	l := s.settings.Load()
	c := &conn{Conn: socket, server: s, caps: g, remote: socket.RemoteAddr(), local: socket.LocalAddr()}
	if s.lane != nil {
		c.lane = s.lane.Wrap(c)
	}
	s.mu.Lock()
	if s.closing.Load() {
		s.mu.Unlock()
		return false
	}
	refusedBy := g.enter(l)
	if refusedBy == "" {
		s.conns[c] = struct{}{}
	}
	s.mu.Unlock()
	if refusedBy != "" {
		s.logRefusal(refusedBy, c.remote)
		_ = socket.Close()
	} else if proxied := l.ProxyProtocol && l.TrustedProxies.Contains(c.address()); proxied || c.admit(l) {
		go c.serve(l, proxied)
	}
	return true
}

func (s *server) logRefusal(refusedBy string, peer net.Addr) {
	if s.refusalLog.Allow() {
		s.logger.Warn("refusing connections", "limit", refusedBy, "peer", peer.String())
	}
}

// forget stops counting a connection. It may be called more than once.
func (s *server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, open := s.conns[c]; open {
		delete(s.conns, c)
		c.caps.leave(c.key)
	}
}

func (s *server) openConns() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

var closeConnection = []string{"close"}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	pace.Wait(pace.Request)
	if s.closing.Load() && r.Header["Upgrade"] == nil {
		// On HTTP/2 this sends GOAWAY.
		w.Header()["Connection"] = closeConnection
	}
	s.set.config.Request(w, r, s.settings.Load())
}

// Closing an idle connection loses a request that is already on its way. So drain first waits
// idleGrace, in which a busy client gets a response with "Connection: close". It waits up to
// freshGrace for a client that has connected but not yet sent a request.
const idleGrace, freshGrace = 250 * time.Millisecond, 2 * time.Second

// drain ends each connection once it has no request, and all of them if the Set aborts.
func (s *server) drain() {
	defer close(s.ended)
	s.mu.Lock()
	s.closing.Store(true)
	s.mu.Unlock()
	began := time.Now()
	running := s.set.requests
	s.await(running, func(open []*conn) bool {
		waited := time.Since(began)
		return waited > freshGrace || (waited > idleGrace && !slices.ContainsFunc(open, (*conn).isFresh))
	})
	for _, c := range s.openConns() {
		if c.isFresh() {
			c.forceClose()
		}
	}
	close(s.quiesced)
	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() { _ = s.std.http.Shutdown(running) })
	if s.grpc != nil {
		stopping.Go(s.grpc.Drain)
	}
	s.await(running, func(open []*conn) bool {
		for _, c := range open {
			if c.lane != nil && c.lane.Dismiss() {
				c.forceClose()
			}
		}
		return false
	})
	for _, c := range s.openConns() {
		c.forceClose()
	}
}

// await returns once done is true, no connection is left or ctx has ended.
// It polls, so that requests need not signal it.
func (s *server) await(ctx context.Context, done func(open []*conn) bool) {
	for pause := time.Millisecond; ctx.Err() == nil; pause = min(2*pause, 25*time.Millisecond) {
		if open := s.openConns(); len(open) == 0 || done(open) {
			return
		}
		time.Sleep(pause)
	}
}
