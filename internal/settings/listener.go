package settings

import (
	"cmp"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Listener is a port for proxy traffic.
type Listener struct {
	Name    string `json:"name" authd:"label"`
	Address string `json:"address" authd:"required"`
	// TrustedProxies are the only peers that may state a client's address.
	TrustedProxies schema.Networks `json:"trusted_proxies,omitzero"`
}

func (l *Listener) validate() error {
	return cmp.Or(
		schema.Within("name", policy.ValidateName(l.Name)),
		schema.Within("address", validateHostPort(l.Address)),
	)
}
