package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// lookup is a DNS name that stands for several servers.
type lookup struct {
	name, port string
	srv        bool
}

// errWithdrawn is the answer of a name whose only SRV target is ".". RFC 2782 reads that as
// "decidedly not available", so unlike a failed look-up it ends the use of the last servers.
var errWithdrawn = errors.New(`the SRV record's target is ".", so the service is not available`)

// address is one server that a lookup found.
type address struct {
	dial string
	// hostname, priority and weight are an SRV record's.
	hostname         string
	priority, weight uint16
}

func lookupOf(l policy.Location) lookup { return lookup{l.Hostname, l.Port, l.SRV} }

// discovers reports whether the location is a name to look up, and not one server.
func (s *settings) discovers(l policy.Location) bool {
	_, err := netip.ParseAddr(l.Hostname)
	return l.SRV || (s.DiscoverIPs && l.Scheme != "unix" && err != nil)
}

// members returns the backend's servers, with what was discovered in place of each name.
func (p *Pool) members(s *settings) []member {
	var members []member
	seen := map[string]int{}
	add := func(m member) {
		seen[m.Name]++
		if seen[m.Name] > 1 {
			m.Name = fmt.Sprintf("%s#%d", m.Name, seen[m.Name])
		}
		members = append(members, m)
	}
	for _, configured := range s.Members() {
		location := configured.URL.Location()
		if !s.discovers(location) {
			add(member{Server: configured, location: location})
			continue
		}
		all := p.discovered[lookupOf(location)]
		for _, found := range all {
			m := member{Server: configured, location: location, origin: configured.Name}
			m.tier, m.share = found.tierAndShare(all)
			m.Name = found.dial
			m.location.Address = found.dial
			if location.SRV {
				m.location.SRV = false
				m.location.Host = found.dial
				m.location.Hostname = found.hostname
			}
			add(m)
		}
	}
	return members
}

// tierAndShare converts an SRV record's priority and weight. tier is how far the priority is behind the
// best one. share is the weight divided by the greatest common divisor within its priority, so that
// records of equal weight each count as much as one listed server.
func (a address) tierAndShare(all []address) (tier, share uint16) {
	best := a.priority
	divisor := uint16(0)
	for _, other := range all {
		best = min(best, other.priority)
		for rest := max(other.weight, 1); other.priority == a.priority && rest != 0; {
			divisor, rest = rest, divisor%rest
		}
	}
	return a.priority - best, max(a.weight, 1) / divisor
}

// startDiscovery starts looking up the backend's names in the background. Addresses found
// earlier are kept until a new answer comes. p.mu must be held.
func (p *Pool) startDiscovery() {
	s := p.settings.Load()
	known := p.discovered
	p.discovered = map[lookup][]address{}
	p.discovering = false
	var lookups []lookup
	for _, configured := range s.Members() {
		location := configured.URL.Location()
		if l := lookupOf(location); s.discovers(location) && !slices.Contains(lookups, l) {
			lookups = append(lookups, l)
			p.discovered[l] = known[l]
			p.discovering = p.discovering || known[l] == nil
		}
	}
	if ctx := p.generation; len(lookups) > 0 {
		p.pools.workers.Go(func() { p.discover(ctx, s, lookups) })
	}
}

func (p *Pool) discover(ctx context.Context, s *settings, lookups []lookup) {
	resolvers := resolversAt(s.DNSServers)
	failing := make([]bool, len(lookups))
	for {
		var round sync.WaitGroup
		for i, l := range lookups {
			round.Go(func() {
				err := p.refresh(ctx, l, resolvers)
				if err != nil && !failing[i] && ctx.Err() == nil {
					p.logger().Warn("DNS discovery failed; keeping the last known servers", "name", l.name, "error", err)
				}
				failing[i] = err != nil
			})
		}
		round.Wait()
		p.pools.syncTracking(p)
		p.mu.Lock()
		if ctx.Err() == nil {
			p.discovering = false
			p.dispatch(monotime.Now())
		}
		p.mu.Unlock()
		interval := time.Duration(s.DiscoveryInterval)
		if slices.Contains(failing, true) {
			interval = min(interval, time.Second)
		}
		if !ctxtime.Sleep(ctx, interval) {
			return
		}
	}
}

