package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const (
	defaultListedSessions = 100
	maxListedSessions     = 1000
)

func sessionRoutes() []route {
	return []route{
		{
			method: http.MethodGet, path: sys + "sessions", summary: "List the requests, tunnels and TCP connections in flight on every node",
			policy: policy.ReadOnly, scope: scopeCluster, handle: listSessions, local: true,
			query: []string{"id", "user", "route", "backend", "server", "address", "limit"},
			id:    "readSessions", response: dataOf[Sessions](),
		},
		{
			method: http.MethodPut, path: sys + "sessions/end", summary: "End requests, tunnels and TCP connections on every node",
			policy: policy.Root, scope: scopeCluster, handle: endSessions, body: bodyOf[endSessionsRequest](),
			id: "endSessions", response: dataOf[EndedSessions](), dryRun: dryRunRefused,
		},
	}
}

// Peers returns a node's cluster as its proxy needs it. The proxy waits up to timeout for the members' answers.
func Peers(node *cluster.Node, timeout time.Duration) traffic.Peers { return peers{node, timeout} }

type peers struct {
	*cluster.Node
	timeout time.Duration
}

func (p peers) Ask(ctx context.Context, topic string, request []byte) (answers [][]byte) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	for _, reply := range p.Gather(ctx, topic, request) {
		if reply.Err == nil {
			answers = append(answers, reply.Body)
		}
	}
	return answers
}

// Sessions is the data of sys/sessions.
type Sessions struct {
	// Total also counts the sessions that the limit leaves out.
	Total int `json:"total"`
	// Sessions is oldest first.
	Sessions []traffic.Session `json:"sessions"`
	Missing  []MissingNode     `json:"missing"`
}

// EndedSessions is the data of sys/sessions/end.
type EndedSessions struct {
	Ended   int           `json:"ended"`
	Missing []MissingNode `json:"missing"`
}

// sessionFilter has pointers so that an empty value, as from an unset variable, can be refused. Ignoring it would select more.
type sessionFilter struct {
	ID      *string `json:"id"`
	User    *string `json:"user"`
	Route   *string `json:"route"`
	Backend *string `json:"backend"`
	Server  *string `json:"server"`
	Address *string `json:"address"`
}

type listSessionsRequest struct {
	sessionFilter
	Limit *uint32 `json:"limit"`
}

type endSessionsRequest struct {
	sessionFilter
	All bool `json:"all"`
}

func (f sessionFilter) query() (q traffic.SessionQuery, err error) {
	value := func(name string, given *string) string {
		if given == nil {
			return ""
		}
		if *given == "" {
			err = invalidf("%s: cannot be empty; leave it out to select by the other fields", name)
		}
		return *given
	}
	q = traffic.SessionQuery{
		ID: value("id", f.ID), User: value("user", f.User), Route: value("route", f.Route),
		Backend: value("backend", f.Backend), Server: value("server", f.Server),
	}
	if strings.Contains(q.Server, "://") {
		q.Server = policy.URL(q.Server).Location().Address
		if q.Server == "" {
			return q, invalidf("server: the URL is not valid")
		}
	}
	if text := value("address", f.Address); text != "" {
		address, parseErr := netip.ParseAddr(text)
		if parseErr != nil {
			return q, invalidf("address: %.80q is not an IP address", text)
		}
		q.Address = address.Unmap()
	}
	return q, err
}

func listSessions(c *call) (*reply, error) {
	in, err := query[listSessionsRequest](c)
	if err != nil {
		return nil, err
	}
	q, err := in.query()
	if err != nil {
		return nil, err
	}
	limit := *cmp.Or(in.Limit, new(uint32(defaultListedSessions)))
	if limit < 1 || limit > maxListedSessions {
		return nil, invalidf("limit: must be from 1 to %d", maxListedSessions)
	}
	q.MaxListed = int(limit)
	q.Namespace = c.namespace
	found, err := c.gatherSessions(q, "the list lacks the sessions of node %s: %s")
	if err != nil {
		return nil, err
	}
	return data(c, found)
}

func endSessions(c *call) (*reply, error) {
	in, err := input[endSessionsRequest](c)
	if err != nil {
		return nil, err
	}
	q, err := in.query()
	if err != nil {
		return nil, err
	}
	if err := c.refuseNulls(); err != nil {
		return nil, err
	}
	switch selects := q != (traffic.SessionQuery{}); {
	case !selects && !in.All:
		return nil, invalidf("say which sessions to end, with id, user, route, backend, server or address, or with all")
	case selects && in.All:
		return nil, invalidf("all: cannot be given together with a field that selects sessions")
	}
	q.End = true
	found, err := c.gatherSessions(q, "the sessions of node %s may still be open: %s")
	if err != nil {
		return nil, err
	}
	return data(c, EndedSessions{Ended: found.Total, Missing: found.Missing})
}

// refuseNulls is for a body in which a field that is left out selects more.
func (c *call) refuseNulls() error {
	for _, field := range c.input.Fields {
		if field.Value.Kind == schema.Null {
			return invalidf("%s: cannot be null; leave it out to select by the other fields", field.Name)
		}
	}
	return nil
}

// gatherSessions puts q to every member. warning is the format for one that does not answer, with its id and the reason.
func (c *call) gatherSessions(q traffic.SessionQuery, warning string) (Sessions, error) {
	found := Sessions{Sessions: []traffic.Session{}, Missing: []MissingNode{}}
	request, err := json.Marshal(q)
	if err != nil {
		return found, err
	}
	answers := c.server.config.Cluster.Gather(c.ctx, traffic.SessionsTopic, request)
	slices.SortFunc(answers, func(a, b cluster.Reply) int { return strings.Compare(a.NodeID, b.NodeID) })
	for _, answer := range answers {
		var report traffic.SessionReport
		if answer.Err == nil {
			answer.Err = json.Unmarshal(answer.Body, &report)
		}
		if answer.Err != nil {
			reason := whySessionsMissing(answer.Err)
			found.Missing = append(found.Missing, MissingNode{NodeID: answer.NodeID, Error: reason})
			c.warnings = append(c.warnings, fmt.Sprintf(warning, answer.NodeID, reason))
			continue
		}
		found.Total += report.Count
		for _, session := range report.Oldest {
			session.NodeID = answer.NodeID
			found.Sessions = append(found.Sessions, session)
		}
	}
	found.Sessions = traffic.OldestSessions(found.Sessions, q.MaxListed)
	return found, nil
}

func whySessionsMissing(err error) string {
	// Release 0.1 reports an unknown topic only in these words.
	if strings.HasSuffix(err.Error(), fmt.Sprintf("does not answer on %q", traffic.SessionsTopic)) {
		return "the node runs an older release, which cannot list or end sessions"
	}
	return whyMissing(err)
}
