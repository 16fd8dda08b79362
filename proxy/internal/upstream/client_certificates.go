package upstream

import (
	"context"
	"crypto/tls"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
)

// listTimeout is how long ClientCertificates waits for files and URLs before it reports what was loaded before.
const listTimeout = time.Second

// ClientCertificates returns the certificate that a new connection would present, for each of sources that has
// one. It reads the files that are due, since a backend with no traffic must not hide a certificate that runs out.
func (ps *Pools) ClientCertificates(sources []policy.BackendTLS) map[policy.BackendTLS]*tls.Certificate {
	held := map[policy.BackendTLS]*credentials{}
	var loads []<-chan struct{}
	for _, source := range sources {
		if held[source] != nil || (source.Cert == "" && source.CertFile == "") {
			continue
		}
		held[source] = ps.credentialsFor(&source)
		if loading, _ := held[source].refreshIfDue(); loading != nil {
			loads = append(loads, loading)
		}
	}
	ps.listed.Store(&held)
	ctx, cancel := context.WithTimeout(ps.background, listTimeout)
	defer cancel()
	for _, loading := range loads {
		select {
		case <-loading:
		case <-ctx.Done():
		}
	}
	pairs := map[policy.BackendTLS]*tls.Certificate{}
	for source, c := range held {
		pairs[source] = c.certificate()
	}
	return pairs
}

// certificate returns nil if none has been loaded.
func (c *credentials) certificate() *tls.Certificate {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loaded == nil || c.loaded.GetClientCertificate == nil {
		return nil
	}
	pair, _ := c.loaded.GetClientCertificate(nil) // load's callback ignores its argument, and never fails
	return pair
}