func (p *Pool) refresh(generation context.Context, l lookup, resolvers []*net.Resolver) error {
	const lookupTimeout = 30 * time.Second
	ctx, cancel := context.WithTimeout(generation, lookupTimeout)
	defer cancel()
	found, err := l.resolve(ctx, resolvers)
	if errors.Is(err, errWithdrawn) {
		// An empty list is an answer, and nil is the lack of one.
		found = []address{}
		err = nil
	}
	found = sortedUnique(found)
	p.mu.Lock()
	defer p.mu.Unlock()
	if known := p.discovered[l]; err == nil && generation.Err() == nil && (known == nil || !slices.Equal(found, known)) {
		if len(found) == 0 {
			p.logger().Warn("DNS discovery has removed every server", "name", l.name, "reason", errWithdrawn)
		}
		p.discovered[l] = found
		p.rebuild()
	}
	return err
}

// resolve returns at least one address, in the order in which to try them: for SRV records, by priority and then at random by weight.
func (l lookup) resolve(ctx context.Context, resolvers []*net.Resolver) ([]address, error) {
	found, err := tryResolvers(resolvers, func(r *net.Resolver) ([]address, error) {
		if l.srv {
			return l.targets(ctx, r)
		}
		return l.hosts(ctx, r)
	})
	if len(found) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("%s resolves to no server", l.name))
	}
	return found, nil
}

// sortedUnique returns each address once, in an order that does not depend on the answer's.
func sortedUnique(found []address) []address {
	slices.SortFunc(found, func(a, b address) int {
		return cmp.Or(cmp.Compare(a.priority, b.priority), strings.Compare(a.dial, b.dial), cmp.Compare(b.weight, a.weight))
	})
	seen := map[string]bool{}
	found = slices.DeleteFunc(found, func(a address) bool {
		repeated := seen[a.dial]
		seen[a.dial] = true
		return repeated
	})
	return found[:min(len(found), policy.MaxServers)]
}

func (l lookup) hosts(ctx context.Context, r *net.Resolver) ([]address, error) {
	ips, err := r.LookupNetIP(ctx, "ip", l.name)
	var found []address
	for _, ip := range ips {
		found = append(found, address{dial: net.JoinHostPort(ip.Unmap().String(), l.port)})
	}
	return found, err
}

func (l lookup) targets(ctx context.Context, r *net.Resolver) ([]address, error) {
	_, records, err := r.LookupSRV(ctx, "", "", l.name)
	if err == nil && len(records) > 0 && !slices.ContainsFunc(records, func(record *net.SRV) bool { return record.Target != "." }) {
		return nil, errWithdrawn
	}
	var found []address
	for _, record := range records {
		hostname := strings.TrimSuffix(record.Target, ".")
		port := l.port
		if record.Port != 0 {
			port = strconv.Itoa(int(record.Port))
		}
		if hostname != "" && port != "" {
			found = append(found, address{net.JoinHostPort(hostname, port), hostname, record.Priority, record.Weight})
		}
	}
	return found, err
}

// resolversAt returns a resolver for each DNS server, or the system's if there is none.
func resolversAt(servers []string) []*net.Resolver {
	if len(servers) == 0 {
		return []*net.Resolver{net.DefaultResolver}
	}
	resolvers := make([]*net.Resolver, len(servers))
	for i, server := range servers {
		resolvers[i] = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, server)
		}}
	}
	return resolvers
}

// tryResolvers runs query on each resolver until one answers. "No such name" counts as an answer.
func tryResolvers[T any](resolvers []*net.Resolver, query func(*net.Resolver) (T, error)) (answer T, err error) {
	for _, r := range resolvers {
		var dnsErr *net.DNSError
		if answer, err = query(r); !errors.As(err, &dnsErr) || dnsErr.IsNotFound {
			break
		}
	}
	return answer, err
}
