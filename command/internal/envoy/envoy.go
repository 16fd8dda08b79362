// Package envoy speaks Envoy's protocols for a decision listener: external authorization and the rate-limit
// service over gRPC, the latter also as JSON, and grpc.health.v1. It only translates, and a decide.Decider decides.
//
// gRPC and Envoy's messages are slow to link, so only the wiring in package command imports this package.
package envoy

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	ratelimitv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/pace"
)

// Config is what the health service needs of its node.
type Config struct {
	// Ready reports whether the node can decide, and Stopping whether it has begun to shut down.
	Ready, Stopping func() bool
}

// Services implements decide.Envoy.
type Services struct {
	config Config
	// viaHTTP returns the server for gRPC calls that net/http has read. It has no goroutine, so it needs no stopping.
	viaHTTP func() *grpc.Server
}

// New returns the services of one node.
func New(config Config) *Services {
	s := &Services{config: config}
	s.viaHTTP = sync.OnceValue(func() *grpc.Server { return s.newServer(nil) })
	return s
}

// newServer registers the services. draining, which may be nil, is closed when the server is to end its streams.
func (s *Services) newServer(draining <-chan struct{}, options ...grpc.ServerOption) *grpc.Server {
	server := grpc.NewServer(options...)
	authv3.RegisterAuthorizationServer(server, authorization{})
	ratelimitv3.RegisterRateLimitServiceServer(server, rateLimitService{})
	healthv1.RegisterHealthServer(server, &health{config: s.config, draining: draining})
	return server
}

// bodyTimeout bounds the time in which a call that an HTTP front has read must send its message.
const bodyTimeout = 10 * time.Second

type deciderKey struct{}

// ServeCall implements decide.Envoy.
func (s *Services) ServeCall(w http.ResponseWriter, r *http.Request, decider decide.Decider) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout)) // every front supports it
	if r.URL.Path == jsonPath {
		serveJSON(w, r, decider)
		return
	}
	s.viaHTTP().ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), deciderKey{}, decider)))
}

// takeDecider returns the decider of a call, once it is the call's turn to use the CPU.
func takeDecider(ctx context.Context) decide.Decider {
	if decider, ok := ctx.Value(deciderKey{}).(decide.Decider); ok {
		// The HTTP front has waited already.
		return decider
	}
	pace.Wait(pace.Request)
	caller, _ := peer.FromContext(ctx) // a server's context always has one
	return caller.Addr.(peerAddress).decider
}

// peerAddress carries a connection's decider through gRPC, which shows a handler nothing else of its connection.
type peerAddress struct {
	net.Addr
	decider decide.Decider
}

type peerConn struct {
	net.Conn
	address peerAddress
}

func (c *peerConn) RemoteAddr() net.Addr { return c.address }

// connServer is a grpc.Server, and the net.Listener through which it is given connections.
type connServer struct {
	server *grpc.Server
	given  chan net.Conn
	// closed is closed when the server begins to drain.
	closed chan struct{}
	close  func()
}

// NewConnServer implements decide.Envoy.
func (s *Services) NewConnServer(limits decide.ConnLimits) decide.ConnServer {
	const (
		maxStreams = 1000
		// workers keep their grown stacks from one call to the next. Further calls get goroutines of their own.
		workers = 64
		// A fixed window spares the pings with which gRPC would measure the network.
		windowSize = 1 << 20
	)
	c := &connServer{given: make(chan net.Conn), closed: make(chan struct{})}
	c.close = sync.OnceFunc(func() { close(c.closed) })
	c.server = s.newServer(c.closed,
		grpc.MaxConcurrentStreams(maxStreams), grpc.NumStreamWorkers(workers), grpc.MaxHeaderListSize(uint32(limits.MaxHeaderSize)),
		grpc.StaticConnWindowSize(windowSize), grpc.StaticStreamWindowSize(windowSize),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: limits.IdleTimeout, Time: limits.IdleTimeout, Timeout: limits.SendTimeout}),
		// By default gRPC hangs up on a client that pings more often than every five minutes.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Millisecond, PermitWithoutStream: true}),
	)
	go func() { _ = c.server.Serve(c) }() // it fails only by being stopped
	return c
}

func (c *connServer) ServeConn(conn net.Conn, decider decide.Decider) {
	select {
	case c.given <- &peerConn{conn, peerAddress{conn.RemoteAddr(), decider}}:
	case <-c.closed:
		_ = conn.Close()
	}
}

func (c *connServer) Drain() { c.server.GracefulStop() }

func (c *connServer) Accept() (net.Conn, error) {
	select {
	case conn := <-c.given:
		return conn, nil
	case <-c.closed:
		return nil, net.ErrClosed
	}
}

func (c *connServer) Close() error {
	c.close()
	return nil
}

func (c *connServer) Addr() net.Addr { return &net.TCPAddr{} }

// codeOf returns the gRPC code for the HTTP status of a refusal.
func codeOf(status int) codes.Code {
	switch status {
	case http.StatusBadRequest:
		return codes.InvalidArgument
	case http.StatusUnauthorized:
		return codes.Unauthenticated
	case http.StatusTooManyRequests:
		return codes.ResourceExhausted
	case http.StatusInternalServerError:
		return codes.Internal
	case http.StatusBadGateway, http.StatusServiceUnavailable:
		return codes.Unavailable
	case http.StatusGatewayTimeout:
		return codes.DeadlineExceeded
	}
	return codes.PermissionDenied
}
