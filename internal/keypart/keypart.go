// Package keypart is the table of the parts of a request that a quota can group by, and the spelling of a
// bucket key that combines several.
package keypart

import (
	"net/netip"
	"strings"

	"github.com/authd-proxy/authd/internal/feature"
)

// Kind is the word for a part in group_by.
type Kind string

// The kinds.
const (
	Address           Kind = "ip"
	Nothing           Kind = "none"
	EntityThenAddress Kind = "entity_then_ip"
	EntityThenNothing Kind = "entity_then_none"
	Namespace         Kind = "namespace"
	Header            Kind = "header"
	Claim             Kind = "claim"
	Credential        Kind = "key"
	Route             Kind = "route"
	Host              Kind = "host"
	Query             Kind = "query"
	Cookie            Kind = "cookie"
	Model             Kind = "model"
)

// Traits is what other packages need to know of a kind.
type Traits struct {
	Kind Kind
	// Level is the feature level that added the kind. Zero is the first.
	Level feature.Level
	// Example is a name to follow the kind and a colon. A kind that has one needs a name.
	Example string
	// OrAddress says that a request without the value is grouped by its address. Otherwise all such requests
	// share a bucket.
	OrAddress bool
	// Secret says that the value is a credential, so that a bucket key holds only its hash.
	Secret bool
}

// Kinds has a row for each kind. The caller must not change it.
var Kinds = []Traits{
	{Kind: Address, OrAddress: true},
	{Kind: Nothing},
	{Kind: EntityThenAddress, OrAddress: true},
	{Kind: EntityThenNothing},
	{Kind: Namespace},
	{Kind: Header, Example: "X-Tenant", OrAddress: true},
	{Kind: Claim, Example: "org", OrAddress: true},
	{Kind: Credential, Level: 2, OrAddress: true, Secret: true},
	{Kind: Route, Level: 2},
	{Kind: Host, Level: 2},
	{Kind: Query, Level: 2, Example: "tenant", OrAddress: true},
	{Kind: Cookie, Level: 2, Example: "tenant", OrAddress: true},
	{Kind: Model, Level: 2},
}

// Part is one part of a quota's group_by. Its Secret is also set if its Name is that of a credential.
type Part struct {
	Traits
	Name string
	// Depth is how many levels of a Namespace count, or zero for all.
	Depth int
}

// Values gives the parts that a quota.Request does not hold. A missing value is empty.
type Values interface {
	KeyPart(*Part) string
}

const (
	// MaxParts is the most parts that one group_by may combine.
	MaxParts = 4
	// Separator stands between the parts of a group_by, and between their values in a bucket key.
	Separator = ","
	// Shared stands for a value that is missing, unless the part has OrAddress.
	Shared = "*"
)

// Append appends a value to a bucket key of several parts. It percent-encodes whatever would let the value
// pass for two values, or for a missing one.
func (p *Part) Append(key []byte, value string) []byte {
	const digits = "0123456789ABCDEF"
	passesForMissing := value == Shared || (p.OrAddress && isAddress(value))
	for i := range len(value) {
		if c := value[i]; c == Separator[0] || c == '%' || (i == 0 && passesForMissing) {
			key = append(key, '%', digits[c>>4], digits[c&0xf])
		} else {
			key = append(key, c)
		}
	}
	return key
}

func isAddress(value string) bool {
	address, _, _ := strings.Cut(value, "/")
	// This spares a usual value the parser, whose errors allocate.
	if strings.Count(address, ".") != 3 && strings.Count(address, ":") < 2 {
		return false
	}
	_, err := netip.ParseAddr(address)
	return err == nil
}

// Levels returns the part of a namespace's name that p groups by. The root namespace is "/".
func (p *Part) Levels(namespace string) string {
	if namespace == "" {
		return "/"
	}
	depth := 0
	for i := range len(namespace) {
		if namespace[i] != '/' {
			continue
		}
		depth++
		if depth == p.Depth {
			return namespace[:i]
		}
	}
	return namespace
}
