package api

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/authd-proxy/authd/cluster"
)

// maxHealthyLag is how many entries a healthy member may lack. It is the default of Vault's max_trailing_logs.
const maxHealthyLag = 1000

// autopilotReport is the data of sys/storage/raft/autopilot/state, in Vault's shape.
type autopilotReport struct {
	Healthy bool `json:"healthy"`
	// FailureTolerance is how many more voters may fail before the quorum is lost.
	FailureTolerance int                        `json:"failure_tolerance"`
	Leader           string                     `json:"leader"`
	Voters           []string                   `json:"voters"`
	NonVoters        []string                   `json:"non_voters,omitempty"`
	Servers          map[string]autopilotServer `json:"servers"`
}

type autopilotServer struct {
	ID          string    `json:"id"`
	Name        string    `json:"name"`
	Address     string    `json:"address"`
	NodeStatus  string    `json:"node_status"`
	LastContact string    `json:"last_contact"`
	LastTerm    uint64    `json:"last_term"`
	LastIndex   uint64    `json:"last_index"`
	Healthy     bool      `json:"healthy"`
	StableSince time.Time `json:"stable_since"`
	Status      string    `json:"status"`
	Version     string    `json:"version"`
	NodeType    string    `json:"node_type"`
}

func autopilotState(c *call) (*reply, error) {
	peers, err := c.members()
	if err != nil {
		return nil, err
	}
	report := autopilotReport{Healthy: true, Servers: map[string]autopilotServer{}}
	healthyVoters := 0
	for _, p := range peers {
		server := autopilotServerOf(p)
		report.Servers[p.ID] = server
		if p.Leader {
			report.Leader = p.ID
		}
		if p.Voter {
			report.Voters = append(report.Voters, p.ID)
		} else {
			report.NonVoters = append(report.NonVoters, p.ID)
		}
		if p.Voter && server.Healthy {
			healthyVoters++
		}
		// A non-voter that stopped cleanly is not missed.
		if !server.Healthy && (p.Voter || !p.Stopped) {
			report.Healthy = false
		}
	}
	report.Healthy = report.Healthy && report.Leader != ""
	slices.Sort(report.Voters)
	slices.Sort(report.NonVoters)
	report.FailureTolerance = max(0, healthyVoters-(len(report.Voters)/2+1))
	return data(c, report)
}

func autopilotServerOf(p cluster.Peer) autopilotServer {
	server := autopilotServer{
		ID: p.ID, Name: p.ID, Address: p.Address, NodeStatus: "alive", LastContact: "0s", LastTerm: p.Term, LastIndex: p.AppliedIndex,
		Healthy: p.Reachable && p.Lag <= maxHealthyLag && p.FailingChecks == "", StableSince: p.StableSince.UTC(), Status: "non-voter", Version: p.Version, NodeType: "non-voter",
	}
	if p.Voter {
		server.Status = "voter"
		server.NodeType = "voter"
	}
	if p.Leader {
		server.Status = "leader"
	}
	if !p.Reachable {
		server.NodeStatus = "failed"
		server.LastContact = time.Since(cmp.Or(p.LastContact, p.StableSince)).Round(time.Millisecond).String()
	}
	if p.Stopped {
		server.NodeStatus = "left"
	}
	return server
}

// haNodes is the data of sys/ha-status.
type haNodes struct {
	Nodes []haNode `json:"nodes"`
}

type haNode struct {
	Hostname       string `json:"hostname"`
	APIAddress     string `json:"api_address"`
	ClusterAddress string `json:"cluster_address"`
	ActiveNode     bool   `json:"active_node"`
	// LastEcho is null for the leader, as in Vault, and for a member that has never answered.
	LastEcho *time.Time `json:"last_echo"`
	Version  string     `json:"version"`
}

// haStatusAnswer repeats its data beside the envelope's fields, as Vault does, whose client reads it there.
type haStatusAnswer struct {
	envelope[haNodes]
	haNodes
}

func haStatus(c *call) (*reply, error) {
	peers, err := c.members()
	if err != nil {
		return nil, err
	}
	var list haNodes
	for _, p := range peers {
		node := haNode{Hostname: p.ID, APIAddress: p.APIAddress, ActiveNode: p.Leader, Version: p.Version}
		if p.Address != "" {
			node.ClusterAddress = "https://" + p.Address
		}
		if !p.Leader && !p.LastContact.IsZero() {
			node.LastEcho = new(p.LastContact.UTC())
		}
		list.Nodes = append(list.Nodes, node)
	}
	return jsonReply(http.StatusOK, haStatusAnswer{envelope[haNodes]{RequestID: c.id, Data: list, Warnings: c.warnings}, list})
}
