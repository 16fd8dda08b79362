package metrics

func (m *Metrics) reportAudit(s Scrape) {
	for _, d := range m.node.Audit.Stats() {
		device := []string{"device", d.Settings.Name}
		s.Gauge("audit_backlog_bytes", "Bytes of entries not yet delivered to the device.", float64(d.Backlog), device...)
		s.Gauge("audit_spool_limit_bytes", "The backlog at which the spool is full.", float64(d.Limit), device...)
		s.Gauge("audit_spool_full", "1 while entries are dropped or requests refused.", OneIf(d.Full), device...)
		s.Gauge("audit_sink_failing", "1 while the device cannot deliver its entries.", OneIf(d.Err != nil), device...)
		s.Gauge("audit_set_aside_entries", "Entries that the sink refused, and that wait to be sent again.", float64(d.SetAside), device...)
		s.Counter("audit_entries_total", "Entries written to the spool.", float64(d.Written), device...)
		s.Counter("audit_delivered_total", "Entries delivered to the device.", float64(d.Delivered), device...)
		s.Counter("audit_dropped_total", "Entries lost because the spool was full or damaged.", float64(d.Dropped), device...)
		s.Counter("audit_rejected_total", "Entries that the sink refused, and that were set aside.", float64(d.Rejected), device...)
		s.Counter("audit_delivery_failures_total", "Attempts to deliver that failed, and will be retried.", float64(d.Failures), device...)
	}
}
