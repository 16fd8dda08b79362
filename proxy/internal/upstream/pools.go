package upstream

import (
	"context"
	"runtime"
	"sync"
	"weak"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
)

// Options are a node's settings for all its pools.
type Options struct {
	Logger hclog.Logger
	// FastLane sends plain HTTP/1.1 requests without net/http.
	FastLane bool
}

// Pools holds a node's pools.
type Pools struct {
	options     Options
	defaults    *settings
	endpoints   interner[endpointKey, endpoint]
	credentials interner[policy.BackendTLS, credentials]

	// background is the life of discovery and health checks.
	background context.Context
	stop       context.CancelFunc
	workers    sync.WaitGroup

	mu    sync.Mutex
	state *policy.State
	named map[string]*Pool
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
	if ps.background.Err() != nil || state.Same(ps.state, policy.KindBackend, policy.KindBackendOverride) {
		return
	}
	ps.state = state
	for name, pool := range ps.named {
		if policy.Get[*policy.Backend](state, name) == nil {
			pool.retire()
			delete(ps.named, name)
		}
	}
	for backend := range policy.All[*policy.Backend](state) {
		pool := ps.named[backend.Name]
		if pool == nil {
			pool = &Pool{pools: ps}
			ps.named[backend.Name] = pool
		}
		pool.configure(backend, policy.Get[*policy.BackendOverride](state, backend.Name), state.Salt())
	}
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
		e.closeIdle()
	}
}

// interner shares one value for each key, for as long as anything uses it.
type interner[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]weak.Pointer[V]
}

func (in *interner[K, V]) get(key K, create func() *V) *V {
	in.mu.Lock()
	defer in.mu.Unlock()
	value := in.values[key].Value()
	if value == nil {
		if in.values == nil {
			in.values = map[K]weak.Pointer[V]{}
		}
		value = create()
		in.values[key] = weak.Make(value)
		runtime.AddCleanup(value, in.forget, key)
	}
	return value
}

func (in *interner[K, V]) forget(key K) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.values[key].Value() == nil {
		delete(in.values, key)
	}
}

func (in *interner[K, V]) all() []*V {
	in.mu.Lock()
	defer in.mu.Unlock()
	var all []*V
	for _, pointer := range in.values {
		if value := pointer.Value(); value != nil {
			all = append(all, value)
		}
	}
	return all
}
