package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/authd-proxy/authd/internal/schema"
)

// Backend is a pool of servers that routes forward to.
type Backend struct {
	Name string `json:"name" authd:"label"`
	Meta
	URLs []URL `json:"urls,omitzero"`
	// Local keeps the backend to its own cluster, where it stands in for the primary's of the same name.
	Local bool `json:"local,omitzero" level:"2"`

	Protocol       Protocol      `json:"protocol,omitzero"`
	ProxyProtocol  ProxyProtocol `json:"proxy_protocol,omitzero"`
	MergeQueryArgs []string      `json:"merge_query_args,omitzero"`

	ProxyProtocolForHTTP bool   `json:"proxy_protocol_for_http,omitzero" level:"2"`
	SourceAddress        string `json:"source_address,omitzero" level:"2"`

	Balance    Balance         `json:"balance,omitzero"`
	HashOn     string          `json:"hash_on,omitzero"`
	AllBackups bool            `json:"all_backups,omitzero"`
	SlowStart  schema.Duration `json:"slow_start,omitzero"`

	RetryStatusCodes []int            `json:"retry_status_codes,omitzero"`
	RetryBufferSize  *schema.Size     `json:"retry_buffer_size,omitzero"`
	MaxAttempts      uint16           `json:"max_attempts,omitzero"`
	FailStatusCodes  []int            `json:"fail_status_codes,omitzero"`
	MaxFails         uint16           `json:"max_fails,omitzero"`
	FailTimeout      *schema.Duration `json:"fail_timeout,omitzero"`
	WhenAllEjected   WhenAllEjected   `json:"when_all_ejected,omitzero" level:"2"`

	ConnectRetries    uint16          `json:"connect_retries,omitzero" level:"2"`
	ConnectRetryDelay schema.Duration `json:"connect_retry_delay,omitzero" level:"2"`

	ConnectTimeout     schema.Duration `json:"connect_timeout,omitzero"`
	ResponseTimeout    schema.Duration `json:"response_timeout,omitzero"`
	ReadTimeout        schema.Duration `json:"read_timeout,omitzero"`
	IdleTimeout        schema.Duration `json:"idle_timeout,omitzero"`
	MaxIdleConnections *uint16         `json:"max_idle_connections,omitzero"`

	MaxConnections uint32          `json:"max_connections,omitzero"`
	MaxQueue       *uint16         `json:"max_queue,omitzero"`
	QueueTimeout   schema.Duration `json:"queue_timeout,omitzero"`

	DiscoverIPs       bool            `json:"discover_ips,omitzero"`
	DiscoveryInterval schema.Duration `json:"discovery_interval,omitzero"`
	DNSServers        []string        `json:"dns_servers,omitzero"`

	Servers      []Server      `json:"servers,omitzero" authd:"block=server"`
	StickyCookie *StickyCookie `json:"sticky_cookie,omitzero"`
	StickTable   *StickTable   `json:"stick_table,omitzero" level:"2"`
	HealthCheck  *HealthCheck  `json:"health_check,omitzero"`
	AgentCheck   *AgentCheck   `json:"agent_check,omitzero" level:"2"`
	TLS          *BackendTLS   `json:"tls,omitzero"`
}

// Server is a member of a backend that has settings of its own.
type Server struct {
	Name           string  `json:"name" authd:"label"`
	URL            URL     `json:"url" authd:"required"`
	Weight         *uint16 `json:"weight,omitzero"`
	Backup         bool    `json:"backup,omitzero"`
	MaxConnections uint32  `json:"max_connections,omitzero"`
}

// StickyCookie keeps a client on the server that first answered it.
type StickyCookie struct {
	Name   string          `json:"name" authd:"required"`
	MaxAge schema.Duration `json:"max_age,omitzero"`
}

// Balance is the way in which a server is chosen.
type Balance string

// The ways to balance.
const (
	LeastLoaded    Balance = "least_loaded"
	FirstAvailable Balance = "first_available"
	RoundRobin     Balance = "round_robin"
	ConsistentHash Balance = "hash"
)

