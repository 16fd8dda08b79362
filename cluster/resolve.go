package cluster

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// maxAddressesPerName bounds the probes that one name in peers causes.
const maxAddressesPerName = 256

type hostResolver interface {
	LookupHost(ctx context.Context, host string) ([]string, error)
}

// resolvePeer returns every address that an entry of peers stands for. If the entry
// is no name, or cannot be resolved, that is the entry itself.
func (n *Node) resolvePeer(ctx context.Context, entry string) []string {
	host, port, err := net.SplitHostPort(entry)
	if err != nil {
		return []string{entry}
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return []string{entry}
	}
	found, err := cmp.Or[hostResolver](n.config.resolver, net.DefaultResolver).LookupHost(ctx, host)
	if err != nil || len(found) == 0 {
		return []string{entry}
	}
	var addresses []string
	for _, ip := range found[:min(len(found), maxAddressesPerName)] {
		addresses = append(addresses, net.JoinHostPort(ip, port))
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// probeOutcome is the result of probing one address.
type probeOutcome struct {
	address string
	reply   probeReply
	err     error
}

// silentNodes returns one address for each node behind an entry of peers that did not
// answer. A node often has an IPv4 and an IPv6 address and listens on one, so only the
// family with more answers counts. A name that a node advertises stands for that node alone.
func silentNodes(entry string, outcomes []probeOutcome) []string {
	type family struct {
		answers int
		silent  []string
	}
	var v4, v6 family
	for _, o := range outcomes {
		f := &v4
		if strings.HasPrefix(o.address, "[") {
			f = &v6
		}
		switch {
		case o.err != nil:
			f.silent = append(f.silent, o.address)
		case o.reply.Node.Address == entry:
			return nil
		default:
			f.answers++
		}
	}
	counted := v4
	if v6.answers > v4.answers || (v6.answers == v4.answers && len(v6.silent) > len(v4.silent)) {
		counted = v6
	}
	if counted.answers == 0 && len(counted.silent) == 1 {
		return []string{entry} // as the operator wrote it
	}
	return counted.silent
}
