package upstream

import (
	"cmp"
	"maps"
	"slices"
)

// State is a server's condition, in one word.
type State string

// The states. A draining or disabled server has its policy.Mode as its state.
const (
	StateUp      State = "up"
	StateBenched State = "benched"
	StateDown    State = "down"
)

// BackendStatus is one node's view of a backend.
type BackendStatus struct {
	Name string `json:"name"`
	// Queued counts the requests that wait for a server with room.
	Queued  int            `json:"queued"`
	Servers []ServerStatus `json:"servers"`
}

// ServerStatus is one node's view of a server.
type ServerStatus struct {
	// Name is unique in its backend.
	Name    string `json:"name"`
	Address string `json:"address"`
	State   State  `json:"state"`
	Weight  int    `json:"weight"`
	Backup  bool   `json:"backup"`
	// Active counts the requests and tunnels under way. Requests and Failures count attempts.
	Active   int    `json:"active"`
	Requests uint64 `json:"requests"`
	Failures uint64 `json:"failures"`
	// LastCheck is "ok", or why the last health check failed. It is empty with no checks.
	LastCheck string `json:"last_check"`
}

// Status returns every backend's status, by name.
func (ps *Pools) Status() []BackendStatus {
	ps.mu.Lock()
	named := maps.Clone(ps.named)
	ps.mu.Unlock()
	all := make([]BackendStatus, 0, len(named))
	for _, name := range slices.Sorted(maps.Keys(named)) {
		all = append(all, named[name].Status())
	}
	return all
}

// Status returns the pool's servers, in the order written.
func (p *Pool) Status() BackendStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	status := BackendStatus{Name: p.settings.Load().Name, Queued: p.queue.Len(), Servers: make([]ServerStatus, len(p.servers))}
	for i, sv := range p.servers {
		status.Servers[i] = ServerStatus{
			Name: sv.name, Address: sv.destination.endpoint.address, State: cmp.Or(State(sv.mode), sv.state()),
			Weight: sv.weight, Backup: sv.backup,
			Active: sv.active, Requests: sv.requests, Failures: sv.failures, LastCheck: sv.health.result,
		}
	}
	return status
}

func (sv *server) state() State {
	switch {
	case sv.health.down:
		return StateDown
	case sv.benchedUntil != 0:
		return StateBenched
	}
	return StateUp
}
