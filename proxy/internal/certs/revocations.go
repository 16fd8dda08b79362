package certs

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
)

// revocations is a set of revoked certificates. The operator supplies the file, so its
// lists are trusted whatever their signatures or expiry dates.
type revocations map[certificateID]struct{}

type certificateID struct{ issuer, serial string }

// parseRevocations reads one list in DER, or any number in PEM.
func parseRevocations(data []byte) (revocations, error) {
	revoked := revocations{}
	wanted := bytes.Count(data, []byte("-----BEGIN X509 CRL"))
	if wanted == 0 {
		return revoked, revoked.add(data)
	}
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != "X509 CRL" {
			continue
		}
		if err := revoked.add(block.Bytes); err != nil {
			return nil, err
		}
		wanted--
	}
	if wanted != 0 {
		// pem.Decode skips a block that it cannot read, and the certificates in that list would be accepted again.
		return nil, errors.New("one of the revocation lists is damaged or truncated")
	}
	return revoked, nil
}

func (r revocations) add(der []byte) error {
	list, err := x509.ParseRevocationList(der)
	if err != nil {
		return fmt.Errorf("the file is not a revocation list of version 2, in PEM or DER form: %w", err)
	}
	issuer := list.Issuer.String()
	for _, entry := range list.RevokedCertificateEntries {
		r[certificateID{issuer, entry.SerialNumber.String()}] = struct{}{}
	}
	return nil
}

// containsAny reports whether any certificate in the chains is revoked. That includes
// intermediates, so revoking one revokes all that it has signed.
func (r revocations) containsAny(chains [][]*x509.Certificate) bool {
	if len(r) == 0 {
		return false
	}
	for _, chain := range chains {
		for _, certificate := range chain {
			if _, revoked := r[certificateID{certificate.Issuer.String(), certificate.SerialNumber.String()}]; revoked {
				return true
			}
		}
	}
	return false
}
