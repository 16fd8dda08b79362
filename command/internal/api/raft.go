package api

import (
	"bytes"
	"errors"
	"net/http"
	"time"

	"github.com/authd-proxy/authd/cluster"
	"github.com/authd-proxy/authd/internal/policy"
)

const (
	raftPath        = sys + "storage/raft/"
	maxSnapshotSize = 2 << 30
	snapshotTimeout = 15 * time.Minute
)

func raftRoutes() []route {
	return []route{
		{
			method: http.MethodPut, path: sys + "step-down", summary: "Transfer leadership to another voter", policy: policy.Root, scope: scopeCluster, handle: stepDown,
			id: "stepDown", response: noContent, dryRun: dryRunRefused,
		},
		{
			method: http.MethodGet, path: raftPath + "configuration", summary: "List the members", policy: policy.ReadOnly, scope: scopeCluster, handle: raftConfiguration, local: true,
			id: "readRaftConfiguration", response: dataOf[RaftConfiguration](),
		},
		{
			method: http.MethodGet, path: raftPath + "autopilot/state", summary: "Show the members' health", policy: policy.ReadOnly, scope: scopeCluster, handle: autopilotState, local: true,
			id: "readAutopilotState", response: dataOf[autopilotReport](),
		},
		{
			method: http.MethodGet, path: sys + "ha-status", summary: "List the members' addresses", policy: policy.ReadOnly, scope: scopeCluster, handle: haStatus, local: true,
			id: "readHAStatus", response: jsonOf[haStatusAnswer](),
		},
		{
			method: http.MethodPut, path: raftPath + "remove-peer", summary: "Remove a member", policy: policy.Root, scope: scopeCluster, handle: removePeer, body: bodyOf[peerRequest](),
			id: "removePeer", response: noContent, dryRun: dryRunRefused,
		},
		{
			method: http.MethodGet, path: raftPath + "snapshot", summary: "Save a snapshot", policy: policy.Root, scope: scopeCluster, handle: saveSnapshot,
			id: "saveSnapshot", response: fileOf("application/gzip"),
		},
		{
			method: http.MethodPut, path: raftPath + "snapshot", summary: "Restore the snapshot in the body", policy: policy.Root, scope: scopeCluster, handle: restoreSnapshot,
			id: "restoreSnapshot", response: noContent, dryRun: dryRunRefused, takesFile: true,
		},
		{
			method: http.MethodPut, path: raftPath + "snapshot-force", summary: "Restore the snapshot in the body", policy: policy.Root, scope: scopeCluster, handle: restoreSnapshot,
			id: "forceRestoreSnapshot", response: noContent, dryRun: dryRunRefused, takesFile: true,
		},
	}
}

func stepDown(c *call) (*reply, error) { return nil, c.server.config.Cluster.StepDown(c.ctx) }

// RaftConfiguration is the data of sys/storage/raft/configuration.
type RaftConfiguration struct {
	Config struct {
		Servers []RaftServer `json:"servers"`
		Index   uint64       `json:"index"`
	} `json:"config"`
}

// RaftServer is one member.
type RaftServer struct {
	NodeID          string `json:"node_id"`
	Address         string `json:"address"`
	Leader          bool   `json:"leader"`
	ProtocolVersion string `json:"protocol_version"`
	Voter           bool   `json:"voter"`
	APIAddress      string `json:"api_address"`
	Reachable       bool   `json:"reachable"`
	Lag             uint64 `json:"lag"`
	// Version is empty for a member of the first release, or one that has not been heard from.
	Version      string `json:"authd_version"`
	FeatureLevel int    `json:"feature_level"`
	// Stopped says that the member shut down cleanly, and takes no share of a limit.
	Stopped bool `json:"stopped"`
	// FailingChecks names the health checks for which the member answers 503, separated by commas.
	FailingChecks string `json:"failing_checks"`
}

// members lists the members, and warns if the list may be out of date.
func (c *call) members() ([]cluster.Peer, error) {
	node := c.server.config.Cluster
	peers, err := node.Peers(c.ctx)
	if err == nil && !node.Status().HasQuorum {
		c.warnings = append(c.warnings, "no quorum: these are the members that this node last knew")
	}
	return peers, err
}

func raftConfiguration(c *call) (*reply, error) {
	peers, err := c.members()
	if err != nil {
		return nil, err
	}
	var answer RaftConfiguration
	for _, p := range peers {
		if p.FailingChecks != "" {
			c.warnings = append(c.warnings, "node "+p.ID+" is unhealthy: "+p.FailingChecks)
		}
		answer.Config.Servers = append(answer.Config.Servers, RaftServer{
			NodeID: p.ID, Address: p.Address, Leader: p.Leader, ProtocolVersion: "3", Voter: p.Voter, APIAddress: p.APIAddress,
			Reachable: p.Reachable, Lag: p.Lag, Version: p.Version, FeatureLevel: p.FeatureLevel, Stopped: p.Stopped,
			FailingChecks: p.FailingChecks,
		})
	}
	return data(c, answer)
}

type peerRequest struct {
	ServerID string `json:"server_id"`
	// DROperationToken is sent, empty, by Vault's CLI.
	DROperationToken string `json:"dr_operation_token"`
}

func removePeer(c *call) (*reply, error) {
	in, err := input[peerRequest](c)
	if err != nil {
		return nil, err
	}
	if in.ServerID == "" {
		return nil, invalidf("no server id provided")
	}
	// As in Vault, removing a member twice is no error.
	if err := c.server.config.Cluster.RemovePeer(c.ctx, in.ServerID); !errors.Is(err, cluster.ErrUnknownPeer) {
		return nil, err
	}
	return nil, nil
}

// saveSnapshot buffers the snapshot to send a Content-Length, so that a client can detect a truncated download.
func saveSnapshot(c *call) (*reply, error) {
	var archive bytes.Buffer
	if err := c.server.config.Cluster.SaveSnapshot(c.ctx, &archive); err != nil {
		return nil, err
	}
	return &reply{status: http.StatusOK, contentType: "application/gzip", body: archive.Bytes()}, nil
}

func restoreSnapshot(c *call) (*reply, error) {
	return nil, c.server.config.Cluster.RestoreSnapshot(c.ctx, c.upload(maxSnapshotSize, snapshotTimeout))
}
