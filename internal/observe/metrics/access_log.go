package metrics

import "github.com/authd-proxy/authd/internal/observe/accesslog"

// WatchAccessLog adds the access log's metrics. It must be called at most once.
func (m *Metrics) WatchAccessLog(log *accesslog.Log) {
	m.add(func(s Scrape) {
		s.Counter("access_log_dropped_total", "Access log lines dropped because the destination was slow or failing.", float64(log.Dropped()))
	})
}
