package auth

import (
	"crypto/x509"
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
)

// Certificate returns the client's certificate, or nil unless the listener has
// verified it. Anyone can make an unverified one with any subject.
func Certificate(r *http.Request) *x509.Certificate {
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return nil
	}
	return r.TLS.VerifiedChains[0][0]
}

// certificateOwner returns the user whose mtls block matches the certificate most closely: the
// common name counts most, then the unit, then the organization. It returns nil if two users
// match equally, as they can if the certificate has two units.
func (d *Directory) certificateOwner(c *x509.Certificate) *account {
	if c == nil {
		return nil
	}
	unstated := []string{""}
	for _, name := range [2]string{c.Subject.CommonName, ""} {
		for _, units := range [2][]string{c.Subject.OrganizationalUnit, unstated} {
			for _, organizations := range [2][]string{c.Subject.Organization, unstated} {
				if a, matched := d.soleOwner(name, units, organizations); matched {
					return a
				}
			}
		}
	}
	return nil
}

func (d *Directory) soleOwner(name string, units, organizations []string) (owner *account, matched bool) {
	for _, unit := range units {
		for _, organization := range organizations {
			switch a := d.subjectOwner(policy.Subject{CommonName: name, Organization: organization, OrganizationalUnit: unit}); {
			case owner == nil:
				owner = a
			case a != nil && a != owner:
				return nil, true
			}
		}
	}
	return owner, owner != nil
}
