package metrics

import "github.com/authd-proxy/authd/internal/observe/accesslog"

// WatchAccessLog must be called at most once.
func (m *Metrics) WatchAccessLog(log *accesslog.Log) {
	m.add(func(s Scrape) {
		s.Counter("access_log_dropped_total", "Lines that the access log's destination did not take.", float64(log.Dropped()))
	})
}