// Choices implements schema.Enum.
func (Balance) Choices() []string {
	return []string{string(LeastLoaded), string(FirstAvailable), string(RoundRobin), string(ConsistentHash)}
}

// Protocol is the version of HTTP that is spoken to servers.
type Protocol string

// The protocols. ProtocolAuto is HTTP/2 for gRPC, and HTTP/1.1 for the rest.
const (
	ProtocolAuto  Protocol = "auto"
	ProtocolHTTP1 Protocol = "http1"
	ProtocolHTTP2 Protocol = "http2"
)

// Choices implements schema.Enum.
func (Protocol) Choices() []string {
	return []string{string(ProtocolAuto), string(ProtocolHTTP1), string(ProtocolHTTP2)}
}

// ProxyProtocol is the version of the PROXY header that opens each connection to a server.
type ProxyProtocol string

// The versions.
const (
	ProxyProtocolV1 ProxyProtocol = "v1"
	ProxyProtocolV2 ProxyProtocol = "v2"
)

// Choices implements schema.Enum.
func (ProxyProtocol) Choices() []string {
	return []string{string(ProxyProtocolV1), string(ProxyProtocolV2)}
}

// MaxServers bounds the servers of a backend, and the addresses discovered for one of them.
const MaxServers = 1024

const maxRetryBufferSize = 64 << 20

// Kind implements Object.
func (*Backend) Kind() Kind { return KindBackend }

// ObjectName implements Object.
func (b *Backend) ObjectName() string { return b.Name }

// WithDefaults returns a copy in which every setting that has a default is set.
func (b *Backend) WithDefaults() *Backend {
	full := *b
	full.Protocol = cmp.Or(b.Protocol, ProtocolAuto)
	full.Balance = cmp.Or(b.Balance, LeastLoaded)
	full.RetryBufferSize = cmp.Or(b.RetryBufferSize, new(schema.Size(64<<10)))
	full.MaxFails = cmp.Or(b.MaxFails, 1)
	full.FailTimeout = cmp.Or(b.FailTimeout, new(schema.Duration(3*time.Second)))
	full.WhenAllEjected = cmp.Or(b.WhenAllEjected, TryWhenEjected)
	full.ConnectTimeout = cmp.Or(b.ConnectTimeout, schema.Duration(5*time.Second))
	full.ResponseTimeout = cmp.Or(b.ResponseTimeout, schema.Duration(5*time.Minute))
	full.IdleTimeout = cmp.Or(b.IdleTimeout, schema.Duration(50*time.Second))
	full.MaxIdleConnections = cmp.Or(b.MaxIdleConnections, new(uint16(1024)))
	full.MaxQueue = cmp.Or(b.MaxQueue, new(uint16(1024)))
	full.QueueTimeout = cmp.Or(b.QueueTimeout, schema.Duration(5*time.Second))
	full.DiscoveryInterval = cmp.Or(b.DiscoveryInterval, schema.Duration(10*time.Second))
	if b.HealthCheck != nil {
		full.HealthCheck = b.HealthCheck.withDefaults()
	}
	if b.AgentCheck != nil {
		full.AgentCheck = b.AgentCheck.withDefaults()
	}
	if b.StickTable != nil {
		full.StickTable = b.StickTable.withDefaults()
	}
	if b.ConnectRetries > 0 {
		full.ConnectRetryDelay = cmp.Or(b.ConnectRetryDelay, defaultConnectRetryDelay)
	}
	return &full
}

func (b *Backend) presented() Object { return b.WithDefaults() }

// Members returns the servers of urls, named by their addresses, and then those of the server blocks.
func (b *Backend) Members() []Server {
	members := make([]Server, 0, len(b.URLs)+len(b.Servers))
	seen := map[string]int{}
	for _, u := range b.URLs {
		name := u.Location().Address
		seen[name]++
		if seen[name] > 1 {
			name = fmt.Sprintf("%s#%d", name, seen[name])
		}
		members = append(members, Server{Name: name, URL: u})
	}
	return append(members, b.Servers...)
}

