package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
)

func (m *Metrics) reportLedger(s Scrape) {
	stats := m.node.Limiter.Stats()
	mean := func(name, help string, count uint64, sum float64) {
		desc, _ := describe(name, help, nil)
		s.add(prometheus.NewConstSummary(desc, count, sum, nil))
	}
	mean("ledger_round_trip_seconds", "Time from an ask to the ledger's answer.", stats.RoundTrips, stats.RoundTripTime.Seconds())
	mean("ledger_batch_size", "Asks in each batch sent to the ledger.", stats.Batches, float64(stats.Asks))
	s.Gauge("ledger_checkpoint_lag_seconds", "Age of the oldest spending not yet committed; 0 on a follower.", stats.CheckpointLag.Seconds())
	s.Gauge("ledger_on_share", "1 in degraded mode: the leader is unreachable, and the node enforces its share of each limit.", OneIf(stats.OnShare))
	s.Counter("ledger_share_seconds_total", "Time spent in degraded mode.", stats.ShareTime.Seconds())
	s.Gauge("ledger_keys", "Buckets in this node's memory.", float64(stats.Keys))
	s.Counter("ledger_overflows_total", "Charges that went to a shared overflow bucket, because max_keys was reached.", float64(stats.Overflowed))
}
