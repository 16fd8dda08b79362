package api

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/version"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const (
	// apiLevel is the Vault release whose quota fields authd has. Terraform decides from it which fields to send.
	apiLevel    = "1.20.0"
	clusterName = "authd"

	notReady     = "this node is not serving: it is stopping, or has not caught up with a leader since it started"
	noQuorum     = "no quorum: this node serves traffic with its last known policy, and refuses changes"
	degradedMode = "degraded mode: leader unreachable; enforcing a 1/N share of each limit on this node"
)

func systemRoutes() []route {
	return []route{
		{
			method: http.MethodGet, path: sys + "health", summary: "Say whether this node can serve", policy: anyone, scope: scopePublic, handle: serveHealth,
			query: []string{"standbyok", "activecode", "standbycode", "sealedcode", "uninitcode"},
			id:    "readHealth", response: jsonOf[Health]().withAnyStatus(),
		},
		{
			method: http.MethodGet, path: sys + "leader", summary: "Name the leader", policy: anyone, scope: scopePublic, handle: leader,
			id: "readLeader", response: jsonOf[Leader](),
		},
		{
			method: http.MethodGet, path: sys + "seal-status", summary: "Report the API level and the release", policy: anyone, scope: scopePublic, handle: sealStatus,
			id: "readSealStatus", response: jsonOf[sealState](),
		},
		{
			method: http.MethodPut, path: sys + "reload", summary: "Read this node's config files again", policy: policy.Root, scope: scopeNode, handle: reload, local: true,
			id: "reload", response: noContent, dryRun: dryRunRefused,
		},
	}
}

// identity is what health and seal-status share. Sealed is Vault's word for a node that cannot serve.
type identity struct {
	Initialized  bool   `json:"initialized"`
	Sealed       bool   `json:"sealed"`
	Version      string `json:"version"`
	AuthdVersion string `json:"authd_version"`
	ClusterName  string `json:"cluster_name"`
	ClusterID    string `json:"cluster_id"`
}

func (s *Server) identity() identity {
	id := s.config.Cluster.Status().ClusterID
	return identity{id != "", !s.config.Ready() || !s.config.Health.MayServe(), apiLevel, version.Number(), clusterName, id}
}

// Health is the answer of sys/health.
type Health struct {
	identity
	Standby         bool   `json:"standby"`
	PerformanceMode string `json:"replication_performance_mode"`
	DisasterMode    string `json:"replication_dr_mode"`
	ServerTime      int64  `json:"server_time_utc"`

	NodeID    string   `json:"node_id"`
	Role      string   `json:"role"`
	LeaderID  string   `json:"leader_id"`
	Term      uint64   `json:"term"`
	HasQuorum bool     `json:"has_quorum"`
	OnShare   bool     `json:"on_share"`
	Warnings  []string `json:"warnings,omitempty"`

	// FeatureLevel is what this node understands, and ClusterFeatureLevel what its cluster may use.
	FeatureLevel        int `json:"feature_level"`
	ClusterFeatureLevel int `json:"cluster_feature_level"`
	// Healthy is false when sys/health answers 503. Warnings then has the reason.
	Healthy bool `json:"healthy"`
}

func (s *Server) health() Health {
	status := s.config.Cluster.Status()
	h := Health{
		identity: s.identity(), Standby: !status.IsLeader(), PerformanceMode: s.config.Cluster.ReplicationStatus().Mode, DisasterMode: "disabled", ServerTime: wallclock.Now().Unix(),
		NodeID: status.NodeID, Role: status.Role, LeaderID: status.LeaderID, Term: status.Term,
		HasQuorum: status.HasQuorum, OnShare: s.config.Limiter.Stats().OnShare,
		FeatureLevel: int(feature.Current), ClusterFeatureLevel: status.FeatureLevel, Warnings: s.config.Health.Problems(health.Warning),
	}
	h.Healthy = !h.Sealed && s.config.Audit.Refusing() == "" && len(s.config.Health.Problems(health.Unhealthy)) == 0
	if h.Sealed {
		if s.config.Health.MayServe() {
			h.Warnings = append(h.Warnings, notReady)
		}
		return h
	}
	if !h.HasQuorum {
		h.Warnings = append(h.Warnings, noQuorum)
	}
	if h.OnShare {
		h.Warnings = append(h.Warnings, degradedMode)
	}
	return h
}

func serveHealth(c *call) (*reply, error) {
	standbyOK, err := c.flag("standbyok")
	if err != nil {
		return nil, err
	}
	h := c.server.health()
	parameter := "activecode"
	usual := http.StatusOK
	switch {
	case h.Sealed && !h.Initialized:
		parameter = "uninitcode"
		usual = http.StatusServiceUnavailable
	case !h.Healthy:
		parameter = "sealedcode"
		usual = http.StatusServiceUnavailable
	case h.Standby && !standbyOK:
		parameter = "standbycode"
	}
	status, err := strconv.Atoi(cmp.Or(c.request.URL.Query().Get(parameter), strconv.Itoa(usual)))
	if err != nil || status < http.StatusOK || status > 999 {
		return nil, invalidf("%s must be a status from 200 to 999", parameter)
	}
	return jsonReply(status, h)
}

// Leader is the answer of sys/leader.
type Leader struct {
	HAEnabled      bool      `json:"ha_enabled"`
	IsSelf         bool      `json:"is_self"`
	ActiveTime     time.Time `json:"active_time"`
	ID             string    `json:"leader_id"`
	Address        string    `json:"leader_address"`
	ClusterAddress string    `json:"leader_cluster_address"`
	CommittedIndex uint64    `json:"raft_committed_index"`
	AppliedIndex   uint64    `json:"raft_applied_index"`
}

func leader(c *call) (*reply, error) {
	s := c.server.config.Cluster.Status()
	return jsonReply(http.StatusOK, Leader{true, s.IsLeader(), s.LeaderSince.UTC(), s.LeaderID, s.LeaderAPIAddress, s.LeaderAddress, s.CommitIndex, s.AppliedIndex})
}

// sealState is the answer of sys/seal-status.
type sealState struct {
	Type string `json:"type"`
	identity
	Threshold    int    `json:"t"`
	Shares       int    `json:"n"`
	Progress     int    `json:"progress"`
	Nonce        string `json:"nonce"`
	Migration    bool   `json:"migration"`
	RecoverySeal bool   `json:"recovery_seal"`
	StorageType  string `json:"storage_type"`
}

func sealStatus(c *call) (*reply, error) {
	return jsonReply(http.StatusOK, sealState{Type: "none", identity: c.server.identity(), StorageType: "raft"})
}

func reload(c *call) (*reply, error) {
	if c.server.config.Reload == nil {
		return nil, invalidf("this node has no config files to read")
	}
	err := c.server.config.Reload(c.ctx)
	if err != nil && statusOf(err) != http.StatusServiceUnavailable {
		err = invalid(err)
	}
	return nil, err
}
