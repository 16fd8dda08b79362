package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/pprof"
	runtimepprof "runtime/pprof"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	statsTopic        = "stats"
	maxProfileSeconds = 300
)

func metricsRoutes() []route {
	scrapeAt := func(path, id string) route {
		return route{
			method: http.MethodGet, path: path, summary: "Report this node's metrics in Prometheus's format", policy: policy.ReadOnly, scope: scopeNode, handle: scrape, local: true, scrape: true,
			id: id, response: fileOf("text/plain"),
		}
	}
	profileAt := func(path, id string) route {
		return route{
			method: http.MethodGet, path: path, summary: "Profile this node", policy: policy.Root, scope: scopeNode, handle: profile, local: true, query: []string{"seconds", "debug"},
			id: id, response: fileOf("*/*"),
		}
	}
	return []route{
		scrapeAt("/metrics", "scrapeMetrics"), scrapeAt(sys+"metrics", "readMetrics"),
		profileAt("/debug/pprof", "listDebugProfiles"), profileAt("/debug/pprof/{profile}", "readDebugProfile"), profileAt(sys+"pprof/{profile}", "readProfile"),
		{
			method: http.MethodGet, path: sys + "stats", summary: "Gather every node's state and its counts for each quota", policy: policy.ReadOnly, scope: scopeCluster, handle: stats, local: true,
			id: "readStats", response: dataOf[clusterStats](),
		},
	}
}

// OpenMetrics sets whether the metrics may be read without a token.
func (s *Server) OpenMetrics(open bool) { s.metricsOpen.Store(open) }

func scrape(c *call) (*reply, error) { return &reply{stream: c.server.config.Metrics}, nil }

func profile(c *call) (*reply, error) {
	if text := c.request.URL.Query().Get("seconds"); text != "" {
		if seconds, err := strconv.Atoi(text); err != nil || seconds < 1 || seconds > maxProfileSeconds {
			return nil, invalidf("seconds: must be from 1 to %d", maxProfileSeconds)
		}
	}
	// The command line is left out, since it may hold a token.
	switch name := c.params["profile"]; {
	case name == "":
		return &reply{stream: http.HandlerFunc(pprof.Index)}, nil
	case name == "profile":
		return &reply{stream: http.HandlerFunc(pprof.Profile)}, nil
	case name == "trace":
		return &reply{stream: http.HandlerFunc(pprof.Trace)}, nil
	case runtimepprof.Lookup(name) != nil:
		return &reply{stream: pprof.Handler(name)}, nil
	default:
		return nil, errNotFound
	}
}

// nodeStats is one member's part of sys/stats. Only NodeID and Error are set if it did not answer.
type nodeStats struct {
	NodeID string `json:"node_id"`
	Error  string `json:"error,omitempty"`
	// Time is when the node took its counts, and Started when it began them.
	Time    time.Time `json:"time,omitzero"`
	Started time.Time `json:"started,omitzero"`

	Role         string `json:"role"`
	Ready        bool   `json:"ready"`
	HasQuorum    bool   `json:"has_quorum"`
	OnShare      bool   `json:"on_share"`
	AppliedIndex uint64 `json:"applied_index"`
	// Lag is how many log entries the node is behind the most advanced member.
	Lag           uint64  `json:"lag"`
	CheckpointLag float64 `json:"checkpoint_lag"`
	InFlight      int     `json:"in_flight"`
	// Warnings are the problems of the node's failing health checks.
	Warnings []string `json:"warnings,omitempty"`
	// Quotas leaves out those whose counts are all zero.
	Quotas []metrics.Quota `json:"quotas"`
}

func (s *Server) answerStats(context.Context, []byte) ([]byte, error) {
	status := s.config.Cluster.Status()
	ledger := s.config.Limiter.Stats()
	own := nodeStats{
		Time: time.Now().UTC(), Started: s.started.UTC(), Role: status.Role, Ready: s.config.Ready(), HasQuorum: status.HasQuorum,
		OnShare: ledger.OnShare, AppliedIndex: status.AppliedIndex, CheckpointLag: seconds(ledger.CheckpointLag),
	}
	own.Warnings = s.config.Health.Problems(health.Warning)
	own.InFlight, _ = s.config.Proxy.InFlight()
	own.Quotas = slices.DeleteFunc(s.config.Metrics.Quotas(), func(q metrics.Quota) bool { return q == metrics.Quota{Type: q.Type, Name: q.Name} })
	return json.Marshal(own)
}

// clusterStats is the data of sys/stats.
type clusterStats struct {
	Nodes []nodeStats `json:"nodes"`
}

func stats(c *call) (*reply, error) {
	var nodes []nodeStats
	var maxApplied uint64
	for _, answer := range c.server.config.Cluster.Gather(c.ctx, statsTopic, nil) {
		var node nodeStats
		if answer.Err == nil {
			answer.Err = json.Unmarshal(answer.Body, &node)
		}
		if answer.Err != nil {
			node = nodeStats{Error: answer.Err.Error()}
		}
		node.NodeID = answer.NodeID
		node.Quotas = append([]metrics.Quota{}, node.Quotas...)
		nodes = append(nodes, node)
		maxApplied = max(maxApplied, node.AppliedIndex)
	}
	for i := range nodes {
		if nodes[i].Error == "" {
			nodes[i].Lag = maxApplied - nodes[i].AppliedIndex
		}
	}
	slices.SortFunc(nodes, func(a, b nodeStats) int { return strings.Compare(a.NodeID, b.NodeID) })
	return data(c, clusterStats{nodes})
}
