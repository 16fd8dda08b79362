package traffic

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// SessionsTopic is the name under which a node answers a SessionQuery with a SessionReport, both as JSON.
const SessionsTopic = "sessions"

// Peers is how a node's proxy reaches the proxies of its cluster.
type Peers interface {
	// Handle sets how this node answers on a topic.
	Handle(topic string, handler func(context.Context, []byte) ([]byte, error))
	// Ask sends a request to every member, this one too. It returns the answers that came within a short time.
	Ask(ctx context.Context, topic string, request []byte) [][]byte
}

// SessionKind says what a session carries.
type SessionKind string

// The kinds. A tunnel is a request that has been upgraded, as to a WebSocket.
const (
	RequestSession SessionKind = "request"
	TunnelSession  SessionKind = "tunnel"
	TCPSession     SessionKind = "tcp"
)

// Session describes a request or a TCP connection that has been admitted and has not ended.
type Session struct {
	ID        string      `json:"id"`
	NodeID    string      `json:"node_id"`
	Kind      SessionKind `json:"kind"`
	Start     time.Time   `json:"start"`
	Listener  string      `json:"listener"`
	Address   string      `json:"address"`
	User      string      `json:"user"`
	Namespace string      `json:"namespace"`
	// Route is "USER/ROUTE" for a user's own route.
	Route  string `json:"route"`
	Method string `json:"method"`
	// Path has no query, which may hold a credential.
	Path    string `json:"path"`
	Backend string `json:"backend"`
	// Server and ServerAddress are empty while the session waits for a server.
	Server        string `json:"server"`
	ServerAddress string `json:"server_address"`
}

// SessionQuery selects the sessions that match all of its fields that are set.
type SessionQuery struct {
	ID      string
	User    string
	Route   string
	Backend string
	// Server is a server's name or address.
	Server  string
	Address netip.Addr
	// Namespace includes the namespaces below it.
	Namespace string

	// End says to end the sessions, and not to list them.
	End bool
	// MaxListed bounds the sessions of one node's report.
	MaxListed int
}

// Matches reports whether the query selects s.
func (q *SessionQuery) Matches(s *Session) bool {
	is := func(wanted, value string) bool { return wanted == "" || wanted == value }
	return is(q.ID, s.ID) && is(q.User, s.User) && is(q.Route, s.Route) && is(q.Backend, s.Backend) &&
		(is(q.Server, s.Server) || q.Server == s.ServerAddress) &&
		(!q.Address.IsValid() || q.Address.String() == s.Address) && policy.Within(s.Namespace, q.Namespace)
}

// SessionReport is one node's answer to a SessionQuery.
type SessionReport struct {
	// Count is how many sessions matched.
	Count int
	// Oldest holds the first of them to begin, in that order.
	Oldest []Session
}

// OldestSessions sorts sessions by their start, and returns at most count of them.
func OldestSessions(sessions []Session, count int) []Session {
	slices.SortFunc(sessions, func(a, b Session) int { return cmp.Or(a.Start.Compare(b.Start), cmp.Compare(a.ID, b.ID)) })
	return sessions[:max(0, min(count, len(sessions)))]
}
