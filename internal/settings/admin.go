package settings

import (
	"cmp"
	"strings"

	"github.com/authd-proxy/authd/internal/schema"
)

// DefaultAdminAddress is where the admin port listens, and the CLI calls, unless told otherwise.
const DefaultAdminAddress = "127.0.0.1:8200"

// Admin is the port of the API, the metrics and the console.
type Admin struct {
	Address   string        `json:"address,omitzero"`
	RootToken schema.Secret `json:"root_token" authd:"required"`
	TLS       *AdminTLS     `json:"tls,omitzero"`
	// OpenMetrics lets anyone who reaches the port read the metrics.
	OpenMetrics bool `json:"unauthenticated_metrics_access,omitzero"`
}

// AdminTLS is the admin port's certificate, with any intermediates after it, and its private key.
type AdminTLS struct {
	CertFile schema.Path `json:"cert_file" authd:"required"`
	KeyFile  schema.Path `json:"key_file" authd:"required"`
}

func (a *Admin) validate() error {
	if a == nil {
		return nil
	}
	a.Address = cmp.Or(a.Address, DefaultAdminAddress)
	if token := string(a.RootToken); token == "" || strings.TrimSpace(token) != token {
		return schema.Errorf("root_token", "the token cannot be empty, or start or end with white space")
	}
	return schema.Within("address", validateHostPort(a.Address))
}
