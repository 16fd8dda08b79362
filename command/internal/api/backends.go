package api

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

const backendTopic = "backend-status"

func backendRoutes() []route {
	const path = sys + "backends/{name}/"
	mode := func(verb, summary string, mode policy.Mode) route {
		return route{
			method: http.MethodPut, path: path + verb, summary: summary, policy: policy.Root, scope: scopeCluster, handle: setServerMode(mode), body: bodyOf[serverRequest](),
			id: verb + "Server", response: noContent, dryRun: dryRunPreviewed, versioned: true,
		}
	}
	enable := mode("enable", "Put a drained or disabled server back in service", "")
	enable.handle = enableServer
	enable.response = noContentOrWarnings
	return []route{
		{
			method: http.MethodGet, path: path + "status", summary: "Show each node's view of one backend", policy: policy.ReadOnly, scope: scopeCluster, handle: backendStatus,
			id: "readBackendStatus", response: dataOf[BackendStatus](), versioned: true,
		},
		mode("drain", "Stop sending new clients to a server", policy.Draining),
		mode("disable", "Stop sending any requests to a server", policy.Disabled),
		enable,
		{
			method: http.MethodPut, path: path + "weight", summary: "Set a server's weight", policy: policy.Root, scope: scopeCluster, handle: setServerWeight, body: bodyOf[weightRequest](),
			id: "setServerWeight", response: noContent, dryRun: dryRunPreviewed, versioned: true,
		},
	}
}

// BackendStatus is the data of a backend's status route.
type BackendStatus struct {
	Name  string        `json:"name"`
	Nodes []BackendView `json:"nodes"`
	// Overrides holds what has been set at run time, even for a server that the backend no longer has.
	Overrides []policy.ServerOverride `json:"overrides"`
}

// BackendView is what one node knows of a backend. If the node did not answer, Error says why.
type BackendView struct {
	NodeID  string                 `json:"node_id"`
	Error   string                 `json:"error,omitzero"`
	Queued  int                    `json:"queued"`
	Servers []traffic.ServerStatus `json:"servers"`
}

type backendStatusRequest struct {
	Name string `json:"name"`
	// Version is the asking node's policy version. The answering node waits briefly to catch up to it.
	Version uint64 `json:"version"`
}

func backendStatus(c *call) (*reply, error) {
	state, err := c.state()
	if err != nil {
		return nil, err
	}
	status := BackendStatus{Name: c.params["name"], Overrides: []policy.ServerOverride{}}
	if policy.Get[*policy.Backend](state, status.Name) == nil {
		return nil, errNotFound
	}
	c.showVersion(statusRecord(state, status.Name))
	if overrides := state.OverridesOf(status.Name); overrides != nil {
		status.Overrides = overrides.Servers
	}
	request, err := json.Marshal(backendStatusRequest{status.Name, state.Version()})
	if err != nil {
		return nil, err
	}
	for _, answer := range c.server.config.Cluster.Gather(c.ctx, backendTopic, request) {
		var seen traffic.BackendStatus
		if answer.Err == nil {
			answer.Err = json.Unmarshal(answer.Body, &seen)
		}
		view := BackendView{NodeID: answer.NodeID, Queued: seen.Queued, Servers: append([]traffic.ServerStatus{}, seen.Servers...)}
		if answer.Err != nil {
			view.Error = answer.Err.Error()
		}
		status.Nodes = append(status.Nodes, view)
	}
	slices.SortFunc(status.Nodes, func(a, b BackendView) int { return strings.Compare(a.NodeID, b.NodeID) })
	return data(c, status)
}

// statusRecord returns the record that gives a backend's status its ETag: that of the backend or that of its
// overrides, whichever changed last. It returns nil if there is no such backend.
func statusRecord(state *policy.State, name string) *policy.Record {
	backend := state.Record(policy.Ref{Kind: policy.KindBackend, Name: name})
	overrides := state.Record(policy.Ref{Kind: policy.KindBackendOverride, Name: name})
	if backend != nil && overrides != nil && overrides.Version > backend.Version {
		return overrides
	}
	return backend
}

