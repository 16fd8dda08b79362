package proxy

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/auth"
)

// certificateField returns a placeholder's part of the client's verified certificate.
func (d *decision) certificateField(placeholder policy.Placeholder) string {
	c := auth.Certificate(d.Request)
	if c == nil {
		return ""
	}
	switch placeholder {
	case policy.PlaceCertSubject:
		return c.Subject.String()
	case policy.PlaceCertIssuer:
		return c.Issuer.String()
	case policy.PlaceCertSerial:
		return c.SerialNumber.Text(16)
	case policy.PlaceCertDNSNames:
		return strings.Join(c.DNSNames, ",")
	default:
		sum := sha256.Sum256(c.Raw)
		return hex.EncodeToString(sum[:])
	}
}
