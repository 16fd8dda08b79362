package metrics

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
)

// Scrape collects the samples of one scrape. Its methods add the prefix "authd_" to a name, and take labels as
// alternating names and values.
type Scrape struct{ samples chan<- prometheus.Metric }

// add registers functions to call in every scrape.
func (m *Metrics) add(reports ...func(Scrape)) {
	for _, report := range reports {
		m.registry.MustRegister(collector(report))
	}
}

type collector func(Scrape)

// Describe sends nothing, which makes the collector unchecked. The label names cannot be declared, because
// users add their own with metric_labels.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(samples chan<- prometheus.Metric) { c(Scrape{samples}) }

// Counter reports a count that only grows.
func (s Scrape) Counter(name, help string, value float64, labels ...string) {
	desc, values := describe(name, help, labels)
	s.add(prometheus.NewConstMetric(desc, prometheus.CounterValue, value, values...))
}

// Gauge reports a value that can go up and down.
func (s Scrape) Gauge(name, help string, value float64, labels ...string) {
	desc, values := describe(name, help, labels)
	s.add(prometheus.NewConstMetric(desc, prometheus.GaugeValue, value, values...))
}

func (s Scrape) add(sample prometheus.Metric, err error) {
	if err != nil {
		sample = prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	s.samples <- sample
}

func describe(name, help string, labels []string) (desc *prometheus.Desc, values []string) {
	var names []string
	for pair := range slices.Chunk(labels, 2) {
		names = append(names, pair[0])
		values = append(values, pair[1])
	}
	return prometheus.NewDesc("authd_"+name, help, names, nil), values
}

// OneIf converts a boolean to a gauge's value, 1 or 0.
func OneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
