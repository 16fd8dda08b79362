// Package api serves the admin HTTP API, in Vault's wire format.
package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/command/internal/api/console"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/observe/audit"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/proxy"
)

// Config holds the parts of a node that the API works on.
type Config struct {
	Cluster *cluster.Node
	Limiter *limiter.Limiter
	Proxy   *proxy.Proxy
	Audit   *audit.Log
	// Metrics must already observe Proxy. New registers the node's other parts with it.
	Metrics *metrics.Metrics
	// Health has the checks that sys/health reports. It must be the cluster's Board.
	Health    *health.Board
	RootToken string
	// Ready reports whether the node can serve. By default it can once it has
	// caught up and the cluster has its first policy.
	Ready func() bool
	// Reload reads the config files again.
	Reload func(context.Context) error
	// AwaitChangeEntries, if set, waits until Audit has the entries of the revisions so far.
	AwaitChangeEntries func(context.Context)
	Logger             hclog.Logger
}

// Server is the handler of the admin port.
type Server struct {
	config      Config
	routes      []route
	rootToken   atomic.Pointer[policy.Token]
	metricsOpen atomic.Bool
	started     time.Time
	budgets     budgets

	stop    context.CancelFunc
	workers sync.WaitGroup
}

// New returns a Server, which sweeps expired leases until it is closed.
func New(config Config) *Server {
	if config.Logger == nil {
		config.Logger = hclog.NewNullLogger()
	}
	if config.Ready == nil {
		config.Ready = func() bool { return config.Cluster.Status().Ready && config.Cluster.View().State.Seeded() }
	}
	s := &Server{config: config, routes: routes(), started: time.Now()}
	s.budgets = budgets{newBudget(), newBudget(), newBudget(), newBudget()}
	s.SetRootToken(config.RootToken)
	config.Cluster.Handle(backendTopic, s.answerBackendStatus)
	config.Cluster.Handle(auditKeysTopic, s.answerAuditKeys)
	config.Metrics.Watch(metrics.Node{Audit: config.Audit, Cluster: s.reportCluster, View: config.Cluster.View, Limiter: config.Limiter, Proxy: config.Proxy})
	config.Cluster.Handle(statsTopic, s.answerStats)
	ShareActivity(config.Cluster, config.Limiter)
	running, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.workers.Go(func() { s.sweep(running) })
	s.workers.Go(func() { s.storeKeyUses(running) })
	return s
}

// SetRootToken replaces this node's root token. Tokens created from the old one stop working here.
func (s *Server) SetRootToken(token string) {
	s.rootToken.Store(new(policy.HashToken(token)))
	s.config.Cluster.SetRootToken(token)
}

// Close ends the background work. It does not wait for calls in progress.
func (s *Server) Close() {
	s.stop()
	s.workers.Wait()
}

// ServeHTTP serves the console and the API. Every API call takes the same steps: find
// the route, identify the caller, check its policy and the route's scope, audit the
// request, run the handler, audit the response, and send it.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if console.Serve(w, r) {
		return
	}
	c := &call{server: s, request: r, writer: w, ctx: r.Context(), id: uuid.NewString()}
	if r.ContentLength != 0 {
		// net/http drains an unread body before it sends the answer, so the deadline must be
		// set even for a route that reads none.
		c.setReadDeadline(time.Now().Add(bodyTimeout))
	}
	defer c.releaseHeld()
	answer, err := c.dispatch()
	if err != nil {
		answer = c.errorReply(err)
	}
	if err := c.endAudit(answer, err); err != nil {
		answer = c.errorReply(err)
	}
	c.send(answer)
}

// dispatch fills in the call step by step, and runs its handler.
func (c *call) dispatch() (*reply, error) {
	routeErr := c.findRoute()
	if routeErr == nil && c.route.scope == scopePublic {
		return c.route.handle(c)
	}
	if routeErr == nil && c.route.scrape && c.server.metricsOpen.Load() {
		return c.handleWithinBudget()
	}
	// Only calls that need a token are audited, as in Vault: health checks would flood the log.
	refusal := c.authorise(routeErr)
	if err := cmp.Or(c.beginAudit(refusal == nil), refusal); err != nil {
		return nil, err
	}
	return c.handleWithinBudget()
}

func (c *call) authorise(routeErr error) error {
	// Report a bad token before a bad path, so that a caller without a token cannot discover the routes.
	if err := cmp.Or(c.identify(), routeErr); err != nil {
		return err
	}
	if !c.caller.mayCall(c.route) {
		return errDenied
	}
	if err := c.enterDelegation(); err != nil {
		return err
	}
	return cmp.Or(c.checkNoWrapping(), c.enterScope(), c.readDryRun(), c.readPreconditions(), c.setOrigin())
}

// sweep deletes expired leases every second, while this node leads. It only frees
// storage: every check of a lease compares its expiry with the clock.
func (s *Server) sweep(running context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-running.Done():
			return
		case <-ticker.C:
		}
		node := s.config.Cluster
		status := node.Status() // a node that is not ready may not have checked its clock yet
		now := wallclock.Now()
		if !status.IsLeader() || !status.Ready || !node.View().State.HasExpired(now) {
			continue
		}
		if _, err := node.Write(running, policy.Command{Now: now}); err != nil && !errors.Is(err, context.Canceled) {
			s.config.Logger.Debug("could not sweep expired leases", "error", err)
		}
	}
}
