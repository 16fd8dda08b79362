package metrics

import "github.com/authd-proxy/authd/internal/observe/certexpiry"

// WatchCertificates adds the metrics of the certificates that list returns. It must be called at most once.
func (m *Metrics) WatchCertificates(list func() []certexpiry.Certificate) {
	m.add(func(s Scrape) {
		all := list()
		missing := 0
		for _, c := range all {
			if c.Missing() {
				missing++
			}
		}
		s.Gauge("acme_missing_certificates", "Hosts of this node's acme blocks that have no certificate yet.", float64(missing))
		for _, c := range certexpiry.Soonest(all, maxObjects) {
			labels := []string{"use", string(c.Use), "name", c.Name, "subject", c.Subject}
			s.Gauge("certificate_expiry_timestamp_seconds", "When a certificate that the node serves or presents, or one in its chain, expires.", float64(c.NotAfter.Unix()), labels...)
			s.Gauge("certificate_start_timestamp_seconds", "When the certificate became valid.", float64(c.NotBefore.Unix()), labels...)
		}
	})
}