// Validate implements Object.
func (b *Backend) Validate() error {
	if b.RetryBufferSize != nil && *b.RetryBufferSize > maxRetryBufferSize {
		return schema.Errorf("retry_buffer_size", "cannot be more than 64MiB, since each request in flight may hold that much")
	}
	return cmp.Or(
		b.validateServers(),
		schema.Within("name", ValidateName(b.Name)),
		schema.Within("hash_on", b.normaliseHash()),
		validateStatusCodes("retry_status_codes", b.RetryStatusCodes),
		validateStatusCodes("fail_status_codes", b.FailStatusCodes),
		validateProbeInterval("discovery_interval", b.DiscoveryInterval),
		b.normaliseDNSServers(),
		b.normaliseBreaker(),
		schema.Within("sticky_cookie", b.StickyCookie.validate()),
		b.validateConnecting(),
		schema.Within("stick_table", b.StickTable.validate()),
		schema.Within("health_check", cmp.Or(b.HealthCheck.validate(), b.validateTrack())),
		schema.Within("agent_check", b.AgentCheck.validate()),
		schema.Within("tls", b.TLS.validate()),
	)
}

func (b *Backend) validateServers() error {
	switch count := len(b.URLs) + len(b.Servers); {
	case count == 0:
		return schema.Errorf("urls", "a backend needs at least one URL, or a server block")
	case count > MaxServers:
		return schema.Errorf("urls", "a backend cannot have more than %d servers", MaxServers)
	}
	for i, u := range b.URLs {
		if err := u.validate(); err != nil {
			return schema.WithinItem("urls", i, err)
		}
	}
	for i, server := range b.Servers {
		err := cmp.Or(schema.Within("name", ValidateName(server.Name)), schema.Within("url", server.URL.validate()))
		if slices.ContainsFunc(b.Servers[:i], func(s Server) bool { return s.Name == server.Name }) {
			err = fmt.Errorf("there are two servers called %q", server.Name)
		}
		if err != nil {
			return schema.WithinItem("servers", i, err)
		}
	}
	return nil
}

func (b *Backend) normaliseHash() error {
	if b.HashOn == "" && b.Balance != ConsistentHash {
		return nil
	}
	b.Balance = cmp.Or(b.Balance, ConsistentHash)
	if b.Balance != ConsistentHash {
		return fmt.Errorf(`only applies with balance = "hash", not %q`, b.Balance)
	}
	b.HashOn = cmp.Or(b.HashOn, "ip")
	switch source, name, _ := strings.Cut(b.HashOn, ":"); {
	case b.HashOn == "ip", b.HashOn == "path", source == "query" && name != "":
		return validateText(name, maxNameSize)
	case (source == "header" || source == "cookie") && httpguts.ValidHeaderFieldName(name):
		return nil
	}
	return fmt.Errorf(`%.80q is not one of ip, path, query:NAME, header:NAME, cookie:NAME`, b.HashOn)
}

func (b *Backend) normaliseDNSServers() error {
	const dnsPort = 53
	for i, server := range b.DNSServers {
		if addr, err := netip.ParseAddr(server); err == nil {
			b.DNSServers[i] = netip.AddrPortFrom(addr, dnsPort).String()
		} else if _, err := netip.ParseAddrPort(server); err != nil {
			return schema.WithinItem("dns_servers", i, fmt.Errorf("%.80q is not an IP address, with or without a port", server))
		}
	}
	return nil
}

func validateStatusCodes(field string, codes []int) error {
	for i, code := range codes {
		if code < 200 || code > 599 {
			return schema.WithinItem(field, i, fmt.Errorf("%d is not a status from 200 to 599", code))
		}
	}
	return nil
}

// validateProbeInterval refuses an interval so short that a mistyped unit would flood a server with probes.
func validateProbeInterval(field string, interval schema.Duration) error {
	if interval != 0 && time.Duration(interval) < 10*time.Millisecond {
		return schema.Errorf(field, "cannot be shorter than 10ms")
	}
	return nil
}

func (c *StickyCookie) validate() error {
	if c != nil && !httpguts.ValidHeaderFieldName(c.Name) {
		return schema.Within("name", errors.New("the text cannot be the name of a cookie"))
	}
	return nil
}
