package cluster

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/cluster/internal/peer"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/testutil"
)

type fixedHosts map[string][]string

func (h fixedHosts) LookupHost(_ context.Context, host string) ([]string, error) { return h[host], nil }

func TestNameWithSeveralAddressesBootstrapsOneCluster(t *testing.T) {
	t.Parallel()
	probe, err := net.Listen("tcp", "127.0.0.2:0")
	if err != nil {
		t.Skip("this system has only one loopback address")
	}
	_, port, _ := net.SplitHostPort(probe.Addr().String())
	testutil.Must(t, probe.Close())
	ips := []string{"127.0.0.2", "127.0.0.3", "127.0.0.4"}
	var all []*member
	for _, ip := range ips {
		l := limiter.New(limiter.Config{NodeID: ip})
		node, err := Open(Config{
			NodeID: ip, InMemory: true, Limiter: l, Address: ip + ":" + port, Key: testKey,
			Peers: []string{"authd.test:" + port}, BootstrapExpect: 3, resolver: fixedHosts{"authd.test": ips},
		})
		testutil.Must(t, err)
		t.Cleanup(func() {
			node.ExpectRestart()
			testutil.Must(t, node.Close(context.Background()))
			l.Close()
		})
		all = append(all, &member{Node: node, t: t, config: node.config})
	}
	for _, m := range all {
		m.awaitReady().wantMembers(strings.Join(ips, " "))
	}
}

func TestSilentNodesBehindAName(t *testing.T) {
	silent := func(address string) probeOutcome { return probeOutcome{address: address, err: errors.New("refused")} }
	answers := func(address, advertised string) probeOutcome {
		return probeOutcome{address: address, reply: probeReply{Node: peer.Identity{Address: advertised}}}
	}
	for name, c := range map[string]struct {
		outcomes []probeOutcome
		want     []string
	}{
		"one node of three":   {[]probeOutcome{answers("10.0.0.1:1", "10.0.0.1:1"), silent("10.0.0.2:1"), silent("10.0.0.3:1")}, []string{"10.0.0.2:1", "10.0.0.3:1"}},
		"listens on IPv4":     {[]probeOutcome{answers("10.0.0.1:1", "10.0.0.1:1"), silent("[::1]:1")}, nil},
		"listens on IPv6":     {[]probeOutcome{silent("10.0.0.1:1"), answers("[::1]:1", "[::1]:1")}, nil},
		"advertises the name": {[]probeOutcome{silent("10.0.0.1:1"), answers("10.0.0.2:1", "name:1")}, nil},
		"down":                {[]probeOutcome{silent("10.0.0.1:1"), silent("[::1]:1")}, []string{"name:1"}},
		"down, IPv6 only":     {[]probeOutcome{silent("[::1]:1")}, []string{"name:1"}},
	} {
		if got := silentNodes("name:1", c.outcomes); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestAddressOfARunningMemberIsRefused(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 2)
	holder := g.follower()
	claimant := g.add()
	claimant.config.Advertise = holder.config.Advertise
	claimant.start().awaitLog("has the address")
	holder.wantMembers("n1 n2")
}
