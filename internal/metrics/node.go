package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/authd-proxy/authd/internal/version"
)

func (m *Metrics) reportLedger(s Scrape) {
	stats := m.node.Limiter.Stats()
	mean := func(name, help string, count uint64, sum float64) {
		desc, _ := describe(name, help, nil)
		s.add(prometheus.NewConstSummary(desc, count, sum, nil))
	}
	mean("ledger_round_trip_seconds", "Time from an ask to the ledger's answer.", stats.RoundTrips, stats.RoundTripTime.Seconds())
	mean("ledger_batch_size", "Asks in each batch sent to the ledger.", stats.Batches, float64(stats.Asks))
	s.Gauge("ledger_checkpoint_lag_seconds", "Age of the oldest spending not yet committed; 0 off the leader.", stats.CheckpointLag.Seconds())
	s.Gauge("ledger_on_share", "1 while no ledger is in reach, so that the node lives on its share.", oneIf(stats.OnShare))
	s.Counter("ledger_share_seconds_total", "Time that the node has lived on its share.", stats.ShareTime.Seconds())
	s.Gauge("ledger_keys", "Buckets in this node's memory.", float64(stats.Keys))
	s.Counter("ledger_overflows_total", "Charges that went to a shared overflow bucket, because max_keys was reached.", float64(stats.Overflowed))
}

func (m *Metrics) reportCluster(s Scrape) {
	status := m.node.Cluster.Status()
	s.Gauge("build_info", "Always 1.", 1, "version", version.Number(), "commit", version.Commit())
	s.Gauge("ready", "1 if the node can serve.", oneIf(m.node.Ready()))
	for _, role := range []string{"leader", "follower", "candidate", "non-voter", "joining"} {
		s.Gauge("raft_role", "1 for the node's present role.", oneIf(status.Role == role), "role", role)
	}
	s.Gauge("raft_has_quorum", "1 if the node is in touch with a leader.", oneIf(status.HasQuorum))
	s.Gauge("raft_term", "The present term, which grows with each election.", float64(status.Term))
	s.Gauge("raft_commit_index", "The last log entry known to be committed.", float64(status.CommitIndex))
	s.Gauge("raft_applied_index", "The last log entry that this node has applied.", float64(status.AppliedIndex))
	if !status.LastContact.IsZero() {
		s.Gauge("raft_last_contact_seconds", "Time since the node heard from a leader.", time.Since(status.LastContact).Seconds())
	}
}
