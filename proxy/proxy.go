package proxy

import (
	"cmp"
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/semaphore"

	"github.com/authd-proxy/authd/internal/decide"
	"github.com/authd-proxy/authd/internal/keyuse"
	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/observe/spans"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/proxy/internal/acme"
	"github.com/authd-proxy/authd/proxy/internal/attempts"
	"github.com/authd-proxy/authd/proxy/internal/auth"
	"github.com/authd-proxy/authd/proxy/internal/listen"
	"github.com/authd-proxy/authd/proxy/internal/remainder"
	"github.com/authd-proxy/authd/proxy/internal/session"
	"github.com/authd-proxy/authd/proxy/internal/upstream"
	"github.com/authd-proxy/authd/quota"
)

// Limiter keeps the accounts of quotas. It should also be a Settler.
type Limiter interface {
	// Admit decides all the charges of one request together.
	Admit(context.Context, []quota.Charge) quota.Decision
	// Release frees the slots of an admitted request.
	Release([]quota.Charge)
	// Spend charges an amount known only afterwards, or refunds a negative one. It never blocks.
	Spend(*quota.Definition, quota.Key, int64)
}

// Config is what a Proxy needs of its node. Only Limiter is required.
type Config struct {
	Limiter Limiter
	Logger  hclog.Logger
	// Ready is asked for each request, which gets 503 while it is false.
	Ready func() bool
	// AuditFull is asked for each request, which gets 503 while it is true. A TCP connection is closed instead.
	AuditFull func() bool
	// MaxConcurrentRequests caps the requests in flight. Zero means 65,536.
	MaxConcurrentRequests int
	// FastLane lets authd's own HTTP/1.1 code serve plain requests.
	FastLane bool
	// Observers are told of every finished request, in order.
	Observers []traffic.Observer
	// Write changes the cluster's policy. Without it, no ACME certificate is ordered.
	Write func(context.Context, policy.Command) (policy.Result, error)
	// Inherited returns the socket that the process was given for a listener, or nil.
	Inherited func(name, address string) net.Listener
	// Hold leaves new connections in the kernel's queue until it is closed.
	Hold <-chan struct{}
	// Envoy serves gRPC and POST /json on decision listeners. Without it, those get 404.
	Envoy decide.Envoy
	// Tracer traces HTTP requests and the calls to decision listeners.
	Tracer spans.Tracer

	// costWaitTimeout replaces defaultCostWaitTimeout in tests.
	costWaitTimeout time.Duration
	// maxHeldBytes replaces defaultMaxHeldBytes in tests.
	maxHeldBytes int64
	// quotaReadTimeout replaces remainder.DefaultTimeout in tests.
	quotaReadTimeout time.Duration
}

// Proxy is a node's listeners and the pipeline behind them.
type Proxy struct {
	config    Config
	logger    hclog.Logger
	listeners *listen.Set
	issuer    *acme.Manager
	pools     *upstream.Pools
	sessions  *session.Table
	passwords *auth.Passwords
	settler   Settler
	attempts  attempts.Queues
	// usageReads has room for maxUsageReads.
	usageReads *semaphore.Weighted
	// heldBytes has room for Config.maxHeldBytes.
	heldBytes *semaphore.Weighted
	// remainders reads quotas for rules.
	remainders *remainder.Reader

	// tables is nil until the first Update.
	tables atomic.Pointer[tables]
	// served is what Listen last applied, or nil.
	served atomic.Pointer[[]settings.Listener]
	// inFlight counts the requests and TCP connections between decision.begin and decision.end.
	inFlight atomic.Int64
	// tarpitted counts those of inFlight that wait in a tarpit.
	tarpitted atomic.Int64
	// compressing counts those of inFlight that hold a compressor.
	compressing atomic.Int64
	// stopping ends when Shutdown begins.
	stopping context.Context
	stop     context.CancelFunc

	// These throttle the log lines that a client could otherwise cause without bound.
	shadowLog, failureLog, dumpLog logdedup.SubjectThrottle
	hints                          hints
	warnedQuotas                   quotaIDSet
}

const defaultMaxConcurrentRequests = 1 << 16

