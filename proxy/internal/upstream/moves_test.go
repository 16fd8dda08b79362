package upstream

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (n *node) serveBothProtocolsOn(address, name string) *origin {
	o := n.unstarted(says(name, http.StatusOK))
	_ = o.Listener.Close()
	o.Listener = n.listen("tcp", address)
	o.Config.Protocols = new(http.Protocols)
	o.Config.Protocols.SetHTTP1(true)
	o.Config.Protocols.SetUnencryptedHTTP2(true)
	o.Start()
	return o
}

func TestNameThatMovesIsFollowedUnderSteadyTraffic(t *testing.T) {
	bothModes(t, func(n *node) {
		for _, scheme := range []string{"http", "h2c"} {
			z := n.zone()
			z.set("app.test", ipRecord("127.0.0.1"))
			old := n.serveBothProtocolsOn("127.0.0.1:0", "old")
			n.serveBothProtocolsOn(fmt.Sprint("127.0.0.2:", old.port()), "new")
			pool := n.backend(policy.Backend{DNSServers: []string{z.address}}, fmt.Sprint(scheme, "://app.test:", old.port()))
			e := pool.servers[0].destination.endpoint
			testutil.Equal(n, "before", get(pool), "old")

			e.checkName()
			z.set("app.test")
			e.checkName()
			testutil.Equal(n, "while DNS fails", get(pool), "old")
			testutil.Equal(n, "connections while the name stays", old.connections.Load(), 1)

			busy, _ := n.hold(pool, withBody("PUT", longValue))
			z.set("app.test", ipRecord("127.0.0.2"))
			e.nameWatch.due.Store(0)
			testutil.Eventually(n, "the new address is used", func() bool { return get(pool) == "new" })
			busy.Close()
			testutil.Equal(n, "afterwards", gets(pool, 3), "newnewnew")
		}
	})
}

func TestDisabledServerStaysDisabledUnderAnotherName(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	n.state = policy.AtLevel(n.state, feature.Current)
	a := n.named("a")
	b := n.named("b")
	asBlock := func(name string) *Pool {
		return n.backend(policy.Backend{Balance: policy.RoundRobin, Servers: []policy.Server{{Name: name, URL: policy.URL(a.URL)}}}, b.URL)
	}
	n.backend(policy.Backend{}, a.URL, b.URL)
	n.setMode(a.address(), policy.Disabled)
	pool := asBlock("first")
	testutil.Equal(t, "in a block", gets(pool, 4), "bbbb")
	restarted := newNode(t, true)
	restarted.pools.Update(n.state)
	testutil.Equal(t, "after a restart", gets(restarted.pools.Backend("api"), 4), "bbbb")
	n.setMode("first", "")
	testutil.Equal(t, "enabled by its new name", strings.Count(gets(pool, 4), "a"), 2)

	n.setMode("first", policy.Disabled)
	testutil.Equal(t, "renamed", gets(asBlock("second"), 4), "bbbb")
	testutil.Equal(t, "back in urls", gets(n.backend(policy.Backend{}, a.URL, b.URL), 4), "bbbb")
}

func TestUnhealthyServerStaysDownUnderAnotherName(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	first := make(chan bool, 1)
	first <- true
	// Only the first check gets an answer, so no later one can mark the server down again.
	a := n.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/check" {
			select {
			case <-first:
			case <-r.Context().Done():
			}
		}
		says("a", http.StatusInternalServerError)(w, r)
	})
	b := n.named("b")
	backend := policy.Backend{HealthCheck: &policy.HealthCheck{Path: "/check", Interval: forever, Timeout: forever}}
	pool := n.backend(backend, a.URL, b.URL)
	testutil.Eventually(t, "a is down", func() bool { return pool.Status().Servers[0].State == "down" })
	backend.Servers = []policy.Server{{Name: "a", URL: policy.URL(a.URL)}}
	testutil.Equal(t, "the answers", gets(n.backend(backend, b.URL), 4), "bbbb")
}