func (s *Server) answerBackendStatus(ctx context.Context, body []byte) ([]byte, error) {
	var request backendStatusRequest
	if err := json.Unmarshal(body, &request); err != nil {
		return nil, err
	}
	// A follower applies a write shortly after the leader, so wait for it. A node that is
	// still behind after catchUpTimeout answers from the policy that it has.
	const poll, catchUpTimeout = 5 * time.Millisecond, time.Second
	for deadline := time.Now().Add(catchUpTimeout); s.config.Cluster.View().State.Version() < request.Version; time.Sleep(poll) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			break
		}
	}
	return json.Marshal(s.localBackend(request.Name))
}

func (s *Server) localBackend(name string) traffic.BackendStatus {
	for _, backend := range s.config.Proxy.Backends() {
		if backend.Name == name {
			return backend
		}
	}
	return traffic.BackendStatus{Name: name}
}

type serverRequest struct {
	Server string `json:"server" authd:"required"`
}

type weightRequest struct {
	serverRequest
	// Weight is a number, or "default" for the backend's own.
	Weight string `json:"weight" authd:"required"`
}

func setServerMode(mode policy.Mode) handler {
	return func(c *call) (*reply, error) {
		in, err := input[serverRequest](c)
		if err != nil {
			return nil, err
		}
		return c.overrideServer(in.Server, func(o *policy.ServerOverride) { o.Mode = mode })
	}
}

func setServerWeight(c *call) (*reply, error) {
	in, err := input[weightRequest](c)
	if err != nil {
		return nil, err
	}
	var weight *uint16
	if number, err := strconv.ParseUint(in.Weight, 10, 16); err == nil {
		weight = new(uint16(number))
	} else if in.Weight != "default" {
		return nil, invalidf(`weight: %.80q is not a whole number from 0 to 65535, or "default"`, in.Weight)
	}
	return c.overrideServer(in.Server, func(o *policy.ServerOverride) { o.Weight = weight })
}

func (c *call) overrideServer(server string, edit func(*policy.ServerOverride)) (*reply, error) {
	return c.changeServers(server, func(state *policy.State, backend string, names []string) (policy.Change, error) {
		return state.OverrideServers(backend, names, edit)
	})
}

// changeServers makes the change that plan returns for the servers that one text names.
func (c *call) changeServers(server string, plan func(state *policy.State, backend string, names []string) (policy.Change, error)) (*reply, error) {
	return c.change(func(state *policy.State) ([]policy.Change, error) {
		ref := policy.Ref{Kind: policy.KindBackend, Name: c.params["name"]}
		if err := c.checkVersion(ref, statusRecord(state, ref.Name)); err != nil {
			return nil, err
		}
		backend := policy.Get[*policy.Backend](state, ref.Name)
		if backend == nil {
			return nil, errNotFound
		}
		names, err := c.findServers(state, backend, server)
		if err != nil {
			return nil, err
		}
		change, err := plan(state, backend.Name, names)
		return []policy.Change{change}, invalid(err)
	})
}

// findServers returns the names of the servers whose URL is given. If there are none, it
// returns those whose name or address is given.
func (c *call) findServers(state *policy.State, backend *policy.Backend, given string) ([]string, error) {
	var byURL, byAddress, known []string
	address := given
	if strings.Contains(given, "://") {
		address = policy.URL(given).Location().Address
	}
	consider := func(name, serverAddress string) {
		known = append(known, name)
		if address == name || address == serverAddress {
			byAddress = append(byAddress, name)
		}
	}
	for _, member := range backend.Members() {
		consider(member.Name, member.URL.Location().Address)
		if member.URL.Redacted() == policy.URL(given).Redacted() {
			byURL = append(byURL, member.Name)
		}
	}
	for _, discovered := range c.server.localBackend(backend.Name).Servers {
		consider(discovered.Name, discovered.Address)
	}
	if overrides := state.OverridesOf(backend.Name); overrides != nil {
		for _, o := range overrides.Servers {
			consider(o.Server, o.Server)
		}
	}
	switch {
	case byURL != nil:
		return byURL, nil
	case byAddress != nil:
		return byAddress, nil
	}
	return nil, invalidf("server: backend %q has no server %.80q%s", backend.Name, address, schema.Suggest(address, known))
}
