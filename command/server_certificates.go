package command

import (
	"context"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/health"
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/wallclock"
)

const certificateCheckInterval = time.Minute

// certificates describes every certificate that the node serves or presents, but for
// that of the peer port, which is derived from the cluster key and never expires.
func (n *node) certificates() []certexpiry.Certificate {
	all := n.proxy.Certificates()
	if n.admin != nil && n.admin.usesTLS() {
		all = append(all, certexpiry.Of(certexpiry.Admin, "", n.admin.certificate.Load()))
	}
	for _, noted := range []*[]certexpiry.Certificate{n.auditCertificates.Load(), n.accessLogCertificates.Load(), n.tracingCertificates.Load()} {
		if noted != nil {
			all = append(all, *noted...)
		}
	}
	return all
}

// noteAuditCertificates must follow each opening of the devices. They read their files
// only then, so a file that is renewed later is not what they present.
func (n *node) noteAuditCertificates(devices []settings.AuditDevice) {
	var all []certexpiry.Certificate
	for i := range devices {
		all = append(all, clientCertificates(certexpiry.Audit, devices[i].Name, devices[i].TLS)...)
	}
	n.auditCertificates.Store(&all)
}

// noteAccessLogCertificate must likewise follow each opening of the access log.
func (n *node) noteAccessLogCertificate(log *settings.AccessLog) {
	var all []certexpiry.Certificate
	if log != nil && log.Syslog != nil {
		all = clientCertificates(certexpiry.AccessLog, "", log.Syslog.TLS)
	}
	n.accessLogCertificates.Store(&all)
}

// clientCertificates returns the block's certificate, if it has one.
func clientCertificates(use certexpiry.Use, name string, block *settings.ClientTLS) []certexpiry.Certificate {
	if block == nil || block.CertFile == "" {
		return nil
	}
	if pair, err := settings.LoadKeyPair(block.CertFile, block.KeyFile); err == nil {
		return []certexpiry.Certificate{certexpiry.Of(use, name, &pair)}
	}
	return nil
}

// watchCertificates keeps the health check up to date until ctx ends.
func (n *node) watchCertificates(ctx context.Context) {
	check := n.health.Register("certificate_expired", health.Warning)
	// Until the node is ready it may lack the policy, which names most certificates.
	for !n.ready.Load() && ctxtime.Sleep(ctx, readyPollInterval) {
	}
	for ctx.Err() == nil {
		check.Set(certexpiry.Problem(n.certificates(), wallclock.Now()))
		select {
		case <-ctx.Done():
		case <-n.certificatesChanged:
		case <-time.After(certificateCheckInterval):
		}
	}
}

// recheckCertificates updates the health check without waiting for its interval.
func (n *node) recheckCertificates() {
	select {
	case n.certificatesChanged <- struct{}{}:
	default:
	}
}
