package policy

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/authd-proxy/authd/internal/schema"
)

const (
	defaultConnectRetryDelay = schema.Duration(500 * time.Millisecond)
	maxConnectRetries        = 100
	maxConnectRetryDelay     = schema.Duration(time.Minute)
)

// SourceNetwork returns the network in which a node's address for connections must lie. It is
// one address wide unless SourceAddress is a CIDR, and is not valid if there is none.
func (b *Backend) SourceNetwork() netip.Prefix {
	if address, err := netip.ParseAddr(b.SourceAddress); err == nil && address.Zone() == "" {
		return netip.PrefixFrom(address.Unmap(), address.Unmap().BitLen())
	}
	network, _ := netip.ParsePrefix(b.SourceAddress)
	return network.Masked()
}

func (b *Backend) validateConnecting() error {
	switch {
	case b.SourceAddress != "" && !b.SourceNetwork().IsValid():
		return schema.Errorf("source_address", `%.80q is not an IP address with no port, or a network such as "10.0.5.0/24"`, b.SourceAddress)
	case b.ProxyProtocolForHTTP && b.ProxyProtocol == "":
		return schema.Errorf("proxy_protocol_for_http", `needs proxy_protocol = "v1" or "v2"`)
	case b.ConnectRetries > maxConnectRetries:
		return schema.Errorf("connect_retries", "cannot be more than %d", maxConnectRetries)
	case b.ConnectRetryDelay != 0 && b.ConnectRetries == 0:
		return schema.Errorf("connect_retry_delay", "has no effect without connect_retries")
	case b.ConnectRetryDelay > maxConnectRetryDelay:
		return schema.Errorf("connect_retry_delay", "cannot be longer than 1m")
	}
	return cmp.Or(b.validateSourceFamily(), validateProbeInterval("connect_retry_delay", b.ConnectRetryDelay))
}

// validateSourceFamily refuses a source address from which no connection could ever reach one of the servers.
func (b *Backend) validateSourceFamily() error {
	source := b.SourceNetwork()
	if !source.IsValid() || (source.IsSingleIP() && source.Addr().IsUnspecified()) {
		return nil
	}
	for _, member := range b.Members() {
		server, err := netip.ParseAddrPort(member.URL.Location().Address)
		if err == nil && server.Addr().Unmap().Is4() != source.Addr().Is4() {
			return schema.Errorf("source_address", "%q cannot reach the server %s, since one is IPv4 and the other IPv6", b.SourceAddress, server)
		}
	}
	return nil
}
