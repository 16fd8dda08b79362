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
	// RealIPHeader is where they state it, if not in X-Forwarded-For.
	RealIPHeader policy.HeaderName `json:"real_ip_header,omitzero"`

	MaxHeaderSize schema.Size `json:"max_header_size,omitzero"`
	// MaxBodySize holds for routes that set none. Zero is no limit.
	MaxBodySize schema.Size `json:"max_body_size,omitzero"`

	// HeaderTimeout bounds the whole head of a request.
	HeaderTimeout schema.Duration `json:"header_timeout,omitzero"`
	// The other timeouts bound a silence: in an upload, in a download, between requests and in a tunnel.
	BodyTimeout   schema.Duration `json:"body_timeout,omitzero"`
	SendTimeout   schema.Duration `json:"send_timeout,omitzero"`
	IdleTimeout   schema.Duration `json:"idle_timeout,omitzero"`
	TunnelTimeout schema.Duration `json:"tunnel_timeout,omitzero"`
}

func (l *Listener) validate() error {
	const smallestHead, largestHead = 8 << 10, 16 << 20
	if size := l.MaxHeaderSize; size != 0 && (size < smallestHead || size > largestHead) {
		return schema.Errorf("max_header_size", "must be between 8KiB and 16MiB")
	}
	if l.RealIPHeader != "" && len(l.TrustedProxies) == 0 {
		return schema.Errorf("real_ip_header", "list in trusted_proxies the peers that may send this header")
	}
	return cmp.Or(
		schema.Within("name", policy.ValidateName(l.Name)),
		schema.Within("address", validateHostPort(l.Address)),
	)
}
