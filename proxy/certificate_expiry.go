package proxy

import (
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/policy"
)

// Certificates describes the certificates that the listeners serve, and those that
// are presented to backends and auth providers. It may wait a second for files.
func (p *Proxy) Certificates() []certexpiry.Certificate {
	all := p.listeners.Certificates()
	tables := p.tables.Load()
	if tables == nil {
		return all
	}
	// The two slices match by index.
	var owners []certexpiry.ID
	var sources []policy.BackendTLS
	for backend := range policy.All[*policy.Backend](tables.view.State) {
		if backend.TLS != nil {
			owners = append(owners, certexpiry.ID{Use: certexpiry.Backend, Name: backend.Name})
			sources = append(sources, *backend.TLS)
		}
	}
	for name, source := range policy.ProviderTLS(tables.view.State) {
		owners = append(owners, certexpiry.ID{Use: certexpiry.Auth, Name: name})
		sources = append(sources, *source)
	}
	pairs := p.pools.ClientCertificates(sources)
	for i, owner := range owners {
		if pair := pairs[sources[i]]; pair != nil {
			all = append(all, certexpiry.Of(owner.Use, owner.Name, pair))
		}
	}
	return all
}
