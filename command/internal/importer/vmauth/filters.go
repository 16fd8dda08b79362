package vmauth

import (
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/authd-proxy/authd/internal/schema"
)

// ipFilter merges the ip_filters of sections into one filter, which admits an address only if all of them do.
func (c *converter) ipFilter(sections ...section) schema.Value {
	var allow, deny, header schema.Value
	var filter record
	for _, s := range sections {
		given := c.section(s.get("ip_filters"), "allow_list", "deny_list", "real_ip_header")
		allowed := c.texts(given.get("allow_list"), "192.0.2.1")
		denied := c.texts(given.get("deny_list"), "192.0.2.1")
		if len(allowed.Items)+len(denied.Items) == 0 {
			continue
		}
		stated := c.nonEmpty(inherited("real_ip_header", given, c.flags))
		if stated.Text != "" {
			c.note(inherited("real_ip_header", given, c.flags), "the real IP header is believed only from the trusted_proxies of a listener")
		}
		if filter.Kind != schema.Null && stated.Text != header.Text {
			c.fail(given.node, "this cannot be carried over: give it the same real_ip_header as the ip_filters of its caller")
		}
		filter = given.record()
		header = stated
		if len(denied.Items) > 0 {
			deny = schema.Value{Kind: schema.List, Items: slices.Concat(deny.Items, denied.Items)}
		}
		if len(allow.Items) > 0 && len(allowed.Items) > 0 {
			allow = c.intersect(given.node, allow, allowed)
		} else if len(allowed.Items) > 0 {
			allow = allowed
		}
	}
	filter.set("allow", allow)
	filter.set("deny", deny)
	filter.set("real_ip_header", header)
	return filter.Value
}

// intersect keeps the narrower of each two networks that overlap.
func (c *converter) intersect(at *yaml.Node, first, second schema.Value) schema.Value {
	const maxPairs = 1 << 20
	var a, b schema.Networks
	if schema.Decode(first, &a) != nil || schema.Decode(second, &b) != nil || len(a)*len(b) > maxPairs {
		c.fail(at, "to be combined with that of its caller, both allow_lists must be short and hold only addresses and CIDR blocks")
		return first
	}
	both := schema.Value{Kind: schema.List}
	for i := range a {
		for j := range b {
			switch {
			case !a[i].Overlaps(b[j].Prefix):
			case a[i].Bits() > b[j].Bits():
				both.Items = append(both.Items, first.Items[i])
			default:
				both.Items = append(both.Items, second.Items[j])
			}
		}
	}
	if len(both.Items) == 0 {
		c.fail(at, "no address is in both this allow_list and that of its caller")
	}
	return both
}
