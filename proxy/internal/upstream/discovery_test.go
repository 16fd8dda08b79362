package upstream

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// zone is a DNS server on loopback.
type zone struct {
	address string

	mu      sync.Mutex
	records map[string][]dnsmessage.ResourceBody
	// refusals counts the questions about names that have no records.
	refusals int
}

func (n *node) zone() *zone {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	testutil.Must(n, err)
	n.Cleanup(func() { _ = conn.Close() })
	z := &zone{address: conn.LocalAddr().String(), records: map[string][]dnsmessage.ResourceBody{}}
	go func() {
		packet := make([]byte, 1500)
		for size, from, err := conn.ReadFrom(packet); err == nil; size, from, err = conn.ReadFrom(packet) {
			var query dnsmessage.Message
			if query.Unpack(packet[:size]) == nil {
				answer, _ := z.answer(query).Pack()
				_, _ = conn.WriteTo(answer, from)
			}
		}
	}()
	return z
}

func (z *zone) answer(query dnsmessage.Message) *dnsmessage.Message {
	z.mu.Lock()
	defer z.mu.Unlock()
	question := query.Questions[0]
	answer := &dnsmessage.Message{Header: dnsmessage.Header{ID: query.ID, Response: true, Authoritative: true}, Questions: query.Questions}
	records := z.records[question.Name.String()]
	if records == nil {
		answer.RCode = dnsmessage.RCodeServerFailure
		z.refusals++
	}
	for _, record := range records {
		if fmt.Sprintf("%T", record) == "*dnsmessage."+strings.TrimPrefix(question.Type.String(), "Type")+"Resource" {
			header := dnsmessage.ResourceHeader{Name: question.Name, Class: dnsmessage.ClassINET}
			answer.Answers = append(answer.Answers, dnsmessage.Resource{Header: header, Body: record})
		}
	}
	return answer
}

func (z *zone) set(name string, records ...dnsmessage.ResourceBody) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.records[name+"."] = records
}

func ipRecord(ip string) dnsmessage.ResourceBody {
	if addr := netip.MustParseAddr(ip); addr.Is6() {
		return &dnsmessage.AAAAResource{AAAA: addr.As16()}
	}
	return &dnsmessage.AResource{A: netip.MustParseAddr(ip).As4()}
}

func (o *origin) port() uint16 { return netip.MustParseAddrPort(o.address()).Port() }

func srvRecord(target string, o *origin) dnsmessage.ResourceBody {
	return &dnsmessage.SRVResource{Target: dnsmessage.MustNewName(target + "."), Port: o.port()}
}

func serverNames(pool *Pool) string {
	var names []string
	for _, server := range pool.Status().Servers {
		names = append(names, server.Name)
	}
	return strings.Join(names, " ")
}

func echoHost(w http.ResponseWriter, r *http.Request) {
	_, _ = io.WriteString(w, r.Host+r.RequestURI+" ")
}

func TestDiscoveryByAddress(t *testing.T) {
	bothModes(t, func(n *node) {
		dns := n.zone()
		server := n.serve(echoHost)
		host := fmt.Sprint("app.test:", server.port())
		dns.set("app.test", ipRecord("127.0.0.1"))
		b := policy.Backend{DiscoverIPs: true, DiscoveryInterval: ms(10), DNSServers: []string{n.zone().address, dns.address}, MaxQueue: new(uint16(0)), QueueTimeout: forever}
		pool := n.backend(b, "http://"+host+"/base")
		testutil.Equal(n, "the first request waits for the look-up", get(pool), host+"/base/ ")

		dns.set("app.test", ipRecord("::1"), ipRecord("127.0.0.1"))
		both := fmt.Sprintf("127.0.0.1:%d [::1]:%[1]d", server.port())
		testutil.Eventually(n, "AAAA is found", func() bool { return serverNames(pool) == both })
		testutil.Equal(n, "the first keeps its state", pool.Status().Servers[0].Requests, 1)
		n.setMode(host, policy.Draining)
		testutil.Equal(n, "draining the name drains all", get(pool), string(NoServer))
		n.setMode(host, "")

		dns.set("app.test")
		testutil.Eventually(n, "look-ups fail", func() bool {
			dns.mu.Lock()
			defer dns.mu.Unlock()
			return dns.refusals > 0
		})
		n.backend(b, "http://"+host+"/other")
		testutil.Equal(n, "the last servers stay", serverNames(pool), both)
		testutil.Equal(n, "a name that never led anywhere", get(n.backend(b, "http://unknown.test")), string(NoServer))
	})
}

