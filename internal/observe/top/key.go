package top

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/netip"
	"strings"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
)

// Dimension is what requests are grouped by.
type Dimension string

// The dimensions.
const (
	ByUser      Dimension = "user"
	ByNamespace Dimension = "namespace"
	ByAddress   Dimension = "address"
	ByRoute     Dimension = "route"
)

// dimensions is in the order of a slice's tables, and of the result of keysOf.
var dimensions = [...]Dimension{ByUser, ByNamespace, ByAddress, ByRoute}

// Choices implements schema.Enum.
func (Dimension) Choices() []string {
	return []string{string(ByUser), string(ByNamespace), string(ByAddress), string(ByRoute)}
}

const (
	// maxTextSize bounds the names and namespaces that tables keep, which an auth provider may make much longer.
	maxTextSize = 256
	// ipv6Prefix is that of a quota by default. One client usually has a whole /64.
	ipv6Prefix = 64
)

// key is what one row counts. The zero key stands for anonymous callers, the root namespace, or no route.
type key struct {
	name string
	// namespace is the one that the user or the route lies in. For a namespace it is the same as name.
	namespace string
	// address is used in place of name, because its text would have to be allocated.
	address [16]byte
}

func (k key) text() string {
	address := netip.AddrFrom16(k.address).Unmap()
	switch {
	case k.address == [16]byte{}:
		return k.name
	case address.Is4():
		return address.String()
	default:
		return netip.PrefixFrom(address, ipv6Prefix).Masked().String()
	}
}

func keysOf(r *traffic.Record) [len(dimensions)]key {
	var user, route key
	if r.Caller != nil {
		user = key{name: shorten(r.Caller.Entity()), namespace: shorten(r.Caller.Namespace)}
	}
	if r.Route != nil {
		route = key{name: r.Route.Name, namespace: r.Route.Namespace}
	}
	// Record.Namespace is not set for a request that was refused before its quotas were found.
	namespace := route.namespace
	if policy.Within(user.namespace, namespace) {
		namespace = user.namespace
	}
	return [...]key{user, {name: namespace, namespace: namespace}, addressKey(r.Address), route}
}

func addressKey(address netip.Addr) key {
	k := key{address: address.As16()}
	if address.Unmap().Is6() {
		clear(k.address[ipv6Prefix/8:])
		// This bit, which text leaves out, keeps ::/64 apart from the zero key.
		k.address[len(k.address)-1] = 1
	}
	return k
}

// shorten replaces the end of a text that is too long by a digest, so that two such texts stay apart.
func shorten(text string) string {
	if len(text) <= maxTextSize {
		return text
	}
	const digestSize = 8
	digest := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%s~%x", strings.ToValidUTF8(text[:maxTextSize-2*digestSize-1], ""), digest[:digestSize])
}

// wasRefused reports whether authd turned the request away. A failure of the backend or of the client is no refusal.
func wasRefused(r *traffic.Record) bool {
	switch r.Ending {
	case traffic.RateLimited, traffic.Blocked, traffic.NoSlot, traffic.TooCostly, traffic.NoDecision, traffic.CutOff,
		traffic.AddressDenied, traffic.Unauthenticated, traffic.Forbidden, traffic.ExternalDenied, traffic.ProviderFailed,
		traffic.Revoked, traffic.NoRoute, traffic.BadRequest, "request_body_too_large",
		traffic.RuleDenied, traffic.RuleFailed, traffic.Tarpitted,
		traffic.NotReady, traffic.AuditFull, traffic.Overloaded:
		return true
	case traffic.RuleAnswered, traffic.Preflight:
		return r.Status >= http.StatusBadRequest
	default:
		return false
	}
}
