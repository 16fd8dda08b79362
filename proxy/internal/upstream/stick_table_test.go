package upstream

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/sticky"
)

// network joins nodes in memory.
type network struct {
	mu       sync.Mutex
	handlers []func(context.Context, []byte) ([]byte, error)
	cut      bool
}

func (w *network) Handle(_ string, handler func(context.Context, []byte) ([]byte, error)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.handlers = append(w.handlers, handler)
}

func (w *network) Ask(ctx context.Context, _ string, request []byte) (answers [][]byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, handler := range w.handlers {
		if !w.cut {
			answer, _ := handler(ctx, request)
			answers = append(answers, answer)
		}
	}
	return answers
}

func (w *network) setCut(cut bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut = cut
}

func TestStickTableKeepsAClientOnEveryNode(t *testing.T) {
	t.Parallel()
	for on, client := range map[string]Request{
		"ip":             {ClientAddr: netip.MustParseAddr("192.0.2.1")},
		"header:x-user":  {Header: http.Header{"X-User": {"ann"}}},
		"cookie:session": {Header: http.Header{"Cookie": {"a=1; session=of-b"}}},
	} {
		t.Run(on, func(t *testing.T) {
			first := newNode(t, true)
			var urls []string
			for _, name := range []string{"a", "b", "c"} {
				urls = append(urls, first.serve(func(w http.ResponseWriter, r *http.Request) {
					if r.URL.Path == "/login" {
						w.Header().Set("Set-Cookie", "session=of-"+name+"; Path=/")
					}
					_, _ = io.WriteString(w, name)
				}).URL)
			}
			peers := &network{}
			join := func(n *node) *Pool {
				n.pools.Join(peers)
				return n.backend(policy.Backend{Balance: policy.RoundRobin, StickTable: &policy.StickTable{On: on}}, urls...)
			}
			one := join(first)
			testutil.Equal(t, "a request with no key", get(one), "a")
			login := client
			if strings.HasPrefix(on, "cookie") {
				login = Request{Path: "/login"}
			}
			testutil.Equal(t, "the client's first request", do(one, login).outcome(), "b")

			two := join(newNode(t, true))
			testutil.Equal(t, "on a node that came later", do(two, client).outcome()+do(two, client).outcome(), "bb")
			b := strings.TrimPrefix(urls[1], "http://")
			first.override(b, func(o *policy.ServerOverride) { o.Mode = policy.Draining })
			testutil.Equal(t, "while its server drains", do(one, client).outcome(), "b")
			first.override(b, func(o *policy.ServerOverride) { o.Mode = policy.Disabled })
			testutil.Equal(t, "once it is disabled", do(one, client).outcome(), "c")
			testutil.Equal(t, "the other node follows the move", do(two, client).outcome(), "c")
		})
	}
}

func TestStickTableBoundsAndRepair(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peers := &network{}
		open := func() *sticky.Table {
			tables := new(sticky.Tables)
			tables.Join(peers)
			table := tables.Open("api")
			table.SetBounds(2, time.Hour)
			return table
		}
		one := open()
		two := open()
		use := func(table *sticky.Table, client, server uint64, then time.Duration) {
			table.Use(sticky.Key{client}, server)
			time.Sleep(then)
			synctest.Wait()
		}
		serverOf := func(table *sticky.Table, client uint64) uint64 {
			server, _ := table.Server(sticky.Key{client})
			return server
		}
		use(one, 1, 10, time.Minute)
		use(one, 2, 20, time.Minute)
		use(one, 1, 10, time.Minute)
		use(one, 3, 30, time.Minute)
		for _, table := range []*sticky.Table{one, two} {
			testutil.Equal(t, "a full table drops the client that was seen longest ago", [3]uint64{serverOf(table, 1), serverOf(table, 2), serverOf(table, 3)}, [3]uint64{10, 0, 30})
		}
		peers.setCut(true)
		use(two, 1, 11, time.Minute)
		peers.setCut(false)
		use(one, 1, 10, 59*time.Minute)
		testutil.Equal(t, "the later choice wins after a partition", serverOf(one, 1), 11)
		testutil.Equal(t, "entries that were used within max_age", two.Len(), 1)
		time.Sleep(time.Minute)
		testutil.Equal(t, "entries after max_age", one.Len()+two.Len(), 0)
	})
}
