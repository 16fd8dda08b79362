package auth

import (
	"crypto/x509"
	"net/http"

	"github.com/authd-proxy/authd/internal/policy"
)

// Certificate returns the client's certificate if the listener has verified it, since anyone can make another.
func Certificate(r *http.Request) *x509.Certificate {
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return nil
	}
	return r.TLS.VerifiedChains[0][0]
}

// certificateOwner returns the user who describes the certificate most closely: by its
// name before its unit, and by its unit before its organization. If two users
// do so equally, as with a certificate of two units, it is neither's.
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
			switch a := d.bySubject[policy.Subject{CommonName: name, Organization: organization, OrganizationalUnit: unit}]; {
			case owner == nil:
				owner = a
			case a != nil && a != owner:
				return nil, true
			}
		}
	}
	return owner, owner != nil
}
