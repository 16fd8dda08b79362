package upstream

import (
	"fmt"
	"net"

	"github.com/authd-proxy/authd/internal/policy"
)

// trackedState is what a server passes on to the servers that track it.
type trackedState struct {
	down, failed bool
	result       string
}

// trackedStates holds a backend's servers under each thing that they can be matched by.
type trackedStates struct {
	byName, byAddress map[string]trackedState
	// byHost holds nil for a host that has several servers.
	byHost map[string]*trackedState
	// missing is the result for a server that matches none.
	missing string
}

// noteTrackers finds out which pools track which, and brings them up to date. ps.mu must be held.
func (ps *Pools) noteTrackers() {
	ps.trackers = map[string][]*Pool{}
	for _, pool := range ps.named {
		if tracked := pool.settings.Load().Tracked(); tracked != "" {
			ps.trackers[tracked] = append(ps.trackers[tracked], pool)
		}
	}
	for tracked := range ps.trackers {
		ps.updateTrackers(tracked)
	}
}

// syncTracking must be called, with no lock held, after the servers of p or their health have changed.
func (ps *Pools) syncTracking(p *Pool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	s := p.settings.Load()
	ps.updateTrackers(s.Name)
	ps.updateTrackers(s.Tracked())
}

// updateTrackers needs ps.mu, which keeps an older state from being applied after a newer one.
func (ps *Pools) updateTrackers(tracked string) {
	if len(ps.trackers[tracked]) == 0 {
		return
	}
	// A primary can delete a shared backend that a secondary's local one tracks.
	states := trackedStates{missing: fmt.Sprintf("not checked: backend %q does not exist", tracked)}
	if pool := ps.named[tracked]; pool != nil {
		states = pool.trackedStates()
	}
	for _, pool := range ps.trackers[tracked] {
		for _, name := range pool.follow(states) {
			pool.logger().Warn("backend server changed its state with the one that it tracks", "server", name, "tracked", tracked)
		}
	}
}

func (p *Pool) trackedStates() trackedStates {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.settings.Load()
	if s.Tracked() != "" || (s.HealthCheck == nil && s.AgentCheck == nil) {
		return trackedStates{missing: fmt.Sprintf("not checked: backend %q has no checks of its own", s.Name)}
	}
	states := trackedStates{
		byName: map[string]trackedState{}, byAddress: map[string]trackedState{}, byHost: map[string]*trackedState{},
		missing: fmt.Sprintf("not checked: no one server of backend %q has this name, address or host", s.Name),
	}
	for _, sv := range p.servers {
		state := trackedState{down: sv.isDown(), failed: sv.hasFailed(), result: sv.health.result}
		if sv.mode == policy.Disabled {
			state = trackedState{down: true, result: fmt.Sprintf("disabled in backend %q", s.Name)}
		} else if sv.agent.state >= agentInMaintenance {
			state.result = "agent: " + sv.agent.result
		}
		states.byName[sv.name] = state
		states.byAddress[sv.identity.Address] = state
		if _, taken := states.byHost[sv.host()]; taken {
			states.byHost[sv.host()] = nil
		} else {
			states.byHost[sv.host()] = &state
		}
	}
	return states
}

// host returns the whole address of a server that has no port.
func (sv *server) host() string {
	if host, _, err := net.SplitHostPort(sv.identity.Address); err == nil {
		return host
	}
	return sv.identity.Address
}

func (states trackedStates) of(sv *server) trackedState {
	if state, found := states.byName[sv.name]; found {
		return state
	}
	if state, found := states.byAddress[sv.identity.Address]; found {
		return state
	}
	if state := states.byHost[sv.host()]; state != nil {
		return *state
	}
	return trackedState{result: states.missing}
}

// follow copies the health of the tracked servers, and returns the names of the servers that went down or up.
func (p *Pool) follow(states trackedStates) (changed []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, sv := range p.servers {
		if sv.mode == policy.Disabled {
			continue
		}
		state := states.of(sv)
		wasDown := sv.isDown()
		sv.health = health{down: state.down, inMaintenance: state.down && !state.failed, result: state.result}
		p.applyHealth(sv, wasDown)
		if wasDown != sv.isDown() {
			changed = append(changed, sv.name)
		}
	}
	return changed
}
