package api

import (
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/version"
)

// reportCluster adds the node's version, readiness and Raft state to a scrape.
func (s *Server) reportCluster(scrape metrics.Scrape) {
	status := s.config.Cluster.Status()
	scrape.Gauge("build_info", "Always 1.", 1, "version", version.Number(), "commit", version.Commit())
	scrape.Gauge("ready", "1 if the node can serve.", metrics.OneIf(s.config.Ready()))
	scrape.Gauge("feature_level", "The feature level that this node understands.", float64(feature.Current))
	scrape.Gauge("cluster_feature_level", "The feature level that the cluster may use.", float64(status.FeatureLevel))
	s.reportReplication(scrape)
	for _, check := range s.config.Health.Results() {
		scrape.Gauge("health_check_failing", "1 while the check is failing.", metrics.OneIf(check.Problem != ""), "check", check.Name)
	}
	for _, role := range []string{"leader", "follower", "candidate", "non-voter", "joining"} {
		scrape.Gauge("raft_role", "1 for the node's present role.", metrics.OneIf(status.Role == role), "role", role)
	}
	scrape.Gauge("raft_has_quorum", "1 if the node can reach a leader.", metrics.OneIf(status.HasQuorum))
	scrape.Gauge("raft_voters", "The cluster's voters; 0 on a standalone node.", float64(status.Voters))
	scrape.Gauge("raft_voters_reachable", "The voters that answered this node's last check.", float64(status.ReachableVoters))
	scrape.Gauge("raft_term", "The present term, which grows with each election.", float64(status.Term))
	scrape.Gauge("raft_commit_index", "The last log entry known to be committed.", float64(status.CommitIndex))
	scrape.Gauge("raft_applied_index", "The last log entry that this node has applied.", float64(status.AppliedIndex))
	if !status.LastContact.IsZero() {
		scrape.Gauge("raft_last_contact_seconds", "Time since the node heard from a leader.", time.Since(status.LastContact).Seconds())
	}
}
