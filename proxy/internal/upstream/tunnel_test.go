package upstream

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

var client4, listener4 = netip.MustParseAddrPort("192.0.2.1:1000"), netip.MustParseAddrPort("192.0.2.2:443")

// chat sends "hi", closes its half, and returns all that comes back.
func (n *node) chat(pool *Pool, source, destination netip.AddrPort) string {
	conn, _, failure := pool.Dial(n.Context(), nil, source, destination)
	if failure != nil {
		return string(failure.Reason)
	}
	defer func() { _ = conn.Close() }()
	_, _ = io.WriteString(conn, "hi")
	testutil.Must(n, conn.CloseWrite())
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

func repeats(w wire) {
	all, _ := io.ReadAll(w)
	w.send(string(all))
}

func TestDial(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	live := n.raw(repeats)
	b := policy.Backend{Balance: policy.FirstAvailable, MaxConnections: 1, MaxQueue: new(uint16(0)), FailTimeout: new(forever)}
	pool := n.backend(b, "tcp://"+n.refusing(), "tcp://"+live)
	conn, trace, _ := pool.Dial(n.Context(), nil, client4, listener4)
	testutil.Equal(t, "trace", fmt.Sprint(trace.Attempts, trace.Server, trace.Connect > 0), "2"+live+"true")
	testutil.Equal(t, "while it is open", n.chat(pool, client4, listener4), string(QueueFull))
	_ = conn.Close()
	_ = conn.Close()
	testutil.Equal(t, "afterwards", n.chat(pool, client4, listener4), "hi")
	testutil.Equal(t, "load", pool.Status().Servers[1].Active, 0)
	testutil.Equal(t, "nobody there", n.chat(n.url("tcp://"+n.refusing()), client4, listener4), string(ConnectFailed))

	config, trust := n.serverTLS()
	secure := n.rawOn(tls.NewListener(n.listen("tcp", "127.0.0.1:0"), config), repeats)
	testutil.Equal(t, "under TLS", n.chat(n.backend(policy.Backend{TLS: trust}, "tcp://"+secure), client4, listener4), "hi")
}

func TestProxyProtocol(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	client6 := netip.MustParseAddrPort("[2001:db8::1]:1000")
	listener6 := netip.MustParseAddrPort("[2001:db8::2]:443")
	v1 := n.backend(policy.Backend{ProxyProtocol: policy.ProxyProtocolV1}, "tcp://"+n.raw(repeats))
	testutil.Equal(t, "IPv4", n.chat(v1, client4, listener4), "PROXY TCP4 192.0.2.1 192.0.2.2 1000 443\r\nhi")
	testutil.Equal(t, "IPv6", n.chat(v1, client6, listener6), "PROXY TCP6 2001:db8::1 2001:db8::2 1000 443\r\nhi")
	testutil.Equal(t, "mixed", n.chat(v1, client4, listener6), "PROXY TCP6 ::ffff:192.0.2.1 2001:db8::2 1000 443\r\nhi")
	testutil.Equal(t, "nobody", n.chat(v1, netip.AddrPort{}, listener4), "PROXY UNKNOWN\r\nhi")

	v2 := n.backend(policy.Backend{ProxyProtocol: policy.ProxyProtocolV2}, "tcp://"+n.raw(func(w wire) {
		if header, err := proxyproto.Read(w.Reader); err == nil {
			w.send(fmt.Sprint(header.Version, " ", header.SourceAddr, " ", header.DestinationAddr, " "))
			repeats(w)
		}
	}))
	testutil.Equal(t, "version 2", n.chat(v2, client4, listener4), "2 192.0.2.1:1000 192.0.2.2:443 hi")

	server := n.serveOn(&proxyproto.Listener{Listener: n.listen("tcp", "127.0.0.1:0"), ConnPolicy: func(proxyproto.ConnPolicyOptions) (proxyproto.Policy, error) {
		return proxyproto.REQUIRE, nil
	}}, says("a", http.StatusOK))
	pool := n.backend(policy.Backend{ProxyProtocol: policy.ProxyProtocolV2, HealthCheck: &policy.HealthCheck{Path: "/"}}, server.URL)
	n.awaitCheck(pool, traffic.ServerUp, "ok")
	testutil.Equal(t, "HTTP", get(pool), "a")
}