func TestDiscoveryBySRV(t *testing.T) {
	bothModes(t, func(n *node) {
		dns := n.zone()
		a := n.serve(echoHost)
		b := n.serve(echoHost)
		dns.set("a.test", ipRecord("127.0.0.1"))
		dns.set("b.test", ipRecord("127.0.0.1"))
		dns.set("_http._tcp.app.test", srvRecord("b.test", b), srvRecord("a.test", a))
		const address = "http://srv+_http._tcp.app.test/base"
		pool := n.backend(policy.Backend{DiscoveryInterval: ms(10), DNSServers: []string{dns.address}, QueueTimeout: forever}, address)
		testutil.Equal(n, "both", gets(pool, 2), fmt.Sprintf("a.test:%d/base/ b.test:%d/base/ ", a.port(), b.port()))
		dns.set("_http._tcp.app.test", srvRecord("b.test", b))
		testutil.Eventually(n, "a goes", func() bool { return serverNames(pool) == fmt.Sprint("b.test:", b.port()) })

		n.pools.defaults = newSettings(&policy.Backend{DNSServers: []string{dns.address}}, nil)
		testutil.Equal(n, "as a route's url", get(n.url(address)), "_http._tcp.app.test/base/ ")
	})
}

func TestSRVPriorityAndWeight(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	dns := n.zone()
	dns.set("host.test", ipRecord("127.0.0.1"))
	record := func(o *origin, priority, weight uint16) dnsmessage.ResourceBody {
		return &dnsmessage.SRVResource{Target: dnsmessage.MustNewName("host.test."), Port: o.port(), Priority: priority, Weight: weight}
	}
	a := n.named("a")
	b := n.named("b")
	c := n.named("c")
	d := n.named("d")
	dns.set("app.test", record(d, 30, 900), record(c, 20, 0), record(b, 10, 20), record(a, 10, 60))
	pool := n.backend(policy.Backend{DNSServers: []string{dns.address}, QueueTimeout: forever, FailTimeout: new(forever)}, "http://srv+app.test", n.named("e").URL)
	testutil.Eventually(n, "the records are found", func() bool { return len(pool.Status().Servers) == 5 })
	got := []byte(gets(pool, 10))
	slices.Sort(got)
	testutil.Equal(n, "the first priority, and a listed server", string(got), "aaaaaabbee")

	pool = n.backend(policy.Backend{DNSServers: []string{dns.address}, QueueTimeout: forever, FailTimeout: new(forever)}, "http://srv+app.test")
	a.Close()
	b.Close()
	testutil.Equal(n, "the next priority", gets(pool, 3), "ccc")
	n.pools.defaults = newSettings(&policy.Backend{DNSServers: []string{dns.address}, MaxIdleConnections: new(uint16(0))}, nil)
	testutil.Equal(n, "as a route's url", gets(n.url("http://srv+app.test"), 8), "cccccccc")
}

func TestSRVTargetOfADotWithdrawsTheService(t *testing.T) {
	bothModes(t, func(n *node) {
		dns := n.zone()
		a := n.named("a")
		dns.set("a.test", ipRecord("127.0.0.1"))
		dns.set("app.test", srvRecord("a.test", a))
		pool := n.backend(policy.Backend{DiscoveryInterval: ms(10), DNSServers: []string{dns.address}, QueueTimeout: forever}, "http://srv+app.test")
		n.pools.defaults = newSettings(&policy.Backend{DNSServers: []string{dns.address}}, nil)
		url := n.url("http://srv+app.test")
		testutil.Equal(n, "before", get(pool)+get(url), "aa")

		dot := &dnsmessage.SRVResource{Target: dnsmessage.MustNewName(".")}
		dns.set("app.test", dot)
		testutil.Eventually(n, "the backend has no server", func() bool { return get(pool) == string(NoServer) })
		testutil.Eventually(n, "a route's url has none", func() bool {
			url.single.destination.endpoint.checkName()
			return get(url) == string(NoServer)
		})

		dns.set("app.test", dot, srvRecord("a.test", a))
		testutil.Eventually(n, "a dot beside a target is ignored", func() bool { return get(pool)+get(url) == "aa" })
	})
}
