package upstream

import (
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

// servers starts a server for each letter of names, and returns their blocks.
func (n *node) servers(names string) []policy.Server {
	var servers []policy.Server
	for name := range strings.SplitSeq(names, "") {
		servers = append(servers, policy.Server{Name: name, URL: policy.URL(n.named(name).URL)})
	}
	return servers
}

func (n *node) setMode(server string, mode policy.Mode) {
	n.override(server, func(o *policy.ServerOverride) { o.Mode = mode })
}

func TestLeastLoaded(t *testing.T) {
	bothModes(t, func(n *node) {
		servers := n.servers("abc")
		pool := n.backend(policy.Backend{Servers: servers})
		testutil.Equal(n, "idle", gets(pool, 6), "abcabc")
		x, _ := n.hold(pool, Request{})
		n.backend(policy.Backend{Servers: servers, SlowStart: forever})
		testutil.Equal(n, "a is busy, though the backend has changed", strings.Count(gets(pool, 6), "a"), 0)
		x.Close()
		testutil.Equal(n, "idle again", strings.Count(gets(pool, 30), "a") >= 9, true)

		servers[0].Weight = new(uint16(3))
		pool = n.backend(policy.Backend{Name: "weighted", Servers: servers[:2]})
		for range 8 {
			n.hold(pool, Request{})
		}
		testutil.Equal(n, "load follows weight", pool.Status().Servers[0].Active, 6)
	})
}

func TestWeightedRoundRobin(t *testing.T) {
	bothModes(t, func(n *node) {
		servers := n.servers("abc")
		servers[0].Weight = new(uint16(2))
		servers[2].Weight = new(uint16(0))
		pool := n.backend(policy.Backend{Balance: policy.RoundRobin, Servers: servers})
		testutil.Equal(n, "2 to 1", gets(pool, 6), "abaaba")
		n.override("b", func(o *policy.ServerOverride) { o.Weight = new(uint16(4)) })
		testutil.Equal(n, "2 to 4", gets(pool, 6), "babbab")
		n.override("b", func(o *policy.ServerOverride) { o.Weight = nil })
		testutil.Equal(n, "as written again", gets(pool, 3), "aba")

		twice := string(servers[0].URL)
		pool = n.backend(policy.Backend{Name: "repeated"}, twice, twice, string(servers[1].URL))
		testutil.Equal(n, "a URL given twice", gets(pool, 3), "aab")
	})
}

func TestBackups(t *testing.T) {
	bothModes(t, func(n *node) {
		servers := n.servers("abc")
		servers[1].Backup = true
		servers[2].Backup = true
		pool := n.backend(policy.Backend{Servers: servers})
		testutil.Equal(n, "primary", gets(pool, 3), "aaa")
		servers[0].URL = policy.URL("http://" + n.refusing())
		n.backend(policy.Backend{Servers: servers})
		testutil.Equal(n, "the first backup", gets(pool, 3), "bbb")
		n.backend(policy.Backend{Servers: servers, AllBackups: true})
		testutil.Equal(n, "all backups", gets(pool, 4), "bcbc")
	})
}

func TestHashingIsConsistent(t *testing.T) {
	for hashOn, request := range map[string]func(key, other int) Request{
		"ip":   func(key, _ int) Request { return Request{ClientAddr: netip.AddrFrom4([4]byte{192, 0, 2, byte(key)})} },
		"path": func(key, other int) Request { return Request{Path: fmt.Sprint("/", key), Query: fmt.Sprint(other)} },
		"query:id": func(key, other int) Request {
			return Request{Query: fmt.Sprintf("x=%d&id=%s%d", other, []string{"k", "%6b"}[other%2], key)}
		},
		"header:x-id": func(key, _ int) Request { return Request{Header: http.Header{"X-Id": {fmt.Sprint(key)}}} },
		"cookie:id": func(key, other int) Request {
			return Request{Header: http.Header{"Cookie": {fmt.Sprintf("x=%d; id=%d", other, key)}}}
		},
	} {
		t.Run(hashOn, func(t *testing.T) {
			t.Parallel()
			n := newNode(t, true)
			peer := newNode(t, false)
			s := n.servers("abc")
			pool := n.backend(policy.Backend{HashOn: hashOn, Servers: s})
			reordered := peer.backend(policy.Backend{HashOn: hashOn, Servers: []policy.Server{s[2], s[0], s[1]}})
			smaller := peer.backend(policy.Backend{Name: "smaller", HashOn: hashOn, Servers: s[:2]})
			counts := map[string]int{}
			for key := range 30 {
				home := do(pool, request(key, 0)).outcome()
				counts[home]++
				testutil.Equal(t, "on another node", do(reordered, request(key, 1)).outcome(), home)
				if home != "c" {
					testutil.Equal(t, "once c has gone", do(smaller, request(key, 2)).outcome(), home)
				}
			}
			testutil.Equal(t, "servers used", len(counts), 3)
			testutil.Equal(t, "with nothing to hash", do(pool, Request{}).outcome()+do(pool, Request{}).outcome(), "ab")
		})
	}
}

// shares counts where 3,000 requests would go at an instant.
func shares(pool *Pool, at monotime.Time) map[string]int {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	counts := map[string]int{}
	s := pool.settings.Load()
	for i := range 3000 {
		w := s.hintsFor(&Request{Path: fmt.Sprint("/", i)})
		chosen, _ := pool.choose(s, &w, at)
		counts[chosen.name]++
	}
	return counts
}

func within(t testing.TB, what string, got, low, high int) {
	t.Helper()
	if got < low || got > high {
		t.Errorf("%s: got %d, want %d to %d", what, got, low, high)
	}
}

func TestHashingFollowsWeights(t *testing.T) {
	n := newNode(t, true)
	servers := n.servers("ab")
	servers[0].Weight = new(uint16(2))
	within(t, "a's share", shares(n.backend(policy.Backend{HashOn: "path", Servers: servers}), monotime.Now())["a"], 1900, 2100)
}

func TestSlowStart(t *testing.T) {
	n := newNode(t, true)
	pool := n.backend(policy.Backend{Servers: n.servers("ab"), SlowStart: forever, MaxConnections: 10})
	testutil.Equal(t, "not at first", shares(pool, monotime.Now())["b"], 1500)
	n.setMode("b", policy.Disabled)
	n.setMode("b", "")
	b := pool.servers[1]
	within(t, "just back", shares(pool, b.recovered)["b"], 29, 31)
	within(t, "half way", shares(pool, b.recovered.Add(time.Hour/2))["b"], 999, 1001)
	within(t, "warm", shares(pool, b.recovered.Add(time.Hour))["b"], 1499, 1501)
	b.active = 5
	testutil.Equal(t, "full at half of max_connections", shares(pool, b.recovered.Add(time.Hour/2))["b"], 0)
}

func TestStickyCookieAndModes(t *testing.T) {
	bothModes(t, func(n *node) {
		b := policy.Backend{Servers: n.servers("ab"), StickyCookie: &policy.StickyCookie{Name: "srv", MaxAge: forever}}
		pool := n.backend(b)
		first := do(pool, Request{Secure: true})
		pair, attributes, _ := strings.Cut(first.header.Get("Set-Cookie"), "; ")
		testutil.Equal(n, "attributes", attributes, "Path=/; Max-Age=3600; HttpOnly; Secure; SameSite=Lax")
		returning := Request{Header: http.Header{"Cookie": {"x=1; " + pair}}}
		visit := func(pool *Pool) string {
			got := do(pool, returning)
			return fmt.Sprint(got.outcome(), len(got.header["Set-Cookie"]))
		}
		testutil.Equal(n, "returning", visit(pool)+visit(pool), "a0a0")
		peer := newNode(n.T, true).backend(b)
		testutil.Equal(n, "on another node", visit(peer)+visit(peer), "a0a0")

		n.setMode("a", policy.Draining)
		testutil.Equal(n, "draining", visit(pool)+gets(pool, 2), "a0bb")
		n.setMode("a", policy.Disabled)
		testutil.Equal(n, "disabled", visit(pool)+gets(pool, 2), "b1bb")
		n.setMode("b", policy.Draining)
		testutil.Equal(n, "none left", get(pool), string(NoServer))
		testutil.Equal(n, "states", fmt.Sprint(pool.Status().Servers[0].State, pool.Status().Servers[1].State), "disableddraining")
		n.setMode("a", "")
		testutil.Equal(n, "enabled", gets(pool, 2), "aa")
	})
}

func (n *node) enqueue(pool *Pool, r Request) <-chan result {
	before := pool.Status().Queued
	done := goDo(pool, r)
	testutil.Eventually(n, "it is queued", func() bool { return pool.Status().Queued == before+1 })
	return done
}

func TestQueue(t *testing.T) {
	bothModes(t, func(n *node) {
		order := make(chan string, 8)
		server := n.serve(func(_ http.ResponseWriter, r *http.Request) { order <- r.URL.Path })
		b := policy.Backend{MaxConnections: 1, MaxQueue: new(uint16(3)), QueueTimeout: forever}
		pool := n.backend(b, server.URL)
		x, _ := n.hold(pool, Request{Path: "/0"})
		ctx, leave := context.WithCancel(n.Context())
		first := n.enqueue(pool, Request{Path: "/1"})
		leaving := n.enqueue(pool, Request{Context: ctx})
		last := n.enqueue(pool, Request{Path: "/2"})
		testutil.Equal(n, "one too many", get(pool), string(QueueFull))
		leave()
		testutil.Equal(n, "one that leaves", testutil.Receive(n, "leaving", leaving).reason, ClientGone)
		x.Close()
		testutil.Equal(n, "time in the queue", testutil.Receive(n, "first", first).Queue > 0 && testutil.Receive(n, "last", last).Queue > 0, true)
		testutil.Equal(n, "order", testutil.Receive(n, "order", order)+testutil.Receive(n, "order", order)+testutil.Receive(n, "order", order), "/0/1/2")

		n.hold(pool, Request{})
		waiting := n.enqueue(pool, Request{})
		b.MaxConnections = 2
		n.backend(b, server.URL)
		testutil.Equal(n, "once the limit is raised", testutil.Receive(n, "waiting", waiting).Status, 200)

		n.hold(pool, Request{})
		waiting = n.enqueue(pool, Request{})
		b.QueueTimeout = ms(10)
		n.backend(b, server.URL)
		testutil.Equal(n, "too long", get(pool), string(QueueTimeout))
		n.setMode(server.address(), policy.Disabled)
		testutil.Equal(n, "once no server is left", testutil.Receive(n, "waiting", waiting).reason, NoServer)
		testutil.Equal(n, "queued", pool.Status().Queued, 0)
	})
}

func TestFullServerSpillsToTheNextButNotToABackup(t *testing.T) {
	bothModes(t, func(n *node) {
		servers := n.servers("abc")
		servers[0].MaxConnections = 2
		servers[2].Backup = true
		pool := n.backend(policy.Backend{Balance: policy.FirstAvailable, Servers: servers, MaxConnections: 1, MaxQueue: new(uint16(0))})
		for _, want := range []string{"a", "a", "b"} {
			_, server := n.hold(pool, Request{})
			testutil.Equal(n, "server", server, want)
		}
		testutil.Equal(n, "all full", get(pool), string(QueueFull))
	})
}