// New returns a Proxy with no listeners, which answers 503 until its first Update.
func New(config Config) *Proxy {
	config.MaxConcurrentRequests = cmp.Or(config.MaxConcurrentRequests, defaultMaxConcurrentRequests)
	config.maxHeldBytes = cmp.Or(config.maxHeldBytes, defaultMaxHeldBytes)
	p := &Proxy{config: config, logger: config.Logger, passwords: auth.NewPasswords(), settler: settlerOf(config.Limiter)}
	p.usageReads = semaphore.NewWeighted(maxUsageReads)
	p.heldBytes = semaphore.NewWeighted(config.maxHeldBytes)
	p.stopping, p.stop = context.WithCancel(context.Background())
	if p.logger == nil {
		p.logger = hclog.NewNullLogger()
	}
	source, _ := config.Limiter.(remainder.Source)
	p.remainders = remainder.New(source, cmp.Or(config.quotaReadTimeout, remainder.DefaultTimeout), p.logger)
	p.issuer = acme.New(config.Write, func() bool { return config.Ready == nil || config.Ready() }, p.logger.Named("acme"))
	p.listeners = listen.New(listen.Config{
		Request: p.serveHTTP, Stream: p.serveTCP, Issued: p.issuer, Envoy: config.Envoy, Decider: p.deciderFor,
		FastLane: config.FastLane, Logger: p.logger, Inherited: config.Inherited, Hold: config.Hold,
	})
	p.sessions = new(session.Table)
	p.pools = upstream.New(upstream.Options{Logger: p.logger, Sessions: p.sessions, FastLane: config.FastLane})
	return p
}

// Update makes new requests use view. Call it for every change of policy, in order.
func (p *Proxy) Update(view *policy.View) {
	p.pools.Update(view.State)
	p.issuer.Update(view.State)
	p.tables.Store(p.compile(view))
}

// Listen opens, keeps, updates and closes ports so that listeners are the ones
// served. On an error, nothing has changed.
func (p *Proxy) Listen(listeners []settings.Listener) error {
	err := p.listeners.Apply(listeners)
	if err == nil {
		p.issuer.Want(listeners)
		p.served.Store(&listeners)
	}
	return err
}

// Addresses returns the address that each listener is bound to, by name.
func (p *Proxy) Addresses() map[string]string {
	addresses := map[string]string{}
	for name, socket := range p.Sockets() {
		addresses[name] = socket.Addr().String()
	}
	return addresses
}

// Sockets returns each listener's socket by name, for another process to be given a copy.
func (p *Proxy) Sockets() map[string]net.Listener { return p.listeners.Sockets() }

// StopListening closes the listeners, and returns once no new request can begin. Those in flight go on.
func (p *Proxy) StopListening() {
	p.issuer.Close()
	p.listeners.Close()
}

// KeyUses returns the uses of issued keys that this node has seen, for the admin API to show and to store.
func (p *Proxy) KeyUses() *keyuse.Log {
	if current := p.tables.Load(); current != nil {
		return current.users.KeyUses()
	}
	return keyuse.NewLog()
}

// InFlight returns how many requests are under way, and how many may be.
func (p *Proxy) InFlight() (current, capacity int) {
	return int(p.inFlight.Load()), p.config.MaxConcurrentRequests
}

// Shutdown closes the listeners and waits for the requests in flight. If ctx
// ends first, it cuts them off and returns ctx's error.
func (p *Proxy) Shutdown(ctx context.Context) error {
	defer p.pools.Close()
	p.issuer.Close()
	p.stop()
	p.listeners.Shutdown(ctx)
	// A request may outlast its connection.
	p.awaitIdle(ctx)
	if ctx.Err() == nil {
		return nil
	}
	// Requests that were cut off still have slots to free and records to write.
	cleanup, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	p.awaitIdle(cleanup)
	return ctx.Err()
}

// awaitIdle returns when no request is in flight, or ctx ends. It polls, so that a request need not
// signal its end.
func (p *Proxy) awaitIdle(ctx context.Context) {
	for p.inFlight.Load() > 0 && ctx.Err() == nil {
		time.Sleep(5 * time.Millisecond)
	}
}
