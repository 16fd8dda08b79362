package listen

import "github.com/authd-proxy/authd/internal/settings"

// mustWait reports whether a further connection must wait for one to close.
func (g *connCaps) mustWait(l *settings.Listener) bool {
	if l.OnFull != settings.WaitWhenFull {
		return false
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.open >= l.MaxConnections
}

// wake makes awaitRoom look again. Call it when a connection has closed, or the settings have changed.
func (g *connCaps) wake() {
	select {
	case g.changed <- struct{}{}:
	default:
	}
}

// awaitRoom returns when the port may take another connection, or is closing. Only
// the goroutine that calls it adds connections, so the room stays free.
func (p *port) awaitRoom() {
	for p.caps.mustWait(p.settings()) {
		if s := p.server.Load(); s.refusalLog.Allow() {
			s.logger.Warn("the listener is full, so new connections wait", "limit", "max_connections")
		}
		select {
		case <-p.caps.changed:
		case <-p.closing:
			return
		}
	}
}
