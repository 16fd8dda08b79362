package quota

import (
	"net/netip"

	"github.com/authd-proxy/authd/internal/measure"
)

// Request is what quotas may know of a request.
type Request struct {
	// Namespace is the caller's when that lies at or below the route's, else the route's.
	Namespace      string
	RouteNamespace string
	// Path is cleaned and decoded, as the client asked for it.
	Path    string
	Method  string
	Address netip.Addr
	// Entity is the caller's name, unique across providers; empty if anonymous.
	Entity string
	Roles  []string
	// Cost is the route's weight. Zero defers it until the backend reports it.
	Cost int64
	// Denied marks a request refused with 401, 403 or 404. It is charged only
	// to buckets keyed by its address, so an unauthenticated client cannot drain a shared one.
	Denied bool
	// AuthMounts says that the backend is Vault, where the path "auth/NAME" of a quota is a mount.
	AuthMounts bool
	Values     Values
	// Conditions may be nil, and then none holds.
	Conditions Conditions
	// Delegation may be nil, and then every namespace counts as itself.
	Delegation Delegation
}

// Delegation keeps a tenant from leaving a quota, or from getting further buckets of it, by making namespaces.
type Delegation interface {
	// NamespaceFor returns the namespace that namespace counts as for a quota: itself, or an ancestor.
	NamespaceFor(d *Definition, namespace string) string
}

// namespaceFor returns the request's namespace as the quota d counts it.
func (r *Request) namespaceFor(d *Definition) string {
	if r.Delegation == nil {
		return r.Namespace
	}
	return r.Delegation.NamespaceFor(d, r.Namespace)
}

// Conditions decides the When of a quota that otherwise covers a request. It
// must give the same answer each time it is asked.
type Conditions interface {
	Holds(*Definition) bool
}

func (r *Request) meets(d *Definition) bool {
	return d.Selector.When == "" || (r.Conditions != nil && r.Conditions.Holds(d))
}

// Values gives the parts of a request that only some quotas read. A missing
// value is empty.
type Values interface {
	Header(name string) string
	Claim(name string) string
}

// KeyFor returns the key of r's bucket, whether or not the quota applies to r.
func (d *Definition) KeyFor(r *Request) Key {
	key, _ := d.keyFor(r)
	return key
}

// keyFor returns the key of r's bucket, and whether that belongs to r's address alone.
func (d *Definition) keyFor(r *Request) (key Key, byAddress bool) {
	key, _, byAddress = d.namedKeyFor(r)
	return key, byAddress
}

// namedKeyFor also returns the Name of r's charge.
func (d *Definition) namedKeyFor(r *Request) (key Key, name string, byAddress bool) {
	var text string
	switch d.GroupBy {
	case ByAddress:
	case ByParts:
		return d.keyOfParts(r)
	case ByNothing:
		return Key{}, "", false
	case ByEntityThenAddress:
		text = r.Entity
	case ByEntityThenNothing:
		text = r.Entity
		if text == "" {
			return Key{}, "", false
		}
	case ByNamespace:
		text = r.namespaceFor(d)
		if text == "" {
			text = "/"
		}
	case ByHeader:
		text = r.Values.Header(d.GroupName)
	case ByClaim:
		text = r.Values.Claim(d.GroupName)
	}
	if text == "" {
		return addressKey(r.Address, d.IPv6Prefix), "", true
	}
	key, name = namedKey(d, text)
	return key, name, false
}

func (d *Definition) costFor(r *Request) int64 {
	switch charging := measure.Of(d.Measure).Charging; {
	case charging == measure.OneUnit:
		return 1
	case charging == measure.Afterwards, charging == measure.ByUsage:
		return 0
	case d.Cost > 0:
		return d.Cost
	case r.Denied:
		return 1
	default:
		return r.Cost
	}
}
