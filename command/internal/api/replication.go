package api

import (
	"net/http"
	"time"

	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/policy"
)

const replicationPath = sys + "replication/"

func replicationRoutes() []route {
	return []route{
		{
			method: http.MethodGet, path: replicationPath + "status", summary: "Show the cluster's role in replication, and the lag", policy: policy.ReadOnly, scope: scopeCluster, handle: replicationStatus, local: true,
			id: "readReplicationStatus", response: dataOf[ReplicationStatus](),
		},
		{
			method: http.MethodPut, path: replicationPath + "promote", summary: "Make this secondary the primary", policy: policy.Root, scope: scopeCluster, handle: promote, body: bodyOf[promoteRequest](),
			id: "promoteCluster", response: dataOf[ReplicationStatus](), dryRun: dryRunRefused,
		},
		{
			method: http.MethodDelete, path: replicationPath + "secondaries/{name}", summary: "Forget a secondary that is gone", policy: policy.Root, scope: scopeCluster, handle: removeSecondary,
			id: "removeSecondary", response: noContent, dryRun: dryRunRefused,
		},
	}
}

// ReplicationStatus is the data of sys/replication/status.
type ReplicationStatus struct {
	// Mode is "primary", "secondary" or "disabled".
	Mode string `json:"mode"`
	Name string `json:"name"`
	// Primary is the name of the cluster whose policy this one has, and Revision is that policy's.
	Primary  string `json:"primary"`
	Epoch    uint64 `json:"epoch"`
	Revision uint64 `json:"revision"`

	// These are for a secondary, and are the answering node's own.
	Connected      bool       `json:"connected"`
	PrimaryAddress string     `json:"primary_address"`
	LastContact    *time.Time `json:"last_contact"`
	LagSeconds     float64    `json:"lag_seconds"`
	LagChanges     uint64     `json:"lag_changes"`
	Problem        string     `json:"problem"`

	// These are for a primary. SupersededBy is a later epoch that it has heard of, or zero.
	SupersededBy uint64            `json:"superseded_by"`
	Secondaries  []SecondaryStatus `json:"secondaries"`
}

// SecondaryStatus is one secondary, as its primary sees it.
type SecondaryStatus struct {
	Name         string     `json:"name"`
	Connected    bool       `json:"connected"`
	LastContact  *time.Time `json:"last_contact"`
	LagChanges   uint64     `json:"lag_changes"`
	FeatureLevel int        `json:"feature_level"`
}

func replicationStatus(c *call) (*reply, error) {
	node := c.server.config.Cluster
	s := node.ReplicationStatus()
	status := ReplicationStatus{
		Mode: s.Mode, Name: s.Name, Primary: s.Primary, Epoch: s.Epoch, Revision: policy.RevisionOf(node.View().State),
		Connected: s.Connected, PrimaryAddress: s.Address, LastContact: timeOrNil(s.LastContact.UTC()),
		LagSeconds: s.Lag.Round(time.Millisecond).Seconds(), LagChanges: s.LagChanges, Problem: s.Problem,
		SupersededBy: s.Superseded, Secondaries: []SecondaryStatus{},
	}
	for _, each := range node.Secondaries(c.ctx) {
		status.Secondaries = append(status.Secondaries, SecondaryStatus{each.Name, each.Connected, timeOrNil(each.LastContact.UTC()), each.LagChanges, each.FeatureLevel})
	}
	return data(c, status)
}

type promoteRequest struct {
	// Force lets a cluster that is already a primary take a new epoch.
	Force bool `json:"force"`
}

func promote(c *call) (*reply, error) {
	in, err := input[promoteRequest](c)
	if err != nil {
		return nil, err
	}
	if err := c.server.config.Cluster.Promote(c.ctx, in.Force); err != nil {
		return nil, err
	}
	return replicationStatus(c)
}

func removeSecondary(c *call) (*reply, error) {
	return nil, c.server.config.Cluster.RemoveSecondary(c.ctx, c.params["name"])
}

// catchUpWithPrimary lets a write through a secondary be planned, and its token be checked, on the primary's
// latest policy. A failure is kept for checkPrimary, since a write of a local backend needs no primary.
func (c *call) catchUpWithPrimary() {
	if c.route != nil && c.route.takesDryRun() && c.primaryErr == nil {
		c.primaryErr = c.server.config.Cluster.CatchUpWithPrimary(c.ctx)
	}
}

// checkPrimary refuses a write that needs a primary which did not answer. That includes one that
// would change nothing here, such as the delete of a user whom only the primary has by now.
func (c *call) checkPrimary(state *policy.State, command policy.Command) error {
	if c.primaryErr == nil || c.dryRun {
		return nil
	}
	if shared, local, _ := policy.Split(state, command); shared == nil && local != nil {
		return nil
	}
	return c.primaryErr
}

func (s *Server) reportReplication(scrape metrics.Scrape) {
	status := s.config.Cluster.ReplicationStatus()
	for _, mode := range []string{"primary", "secondary", "disabled"} {
		scrape.Gauge("replication_mode", "1 for the cluster's role in replication.", metrics.OneIf(status.Mode == mode), "mode", mode)
	}
	scrape.Gauge("replication_epoch", "The epoch of the primary whose policy the node has.", float64(status.Epoch))
	scrape.Gauge("replication_connected", "1 on a secondary's node while the primary answers it.", metrics.OneIf(status.Connected))
	scrape.Gauge("replication_lag_seconds", "How long a secondary's node has been behind the primary, or cut off from it.", status.Lag.Seconds())
	scrape.Gauge("replication_lag_changes", "The primary's changes that a secondary's node is known to lack.", float64(status.LagChanges))
}
