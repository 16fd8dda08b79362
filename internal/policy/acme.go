package policy

import (
	"errors"

	"github.com/authd-proxy/authd/internal/schema"
)

// ACMEItem is an account with a certificate authority, that account's backoff, or one host's
// certificate from it. Nodes write these themselves; no file or API route holds one.
type ACMEItem struct {
	Name string `json:"name" authd:"label"`
	// PEM is a private key, and for a host the chain that goes with it.
	PEM schema.Secret `json:"pem,omitzero"`
	// Challenge is the key and certificate that prove, during an order, that the host is the cluster's.
	Challenge schema.Secret `json:"challenge,omitzero"`
	// NextOrder is the time before which no node may order a certificate, because
	// another node's order is in progress or has just failed.
	NextOrder schema.Time `json:"next_order,omitzero"`
	// Failures counts the orders that have failed in a row.
	Failures uint32 `json:"failures,omitzero"`
}

// Kind implements Object.
func (*ACMEItem) Kind() Kind { return KindACME }

// ObjectName implements Object.
func (a *ACMEItem) ObjectName() string { return a.Name }

// Validate implements Object.
func (a *ACMEItem) Validate() error {
	const maxSize = 64 << 10
	if len(a.PEM) > maxSize || len(a.Challenge) > maxSize {
		return errors.New("a certificate chain cannot be larger than 64 KiB")
	}
	return schema.Within("name", validateText(a.Name, 4096))
}
