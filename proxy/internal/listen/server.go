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

	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/certs"
	"github.com/authd-proxy/authd/proxy/internal/fastlane"
)

// DefaultSendTimeout is how long a client may leave a response unread.
const DefaultSendTimeout = time.Minute

// server is the connections that one port took under one version of its settings.
type server struct {
	set      *Set
	logger   hclog.Logger
	settings atomic.Pointer[settings.Listener]
	limits   limits
	// certs is nil without TLS.
	certs    *certs.Store
	standard *standard
	// lane is nil if net/http serves every request.
	lane       *fastlane.Server
	refusalLog logdedup.Throttle

	// closing makes each response the last of its connection.
	closing atomic.Bool
	// settled is closed once no connection takes another request, and ended once none is left.
	settled, ended chan struct{}

	mu    sync.Mutex
	conns map[*conn]struct{}
}

// limits are the settings that a running server cannot change.
type limits struct {
	headerSize         int64
	header, idle, send time.Duration
	tcp, http2         bool
}

func limitsOf(l *settings.Listener) limits {
	return limits{
		headerSize: l.MaxHeaderSize.Or(64 << 10),
		header:     l.HeaderTimeout.Or(10 * time.Second),
		idle:       l.IdleTimeout.Or(2 * time.Minute),
		send:       l.SendTimeout.Or(DefaultSendTimeout),
		tcp:        l.Mode == settings.ModeTCP,
		http2:      l.UsesHTTP2(),
	}
}

// newServer returns a server that holds nothing until it is started.
func newServer(set *Set, l *settings.Listener) (s *server, err error) {
	s = &server{
		set: set, logger: set.config.Logger.With("listener", l.Name), limits: limitsOf(l),
		settled: make(chan struct{}), ended: make(chan struct{}), conns: map[*conn]struct{}{},
	}
	s.settings.Store(l)
	s.standard = newStandard(s)
	if set.config.FastLane && !s.limits.tcp {
		s.lane = s.newLane()
	}
	if l.TLS != nil {
		s.certs, err = certs.New(l.TLS, s.limits.protocols(), set.config.Issued)
	}
	return s, err
}

func (s *server) newLane() *fastlane.Server {
	lane, err := fastlane.New(fastlane.Config{
		Handler: s, Logger: s.logger, Closing: &s.closing,
		HeaderTimeout: s.limits.header, IdleTimeout: s.limits.idle, SendTimeout: s.limits.send,
	})
	if err != nil {
		s.logger.Debug("there is no fast lane on this system", "error", err)
	}
	return lane
}

func (l limits) protocols() []string {
	switch {
	case l.tcp:
		return nil
	case l.http2:
		return []string{"h2", "http/1.1"}
	}
	return []string{"http/1.1"}
}

func (s *server) start() {
	go func() { _ = s.standard.http.Serve(s.standard) }() // it fails only by being shut down
	if s.certs != nil {
		go s.followFiles()
	}
}

func (s *server) canServe(l *settings.Listener) bool {
	return s.limits == limitsOf(l) && reflect.DeepEqual(s.settings.Load().TLS, l.TLS)
}

// update takes settings that the server can serve.
func (s *server) update(l *settings.Listener) {
	s.settings.Store(l)
	if s.certs != nil {
		_ = s.refresh() // followFiles reports a fault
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
		// One failure may be a certificate that was written a moment before its key.
		failures++
		if err == nil {
			failures = 0
		} else if failures%60 == 2 {
			s.logger.Error("cannot load the changed TLS files, so the last good ones stay in use", "error", err)
		}
	}
}

// refresh loads changed TLS files, and cuts off the clients that they no longer admit.
func (s *server) refresh() error {
	changed, err := s.certs.Refresh()
	if !changed {
		return err
	}
	s.logger.Info("loaded the changed TLS files")
	for _, c := range s.open() {
		if state := c.secure.Load(); state != nil && !s.certs.StillTrusts(state.VerifiedChains) {
			c.cut()
		}
	}
	return nil
}

// take serves a connection or refuses it. It reports false, having done neither, if the server is being retired.
func (s *server) take(socket net.Conn, g *gate) bool {
	l := s.settings.Load()
	c := &conn{Conn: socket, server: s, gate: g, remote: socket.RemoteAddr(), local: socket.LocalAddr()}
	if s.lane != nil {
		c.lane = s.lane.Wrap(c)
	}
	s.mu.Lock()
	if s.closing.Load() {
		s.mu.Unlock()
		return false
	}
	limit := g.enter(l)
	if limit == "" {
		s.conns[c] = struct{}{}
	}
	s.mu.Unlock()
	if limit != "" {
		s.logRefusal(limit, c.remote)
		_ = socket.Close()
	} else if proxied := l.ProxyProtocol && l.TrustedProxies.Contains(c.address()); proxied || c.admit(l) {
		go c.serve(l, proxied)
	}
	return true
}

func (s *server) logRefusal(limit string, peer net.Addr) {
	if s.refusalLog.Allow() {
		s.logger.Warn("refusing connections", "limit", limit, "peer", peer.String())
	}
}

// forget may be called more than once.
func (s *server) forget(c *conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, open := s.conns[c]; open {
		delete(s.conns, c)
		c.gate.leave(c.key)
	}
}

func (s *server) open() []*conn {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.conns))
}

var closeConnection = []string{"close"}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.closing.Load() && r.Header["Upgrade"] == nil {
		// On HTTP/2 this sends GOAWAY.
		w.Header()["Connection"] = closeConnection
	}
	s.set.config.Request(w, r, s.settings.Load())
}

// A request that is on its way is lost if its connection is closed as idle. So a busy client gets
// idleGrace in which to be told to leave, and one that has just connected gets freshGrace.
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
	for _, c := range s.open() {
		if c.isFresh() {
			c.cut()
		}
	}
	close(s.settled)
	var stopping sync.WaitGroup
	defer stopping.Wait()
	stopping.Go(func() { _ = s.standard.http.Shutdown(running) })
	s.await(running, func(open []*conn) bool {
		for _, c := range open {
			if c.lane != nil && c.lane.Dismiss() {
				c.cut()
			}
		}
		return false
	})
	for _, c := range s.open() {
		c.cut()
	}
}

// await polls, so that requests pay nothing for it, until done or no connection is left.
func (s *server) await(ctx context.Context, done func(open []*conn) bool) {
	for pause := time.Millisecond; ctx.Err() == nil; pause = min(2*pause, 25*time.Millisecond) {
		if open := s.open(); len(open) == 0 || done(open) {
			return
		}
		time.Sleep(pause)
	}
}
