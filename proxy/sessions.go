package proxy

import (
	"cmp"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
)

var sessionEndings = map[traffic.Ending]*refusal{
	traffic.Terminated:       {status: http.StatusServiceUnavailable, ending: traffic.Terminated, message: "an administrator ended the request"},
	traffic.ServerMarkedDown: {status: http.StatusBadGateway, ending: traffic.ServerMarkedDown, message: "the backend server went down"},
}

// Join lets the cluster's nodes list and end this node's sessions, and share stick tables with it.
func (p *Proxy) Join(peers traffic.Peers) {
	peers.Handle(traffic.SessionsTopic, p.sessions.Answer)
	p.pools.Join(peers)
}

// describeSession reads only what no step changes after admission.
func (d *decision) describeSession(kind traffic.SessionKind) traffic.Session {
	return traffic.Session{
		Kind: kind, Start: d.Start.UTC(), Listener: d.listener.Name, Address: d.Address.String(),
		User: d.Caller.Entity(), Namespace: cmp.Or(d.Namespace, d.route.Namespace),
		Route: cmp.Or(d.route.ownedName, d.route.Name), Backend: d.route.Backend,
	}
}

// httpSession is a forwarder as a session.Owner.
type httpSession forwarder

func (s *httpSession) Describe() traffic.Session {
	kind := traffic.RequestSession
	if s.upgraded.Load() {
		kind = traffic.TunnelSession
	}
	described := s.describeSession(kind)
	described.Method = s.Request.Method
	described.Path = s.Path
	return described
}

func (s *httpSession) NoteEnding(why traffic.Ending) {
	s.interruption.CompareAndSwap(nil, sessionEndings[why])
}

// Unblock leaves writes alone until the backend's response has begun, so that the client can be told why it gets none.
func (s *httpSession) Unblock() {
	(*upstreamClient)(s).InterruptBody()
	if s.relaying.Load() {
		_ = s.client.SetWriteDeadline(time.Unix(1, 0))
	}
}

// tcpSession is the decision of a TCP connection as a session.Owner.
type tcpSession struct{ *decision }

func (s tcpSession) Describe() traffic.Session { return s.describeSession(traffic.TCPSession) }

func (s tcpSession) NoteEnding(why traffic.Ending) {
	s.interruption.CompareAndSwap(nil, sessionEndings[why])
}

// Unblock has nothing to do, since splice.interrupt closes the client's connection.
func (tcpSession) Unblock() {}

// interrupt closes both connections without waiting, as closing one with TLS may.
func (s *splice) interrupt(error) { go s.close() }
