package metrics

func (m *Metrics) reportAudit(s Scrape) {
	for _, d := range m.node.Audit.Stats() {
		device := []string{"device", d.Settings.Name}
		s.Gauge("audit_backlog_bytes", "Bytes of entries not yet delivered to the device.", float64(d.Backlog), device...)
		s.Gauge("audit_spool_limit_bytes", "The backlog at which the spool is full.", float64(d.Limit), device...)
		s.Gauge("audit_spool_full", "1 while entries are dropped or requests refused.", OneIf(d.Full), device...)
		s.Counter("audit_entries_total", "Entries written to the spool.", float64(d.Written), device...)
		s.Counter("audit_delivered_total", "Entries delivered to the device.", float64(d.Delivered), device...)
		s.Counter("audit_dropped_total", "Entries dropped because the spool was full.", float64(d.Dropped), device...)
		s.Counter("audit_rejected_total", "Entries that the sink rejected permanently.", float64(d.Rejected), device...)
		s.Counter("audit_delivery_failures_total", "Attempts to deliver that failed, and will be retried.", float64(d.Failures), device...)
	}
}
