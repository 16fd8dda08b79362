package upstream

import (
	"cmp"
	"container/list"
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// Pool is a backend's servers. Its load and health are this node's own.
type Pool struct {
	pools    *Pools
	settings atomic.Pointer[settings]
	// single is the server of a route's url. There is nothing to choose then, so no state is kept.
	single *server

	mu        sync.Mutex
	source    *policy.Backend
	overrides *policy.BackendOverride
	servers   []*server
	// queue holds a *waiter for each request that found no room, oldest first.
	queue list.List
	// discovered holds the last addresses that each name led to.
	discovered map[lookup][]address
	// discovering says that the first look-up has not ended.
	discovering bool
	// generation ends when the backend changes, and its background work with it.
	generation    context.Context
	endGeneration context.CancelFunc
}

// settings is a backend with its defaults, and what follows from them. It never changes.
type settings struct {
	*policy.Backend
	hashSource, hashName string
	// salt keeps a sticky cookie from revealing a server's address.
	salt []byte
}

func newSettings(backend *policy.Backend, salt []byte) *settings {
	s := &settings{Backend: backend.WithDefaults(), salt: salt}
	s.hashSource, s.hashName, _ = strings.Cut(s.HashOn, ":")
	if s.hashSource == "header" {
		s.hashName = http.CanonicalHeaderKey(s.hashName)
	}
	return s
}

// server is one member of a pool. Its pool's mutex guards all but name, cookie and seed.
type server struct {
	name string
	// cookie and seed stand for the server in sticky cookies and hashing, the same on every node.
	cookie string
	seed   uint64

	destination    *destination
	mode           policy.Mode
	weight         int
	backup         bool
	tier           uint16
	maxConnections int

	active int
	// credit is its standing in smooth weighted round robin.
	credit             float64
	requests, failures uint64
	// fails counts failures in a row. ejectedUntil is 0 once it has answered since.
	fails        int
	ejectedUntil monotime.Time
	// recovered is when its slow start began.
	recovered monotime.Time
	health    health
}

// destination is where a server is, and how its URL changes a request. It never changes.
type destination struct {
	target
	endpoint *endpoint
	protocol policy.Protocol
}

func (ps *Pools) destination(s *settings, location policy.Location) *destination {
	d := &destination{target: newTarget(location, s.MergeQueryArgs), endpoint: ps.endpoint(s, location), protocol: s.Protocol}
	if location.Scheme == "h2c" {
		d.protocol = policy.ProtocolHTTP2
	}
	return d
}

func (p *Pool) logger() hclog.Logger {
	return p.pools.options.Logger.With("backend", p.settings.Load().Name)
}

func (p *Pool) configure(backend *policy.Backend, overrides *policy.BackendOverride, salt []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if backend == p.source && overrides == p.overrides {
		return
	}
	p.overrides = overrides
	if backend != p.source {
		if p.source != nil {
			p.endGeneration()
		}
		p.source = backend
		p.settings.Store(newSettings(backend, salt))
		p.generation, p.endGeneration = context.WithCancel(p.pools.background)
		p.startDiscovery()
	}
	p.rebuild()
}

// retire stops the background work of a deleted backend. Requests under way carry on.
func (p *Pool) retire() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.endGeneration()
	p.discovering = false
	p.dispatch(monotime.Now())
}

// member is a server as the policy and discovery describe it.
type member struct {
	policy.Server
	location policy.Location
	// origin is the name of the configured server that it was discovered from.
	origin string
	// tier and share come from an SRV record's priority and weight.
	tier, share uint16
}

// rebuild makes the servers match the backend, the overrides and what was
// discovered. A server that keeps its name and address keeps its state.
func (p *Pool) rebuild() {
	s := p.settings.Load()
	at := monotime.Now()
	old := make(map[string]*server, len(p.servers))
	for _, sv := range p.servers {
		old[sv.name] = sv
	}
	starting := len(old) == 0
	p.servers = nil
	for _, m := range p.members(s) {
		sv := old[m.Name]
		destination := p.pools.destination(s, m.location)
		if sv != nil && sv.destination.endpoint.address == destination.endpoint.address {
			delete(old, m.Name)
		} else {
			sv = newServer(s, m.Name)
			if !starting {
				sv.recovered = at
			}
		}
		sv.destination = destination
		sv.configure(s, m, p.overrides, at)
		p.syncHealthCheck(s, sv)
		p.servers = append(p.servers, sv)
	}
	for _, sv := range old {
		sv.health.stopChecking()
	}
	p.dispatch(at)
}

func (sv *server) configure(s *settings, m member, overrides *policy.BackendOverride, at monotime.Time) {
	own := overrides.Of(m.Name)
	inherited := overrides.Of(m.origin)
	mode := cmp.Or(own.Mode, inherited.Mode)
	if sv.mode != "" && mode == "" {
		sv.recovered = at
	}
	sv.mode = mode
	sv.backup = m.Backup
	sv.tier = m.tier
	sv.weight = int(max(m.share, 1))
	if own.Weight != nil {
		sv.weight = int(*own.Weight)
	} else if weight := cmp.Or(inherited.Weight, m.Weight); weight != nil {
		sv.weight *= int(*weight)
	}
	sv.maxConnections = int(min(cmp.Or(m.MaxConnections, s.MaxConnections), 1<<30))
}

// report notes how a server did on one attempt.
func (p *Pool) report(assigned assignment, fault error) {
	if p.single != nil || (fault == nil && !assigned.wasFailing) {
		return
	}
	if changed := p.countResult(assigned.server, fault); changed && fault == nil {
		p.logger().Info("server answers again", "server", assigned.server.name)
	} else if changed {
		p.logger().Warn("server benched", "server", assigned.server.name, "error", fault)
	}
}

// countResult reports whether the server has just gone onto the bench, or left it.
func (p *Pool) countResult(sv *server, fault error) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.settings.Load()
	at := monotime.Now()
	wasEjected := sv.ejectedUntil != 0
	if fault != nil {
		sv.failures++
		sv.fails++
		if sv.fails >= int(s.MaxFails) && *s.FailTimeout > 0 {
			sv.ejectedUntil = at.Add(time.Duration(*s.FailTimeout))
		}
	} else {
		sv.fails = 0
		sv.ejectedUntil = 0
		if wasEjected {
			sv.recovered = at
		}
	}
	p.dispatch(at)
	return wasEjected != (sv.ejectedUntil != 0)
}
