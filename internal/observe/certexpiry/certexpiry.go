// Package certexpiry describes the certificates that a node serves or presents, for its metrics and its health check.
package certexpiry

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Use is what a certificate is for. It is a metric's label, so a released value never changes.
type Use string

// The uses.
const (
	Listener  Use = "listener"
	ACME      Use = "acme"
	Admin     Use = "admin"
	Backend   Use = "backend"
	Auth      Use = "auth"
	Audit     Use = "audit"
	AccessLog Use = "access_log"
	Tracing   Use = "tracing"
)

// ID tells certificates apart in a metric.
type ID struct {
	Use Use
	// Name is that of the listener, backend, provider or device. It is empty where a node has only one.
	Name string
	// Subject is the certificate's first DNS name, or else its common name.
	Subject string
}

// Certificate is the time for which a chain is valid. The times are zero for an ACME host that has no certificate yet.
type Certificate struct {
	ID
	// NotBefore is the leaf's, and NotAfter the earliest in the chain.
	NotBefore, NotAfter time.Time
}

// Missing reports whether the certificate has yet to be issued.
func (c Certificate) Missing() bool { return c.NotAfter.IsZero() }

// Of describes a pair that tls.X509KeyPair has returned.
func Of(use Use, name string, pair *tls.Certificate) Certificate {
	leaf := pair.Leaf
	subject := leaf.Subject.CommonName
	if len(leaf.DNSNames) > 0 {
		subject = leaf.DNSNames[0]
	}
	c := Certificate{ID{use, name, strings.ToValidUTF8(fmt.Sprintf("%.253s", subject), "?")}, leaf.NotBefore, leaf.NotAfter}
	for _, der := range pair.Certificate[1:] {
		if issuer, err := x509.ParseCertificate(der); err == nil && issuer.NotAfter.Before(c.NotAfter) {
			c.NotAfter = issuer.NotAfter
		}
	}
	return c
}

// Soonest returns at most limit of the issued certificates, those that expire first.
// Of several with one ID, such as an RSA and an ECDSA one, it keeps the first to expire.
func Soonest(all []Certificate, limit int) []Certificate {
	all = slices.SortedFunc(slices.Values(all), func(a, b Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
	seen := map[ID]bool{}
	var soonest []Certificate
	for _, c := range all {
		if !c.Missing() && !seen[c.ID] && len(soonest) < limit {
			seen[c.ID] = true
			soonest = append(soonest, c)
		}
	}
	return soonest
}

// Problem is the text of the health check, or "" if no certificate has expired. Anyone may
// read sys/health, so the text gives the uses and leaves the names to the metrics.
func Problem(all []Certificate, now time.Time) string {
	var uses []string
	for _, c := range all {
		if !c.Missing() && c.NotAfter.Before(now) {
			uses = append(uses, string(c.Use))
		}
	}
	if len(uses) == 0 {
		return ""
	}
	slices.Sort(uses)
	return fmt.Sprintf("a TLS certificate has expired (%s); the metric authd_certificate_expiry_timestamp_seconds names it", strings.Join(slices.Compact(uses), ", "))
}
