package upstream

import (
	"context"
	"errors"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

var errMarkedDown = &Failure{ConnectFailed, errors.New("the server has just been marked down")}

// isDown reports whether checks keep all requests from the server.
func (sv *server) isDown() bool { return sv.health.down || sv.agent.state >= agentInMaintenance }

// hasFailed reports whether the server is down for another reason than maintenance.
func (sv *server) hasFailed() bool {
	return (sv.health.down && !sv.health.inMaintenance) || sv.agent.state == agentDown
}

// applyHealth acts on whatever a check, an agent or a tracked backend has changed. p.mu must be held.
func (p *Pool) applyHealth(sv *server, wasDown bool) {
	at := monotime.Now()
	if wasDown && !sv.isDown() {
		sv.recovered = at
		sv.fails = 0
		sv.ejectedUntil = 0
	}
	p.syncClosed(sv)
	p.dispatch(at)
}

// syncClosed ends the sessions of a server that has failed, if the backend asks for that. p.mu must be held.
func (p *Pool) syncClosed(sv *server) {
	check := p.settings.Load().HealthCheck
	closed := check != nil && check.OnMarkedDown == policy.CloseWhenMarkedDown && sv.hasFailed()
	wasClosed := sv.identity.Closed.Swap(closed)
	if sessions := p.pools.options.Sessions; closed && !wasClosed && sv.active > 0 && sessions != nil {
		p.pools.workers.Go(sessions.EndOnClosedServers)
	}
}

// enterServer puts the session on the attempt's server. It fails if the session has been ended, or if the
// server has been closed since it was chosen.
func (x *Exchange) enterServer() error {
	s := x.Request.Session
	if s == nil {
		return nil
	}
	identity := x.attempt.server.identity
	s.SetServer(identity)
	if identity.Closed.Load() || s.Ended() {
		s.SetServer(nil)
		return errMarkedDown
	}
	return nil
}

// untilEnded returns the context for a wait that has no connection to close. It also ends with the session.
func (x *Exchange) untilEnded() (context.Context, context.CancelCauseFunc) {
	ctx, cancel := context.WithCancelCause(x.Request.Context)
	x.Request.Session.OnEnd(cancel)
	return ctx, cancel
}
