package listen

import "github.com/authd-proxy/authd/internal/observe/certexpiry"

// Certificates describes what the listeners serve now.
func (s *Set) Certificates() (all []certexpiry.Certificate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.ports {
		if server := p.server.Load(); server != nil && server.certs != nil {
			all = append(all, server.certs.Certificates(server.settings.Load().Name)...)
		}
	}
	return all
}
