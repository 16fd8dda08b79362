package upstream

import (
	"cmp"
	"container/list"
	"context"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
	"github.com/authd-proxy/authd/proxy/internal/session"
)

// Pool is a backend's servers. Its load and health are this node's own.
type Pool struct {
	pools *Pools
	// settings is replaced only while mu is held, but may be read without it.
	settings atomic.Pointer[settings]
	// single is set if the pool stands for a route's url. Such a pool has one
	// server, and keeps no load, ejection or queue.
	single *server
	// sharesCookie says that another backend has a sticky cookie of the same name.
	sharesCookie atomic.Bool
	handshakes   handshakes

	// mu guards the fields below, and the state of each server.
	mu sync.Mutex
	// source and overrides are the policy's objects as last configured.
	// Their addresses tell whether they have changed.
	source    *policy.Backend
	overrides *policy.BackendOverride
	servers   []*server
	breaker   breaker
	// queue holds a *waiter for each request that found its servers full, oldest
	// first. Whatever may free a server must call dispatch.
	queue list.List
	// discovered holds the last addresses that each name led to.
	discovered map[lookup][]address
	// discovering says that the first look-up has not ended. Until then a request
	// that finds no server queues instead of failing.
	discovering bool
	// generation is cancelled when the backend changes or is deleted, which stops its discovery and health checks.
	generation    context.Context
	endGeneration context.CancelFunc
}

// settings is a backend with its defaults, and what follows from them. It never changes.
type settings struct {
	*policy.Backend
	hashSource, hashName string
	// salt keeps a sticky cookie from revealing a server's address.
	salt []byte
	// stick is nil without a stick table.
	stick *stickRule
}

func newSettings(backend *policy.Backend, salt []byte) *settings {
	s := &settings{Backend: backend.WithDefaults(), salt: salt}
	s.hashSource, s.hashName, _ = strings.Cut(s.HashOn, ":")
	if s.hashSource == "header" {
		s.hashName = http.CanonicalHeaderKey(s.hashName)
	}
	return s
}

// server is one member of a pool. Its pool's mutex guards all but name, identity, cookie and seed.
type server struct {
	name string
	// origin is that of its member.
	origin   string
	identity *session.Server
	// cookie and seed stand for the server in sticky cookies and hashing, the same on every node.
	cookie string
	seed   uint64

	destination *destination
	// mode is empty unless an operator has drained or disabled the server.
	mode   policy.Mode
	weight int
	backup bool
	// tier is how far its SRV priority is behind the best one, or 0.
	tier uint16
	// maxConnections caps active. 0 means no cap.
	maxConnections int

	// active counts the assignments that have not been released.
	active int
	// credit is its current weight in smooth weighted round robin. The server with the most goes next.
	credit             float64
	requests, failures uint64
	// fails counts failed attempts in a row. At max_fails the server is ejected.
	fails int
	// ejectedUntil is 0 unless the server is ejected. Once it has passed, one request may try the server. Only a
	// successful attempt, or health checks that find the server healthy again, set it back to 0.
	ejectedUntil monotime.Time
	// recovered is when its slow start began, or 0 if it has had none.
	recovered monotime.Time
	health    health
	agent     agent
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
		s := newSettings(backend, salt)
		s.stick = p.pools.stickRuleFor(s)
		p.settings.Store(s)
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

// rebuild makes the servers match the backend, the overrides and what was discovered. A server
// that keeps its name and address keeps its state, and one that keeps only its address keeps its health.
// p.mu must be held.
func (p *Pool) rebuild() {
	s := p.settings.Load()
	at := monotime.Now()
	old := make(map[string]*server, len(p.servers))
	oldAt := make(map[string]*server, len(p.servers))
	for _, sv := range p.servers {
		old[sv.name] = sv
		oldAt[sv.destination.endpoint.address] = sv
	}
	overrides := p.overrides.Following(s.Backend)
	starting := len(old) == 0
	p.servers = nil
	for _, m := range p.members(s) {
		sv := old[m.Name]
		destination := p.pools.destination(s, m.location)
		if sv != nil && sv.destination.endpoint.address == destination.endpoint.address {
			delete(old, m.Name)
		} else {
			sv = newServer(s, m.Name, destination.endpoint.address)
			if earlier := oldAt[destination.endpoint.address]; earlier != nil {
				sv.inherit(earlier)
			} else if !starting {
				sv.recovered = at
			}
		}
		sv.destination = destination
		sv.configure(s, m, overrides, at)
		p.syncHealthCheck(s, sv)
		p.syncAgentCheck(s, sv)
		p.syncClosed(sv)
		p.servers = append(p.servers, sv)
	}
	for _, sv := range old {
		sv.health.stopChecking()
		sv.agent.stopChecking()
	}
	p.dispatch(at)
}

// inherit takes over what is known about the server that had the same address under another name.
func (sv *server) inherit(earlier *server) {
	sv.mode = earlier.mode
	sv.fails = earlier.fails
	sv.ejectedUntil = earlier.ejectedUntil
	sv.recovered = earlier.recovered
	sv.health = health{down: earlier.health.down, streak: earlier.health.streak, result: earlier.health.result}
	sv.health.inMaintenance = earlier.health.inMaintenance
	sv.agent.agentReport = earlier.agent.agentReport
}

func (sv *server) configure(s *settings, m member, overrides *policy.BackendOverride, at monotime.Time) {
	own := overrides.Of(m.Name)
	inherited := overrides.Of(m.origin)
	mode := cmp.Or(own.Mode, inherited.Mode)
	if sv.mode != "" && mode == "" {
		sv.recovered = at
	}
	sv.mode = mode
	sv.origin = m.origin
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

// report counts one attempt towards its server's ejection, and logs a change. fault is nil for a success.
func (p *Pool) report(assigned assignment, fault error) {
	if p.single != nil || (fault == nil && !assigned.wasFailing) {
		return
	}
	if changed := p.countResult(assigned.server, fault); changed && fault == nil {
		p.logger().Info("backend server is no longer ejected", "server", assigned.server.name)
	} else if changed {
		p.logger().Warn("backend server ejected", "server", assigned.server.name, "error", fault)
	}
}

// countResult updates the server's failure counts, and reports whether it has just been ejected or restored.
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
			sv.ejectedUntil = sv.ejectionEnd(s, fault, at)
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
