package upstream

import (
	"cmp"
	"maps"
	"slices"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// Status returns every backend's status, by name.
func (ps *Pools) Status() []traffic.BackendStatus {
	ps.mu.Lock()
	named := maps.Clone(ps.named)
	ps.mu.Unlock()
	all := make([]traffic.BackendStatus, 0, len(named))
	for _, name := range slices.Sorted(maps.Keys(named)) {
		all = append(all, named[name].Status())
	}
	return all
}

// Status returns the pool's servers, in the order written.
func (p *Pool) Status() traffic.BackendStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	status := traffic.BackendStatus{Name: p.settings.Load().Name, Queued: p.queue.Len(), Servers: make([]traffic.ServerStatus, len(p.servers))}
	for i, sv := range p.servers {
		status.Servers[i] = traffic.ServerStatus{
			Name: sv.name, Address: sv.destination.endpoint.address, State: cmp.Or(traffic.ServerState(sv.mode), sv.state()),
			Weight: sv.weight, Backup: sv.backup || sv.tier > 0,
			Active: sv.active, Requests: sv.requests, Failures: sv.failures, LastCheck: sv.health.result, Origin: sv.origin,
			Agent: sv.agent.result,
		}
	}
	return status
}

func (sv *server) state() traffic.ServerState {
	switch {
	case sv.isDown():
		return traffic.ServerDown
	case sv.agent.drains():
		return traffic.ServerState(policy.Draining)
	case sv.ejectedUntil != 0:
		return traffic.ServerEjected
	}
	return traffic.ServerUp
}
