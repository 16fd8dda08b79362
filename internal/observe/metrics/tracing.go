package metrics

// WatchTracing adds the metrics of tracing. It must be called at most once.
func (m *Metrics) WatchTracing(counts func() (sent, dropped uint64)) {
	m.add(func(s Scrape) {
		sent, dropped := counts()
		s.Counter("tracing_spans_sent_total", "Spans that were sent to the collector.", float64(sent))
		s.Counter("tracing_spans_dropped_total", "Spans dropped because the collector was slow or failing.", float64(dropped))
	})
}
