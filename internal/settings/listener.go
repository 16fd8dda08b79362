package settings

import (
	"cmp"
	"errors"
	"io/fs"
	"math"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// Listener is a port for proxy traffic.
type Listener struct {
	Name string `json:"name" authd:"label"`
	// Address is a host and port, or "unix://" and a path.
	Address string `json:"address" authd:"required"`
	// SocketMode is the permissions of a Unix socket, in octal.
	SocketMode string       `json:"socket_mode,omitzero"`
	TLS        *ListenerTLS `json:"tls,omitzero"`
	// HTTP2 is on unless it is set to false.
	HTTP2 *bool `json:"http2,omitzero"`

	// TrustedProxies are the only peers that may state a client's address.
	TrustedProxies schema.Networks `json:"trusted_proxies,omitzero"`
	// RealIPHeader is the header in which a trusted proxy sends that address. The default is X-Forwarded-For.
	RealIPHeader policy.HeaderName `json:"real_ip_header,omitzero"`
	// ProxyProtocol says that trusted proxies start each connection with a PROXY protocol header.
	ProxyProtocol bool `json:"proxy_protocol,omitzero"`

	// These caps apply to each node separately, and zero means no cap. Rates are per second.
	MaxConnections              uint32  `json:"max_connections,omitzero"`
	MaxConnectionsPerAddress    uint32  `json:"max_connections_per_address,omitzero"`
	MaxConnectionRate           float64 `json:"max_connection_rate,omitzero"`
	MaxConnectionRatePerAddress float64 `json:"max_connection_rate_per_address,omitzero"`
	// OnFull says what happens to a connection beyond MaxConnections. It is closed if this is not set.
	OnFull ListenerOnFull `json:"on_full,omitzero"`

	MaxHeaderSize schema.Size `json:"max_header_size,omitzero"`
	// MaxBodySize applies to routes that do not set their own. Zero means no maximum.
	MaxBodySize schema.Size `json:"max_body_size,omitzero"`

	// HeaderTimeout bounds the time to read the request line and all the headers.
	HeaderTimeout schema.Duration `json:"header_timeout,omitzero"`
	// These bound the time without any progress: in an upload, in a download, between requests and in a tunnel.
	BodyTimeout   schema.Duration `json:"body_timeout,omitzero"`
	SendTimeout   schema.Duration `json:"send_timeout,omitzero"`
	IdleTimeout   schema.Duration `json:"idle_timeout,omitzero"`
	TunnelTimeout schema.Duration `json:"tunnel_timeout,omitzero"`

	// Mode is HTTP if it is not set. The fields below it are for TCP alone.
	Mode      ListenerMode     `json:"mode,omitzero"`
	Backend   string           `json:"backend,omitzero"`
	Namespace string           `json:"namespace,omitzero"`
	IPFilter  *policy.IPFilter `json:"ip_filter,omitzero"`
	// SNIBackends maps a TLS server name, or "*." and a domain, to a backend. Backend takes the other connections.
	SNIBackends map[string]string `json:"sni_backends,omitzero"`
}

// ListenerOnFull is what a listener at max_connections does with a further connection.
type ListenerOnFull string

// WaitWhenFull leaves the connection in the kernel's queue until another has closed.
const WaitWhenFull ListenerOnFull = "wait"

// Choices implements schema.Enum.
func (ListenerOnFull) Choices() []string { return []string{"close", string(WaitWhenFull)} }

// ListenerMode says what a listener's connections carry.
type ListenerMode string

const (
	// ModeTCP passes bytes to a backend unread.
	ModeTCP ListenerMode = "tcp"
	// ModeDecision forwards nothing, and answers other proxies and applications that ask about a request.
	ModeDecision ListenerMode = "decision"
)

// Choices implements schema.Enum.
func (ListenerMode) Choices() []string {
	return []string{"http", string(ModeTCP), string(ModeDecision)}
}

// MayAsk reports whether a decision listener answers peer. Without trusted_proxies, TLS has already demanded a certificate.
func (l *Listener) MayAsk(peer netip.Addr) bool {
	return l.TrustedProxies.Contains(peer) || (len(l.TrustedProxies) == 0 && l.demandsCertificate())
}

// demandsCertificate does not count the system's CAs, since anyone can get a certificate from one of them.
func (l *Listener) demandsCertificate() bool {
	return l.TLS != nil && l.TLS.ClientCAFile != "" && l.TLS.ClientAuth != ClientAuthOptional
}

// UnixPath returns the path of the listener's Unix socket, if it has one.
func (l *Listener) UnixPath() (string, bool) { return strings.CutPrefix(l.Address, "unix://") }

// Permissions returns the file mode of the listener's Unix socket.
func (l *Listener) Permissions() (fs.FileMode, error) {
	mode, err := strconv.ParseUint(cmp.Or(l.SocketMode, "0660"), 8, 9)
	if err != nil {
		return 0, errors.New(`write the permissions in octal, as in "0660"`)
	}
	return fs.FileMode(mode), nil
}

// UsesHTTP2 reports whether clients may speak HTTP/2.
func (l *Listener) UsesHTTP2() bool { return l.Mode != ModeTCP && (l.HTTP2 == nil || *l.HTTP2) }

func (l *Listener) validate() error {
	const minHeaderSize, maxHeaderSize = 8 << 10, 16 << 20
	switch size := l.MaxHeaderSize; {
	case size != 0 && (size < minHeaderSize || size > maxHeaderSize):
		return schema.Errorf("max_header_size", "must be between 8KiB and 16MiB")
	case l.Mode == ModeDecision && len(l.TrustedProxies) == 0 && !l.demandsCertificate():
		return schema.Errorf("trusted_proxies", "a decision listener believes whoever may ask it: list those peers here, or demand a client certificate in tls")
	case l.RealIPHeader != "" && len(l.TrustedProxies) == 0 && l.Mode != ModeDecision:
		return schema.Errorf("real_ip_header", "list in trusted_proxies the peers that may send this header")
	case l.ProxyProtocol && len(l.TrustedProxies) == 0:
		return schema.Errorf("proxy_protocol", "list in trusted_proxies the peers that may send a PROXY header")
	case l.OnFull == WaitWhenFull && l.MaxConnections == 0:
		return schema.Errorf("on_full", "set max_connections, which says when the listener is full")
	}
	return cmp.Or(
		schema.Within("name", policy.ValidateName(l.Name)),
		l.validateAddress(),
		l.validateMode(),
		schema.Within("max_connection_rate", validateConnectionRate(l.MaxConnectionRate)),
		schema.Within("max_connection_rate_per_address", validateConnectionRate(l.MaxConnectionRatePerAddress)),
		schema.Within("tls", l.TLS.validate(l.UsesHTTP2())),
	)
}

func (l *Listener) validateAddress() error {
	const maxPathLength = 103
	path, unix := l.UnixPath()
	switch {
	case !unix && l.SocketMode != "":
		return schema.Errorf("socket_mode", "only a Unix socket has permissions")
	case !unix:
		return schema.Within("address", validateHostPort(l.Address))
	case !filepath.IsAbs(path) || len(path) > maxPathLength:
		return schema.Errorf("address", `a Unix socket needs an absolute path of at most %d bytes, as in "unix:///run/authd.sock"`, maxPathLength)
	}
	_, err := l.Permissions()
	return schema.Within("socket_mode", err)
}

func (l *Listener) validateMode() error {
	tcp := l.Mode == ModeTCP
	for _, field := range []struct {
		name        string
		set, forTCP bool
	}{
		{"backend", l.Backend != "", true},
		{"namespace", l.Namespace != "", true},
		{"ip_filter", l.IPFilter != nil, true},
		{"sni_backends", len(l.SNIBackends) > 0, true},
		{"http2", l.HTTP2 != nil, false},
		{"real_ip_header", l.RealIPHeader != "", false},
		{"max_header_size", l.MaxHeaderSize != 0, false},
		{"max_body_size", l.MaxBodySize != 0, false},
		{"body_timeout", l.BodyTimeout != 0, false},
		{"idle_timeout", l.IdleTimeout != 0, false},
	} {
		if field.set && field.forTCP && !tcp {
			return schema.Errorf(field.name, `this is only for a listener with mode = "tcp"; for HTTP, set it on a route`)
		} else if field.set && !field.forTCP && tcp {
			return schema.Errorf(field.name, `this has no meaning for a listener with mode = "tcp"`)
		}
	}
	switch {
	case !tcp:
		return nil
	case l.Backend == "" && len(l.SNIBackends) == 0:
		return schema.Errorf("backend", "a TCP listener needs the name of a backend, or sni_backends")
	case l.IPFilter != nil && l.IPFilter.RealIPHeader != "":
		return schema.Errorf("ip_filter", "a TCP connection has no headers, so real_ip_header has no meaning here")
	case l.Backend != "":
		if err := policy.ValidateName(l.Backend); err != nil {
			return schema.Within("backend", err)
		}
	}
	return schema.Within("sni_backends", l.normaliseSNIBackends())
}

func validateConnectionRate(rate float64) error {
	if rate != 0 && (rate < 0.001 || rate > 1e9 || math.IsNaN(rate)) {
		return errors.New("must be between 0.001 and 1000000000 connections a second")
	}
	return nil
}
