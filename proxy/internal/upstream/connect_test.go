package upstream

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestConnectRetriesOutlastARestart(t *testing.T) {
	bothModes(t, func(n *node) {
		address := n.refusing()
		pool := n.backend(policy.Backend{ConnectRetries: 2, ConnectRetryDelay: ms(10)}, "http://"+address)
		failed := do(pool, withBody(http.MethodPost, "x"))
		testutil.Equal(n, "a server that stays away", failed.reason, ConnectFailed)
		testutil.Equal(n, "attempts", failed.Attempts, 3)
		_, trace, _ := pool.Dial(n.Context(), nil, netip.AddrPort{}, netip.AddrPort{})
		testutil.Equal(n, "attempts for TCP", trace.Attempts, 3)

		n.backend(policy.Backend{ConnectRetries: 100, ConnectRetryDelay: ms(200)}, "http://"+address)
		awaitRefusal := func(r Request) <-chan result {
			before := pool.Status().Servers[0].Failures
			done := goDo(pool, r)
			testutil.Eventually(n, "a refusal", func() bool { return pool.Status().Servers[0].Failures > before })
			return done
		}
		ctx, leave := context.WithCancel(n.Context())
		left := awaitRefusal(Request{Context: ctx})
		leave()
		testutil.Equal(n, "a client that leaves", testutil.Receive(n, "its end", left).reason, ClientGone)
		large := strings.Repeat("x", 200<<10)
		done := awaitRefusal(withBody(http.MethodPost, large))
		n.serveOn(n.listen("tcp", address), says("a", http.StatusOK))
		testutil.Equal(n, "whether the whole body arrived", testutil.Receive(n, "the answer", done).outcome() == "a"+large, true)
	})
}

func TestConnectRetriesRepeatASeenRequestAtMostOnce(t *testing.T) {
	bothModes(t, func(n *node) {
		pool := n.backend(policy.Backend{ConnectRetries: 5, ConnectRetryDelay: ms(10)}, "http://"+n.raw(func(w wire) { w.next() }))
		testutil.Equal(n, "attempts of a GET", do(pool, Request{Path: "/"}).Attempts, 2)
		testutil.Equal(n, "attempts of a POST", do(pool, withBody(http.MethodPost, "x")).Attempts, 1)
	})
}

func TestSourceAddress(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has 127.0.0.7")
	}
	bothModes(t, func(n *node) {
		server := n.serve(func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, netip.MustParseAddrPort(r.RemoteAddr).Addr().String())
		})
		for source, want := range map[string]string{"127.0.0.7": "127.0.0.7", "127.0.0.0/30": "127.0.0.1", "127.9.9.0/24": string(ConnectFailed)} {
			testutil.Equal(n, source, get(n.backend(policy.Backend{SourceAddress: source}, server.URL)), want)
		}
		check := &policy.HealthCheck{Path: "/", ExpectBody: "127.0.0.7", Timeout: forever}
		n.awaitCheck(n.backend(policy.Backend{Name: "checked", SourceAddress: "127.0.0.7", HealthCheck: check}, server.URL), "up", "ok")
	})
}

func TestProxyProtocolNamesEachHTTPClient(t *testing.T) {
	bothModes(t, func(n *node) {
		address := n.raw(func(w wire) {
			header, _ := w.ReadString('\n')
			for served := ""; w.next() != nil; served += "+" {
				w.send(ok(strings.TrimSpace(header) + served))
			}
		})
		b := policy.Backend{ProxyProtocol: policy.ProxyProtocolV1, ProxyProtocolForHTTP: true, MaxIdleConnections: new(uint16(2))}
		pool := n.backend(b, "http://"+address)
		ctx := context.WithValue(n.Context(), http.LocalAddrContextKey, net.TCPAddrFromAddrPort(netip.MustParseAddrPort("10.0.0.1:80")))
		from := func(client, peer string) string {
			return do(pool, Request{Context: ctx, Path: "/", ClientAddr: netip.MustParseAddr(client), Peer: peer}).outcome()
		}
		const first = "PROXY TCP4 192.0.2.1 10.0.0.1 1000 80"
		testutil.Equal(n, "a client", from("192.0.2.1", "192.0.2.1:1000"), first)
		testutil.Equal(n, "another behind a proxy", from("192.0.2.2", "192.0.2.1:1000"), "PROXY TCP4 192.0.2.2 10.0.0.1 0 80")
		testutil.Eventually(n, "the first to reuse a connection", func() bool { return strings.HasPrefix(from("192.0.2.1", "192.0.2.1:1000"), first+"+") })
		testutil.Equal(n, "another family", from("2001:db8::1", "192.0.2.1:1000"), "PROXY TCP6 2001:db8::1 :: 0 80")
		testutil.Equal(n, "clients that are kept", len(pool.servers[0].destination.endpoint.clients.byClient), 2)
		b.ProxyProtocolForHTTP = false
		n.backend(b, "http://"+address)
		testutil.Equal(n, "without the setting", from("192.0.2.1", "192.0.2.1:1000"), "PROXY UNKNOWN")
	})
}
