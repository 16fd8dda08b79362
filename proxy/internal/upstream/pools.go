package upstream

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/session"
	"github.com/authd-proxy/authd/proxy/internal/sticky"
)

// Options are a node's settings for all its pools.
type Options struct {
	Logger hclog.Logger
	// FastLane sends plain HTTP/1.1 requests without net/http.
	FastLane bool
	// Sessions holds the sessions that on_marked_down ends. It may be nil.
	Sessions *session.Table
}

// Pools holds a node's pools.
type Pools struct {
	options     Options
	defaults    *settings
	endpoints   interner[endpointKey, endpoint]
	credentials interner[policy.BackendTLS, credentials]
	stickTables sticky.Tables
	// listed keeps the credentials of the last ClientCertificates alive, so that the next one finds them loaded.
	listed atomic.Pointer[map[policy.BackendTLS]*credentials]

	// background is cancelled by Close, which stops discovery and health checks. workers counts their goroutines.
	background context.Context
	stop       context.CancelFunc
	workers    sync.WaitGroup

	// mu guards the fields below. It is taken before any Pool's mu.
	mu    sync.Mutex
	state *policy.State
	named map[string]*Pool
	// trackers holds, by the name of a backend, the pools that track its checks.
	trackers map[string][]*Pool
}

// New returns pools for no backends.
func New(options Options) *Pools {
	if options.Logger == nil {
		options.Logger = hclog.NewNullLogger()
	}
	ps := &Pools{options: options, defaults: newSettings(&policy.Backend{}, nil), named: map[string]*Pool{}}
	ps.background, ps.stop = context.WithCancel(context.Background())
	return ps
}

// Update follows a change of policy. It does not wait for the network.
func (ps *Pools) Update(state *policy.State) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	// A cluster that becomes a secondary keeps its local backends, and takes its primary's salt.
	newSalt := ps.state != nil && !bytes.Equal(ps.state.Salt(), state.Salt())
	if ps.background.Err() != nil || (!newSalt && state.Same(ps.state, policy.KindBackend, policy.KindBackendOverride)) {
		return
	}
	ps.state = state
	for name, pool := range ps.named {
		if policy.Get[*policy.Backend](state, name) == nil {
			pool.retire()
			ps.stickTables.Drop(name)
			delete(ps.named, name)
		}
	}
	for backend := range policy.All[*policy.Backend](state) {
		pool := ps.named[backend.Name]
		if pool == nil {
			pool = &Pool{pools: ps}
			ps.named[backend.Name] = pool
		}
		if newSalt && backend.Local {
			backend = new(*backend) // configure compares pointers
		}
		pool.configure(backend, policy.Get[*policy.BackendOverride](state, backend.Name), state.Salt())
	}
	ps.noteSharedCookies()
	ps.noteTrackers()
}

// Backend returns the pool of a backend in the last Update, or nil.
func (ps *Pools) Backend(name string) *Pool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return ps.named[name]
}

// URL returns a pool of one server, with the default settings. It needs no closing.
func (ps *Pools) URL(address policy.URL) *Pool {
	location := address.Location()
	only := &server{name: location.Address, destination: ps.destination(ps.defaults, location), weight: 1}
	only.identity = &session.Server{Name: only.name, Address: location.Address}
	pool := &Pool{pools: ps, servers: []*server{only}, single: only}
	pool.settings.Store(ps.defaults)
	return pool
}

// Close stops background work and closes idle connections.
func (ps *Pools) Close() {
	ps.mu.Lock()
	ps.stop()
	ps.mu.Unlock()
	ps.workers.Wait()
	for _, e := range ps.endpoints.all() {
		e.retireConnections()
	}
}
