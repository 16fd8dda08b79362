package upstream

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

// dropped waits until the proxy could know that the server has closed its end.
func (w wire) dropped(n *node) {
	_ = w.Conn.(interface{ CloseWrite() error }).CloseWrite()
	if !n.pools.options.FastLane || !fastSupported {
		_, _ = io.Copy(io.Discard, w) // net/http notices by itself, and hangs up
	}
}

func TestClosedIdleConnectionIsNeverSeen(t *testing.T) {
	for name, farewell := range map[string]string{"silently": "", "with a 408": "HTTP/1.1 408 \r\nConnection: close\r\n\r\n"} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(n *node) {
				answered := make(chan bool)
				closed := make(chan bool)
				pool := n.backend(policy.Backend{}, "http://"+n.raw(func(w wire) {
					w.next()
					w.send(ok("a"))
					<-answered
					w.send(farewell)
					w.dropped(n)
					closed <- true
				}))
				for _, request := range []Request{{}, {}, withBody("POST", "x"), {Method: "POST"}} {
					testutil.Equal(n, request.Method, do(pool, request).outcome(), "a")
					answered <- true
					testutil.Receive(n, "closed", closed)
				}
				testutil.Equal(n, "failures", pool.Status().Servers[0].Failures, 0)
			})
		})
	}
}

func TestConnectionThatEndsUnderARequest(t *testing.T) {
	bothModes(t, func(n *node) {
		for method, want := range map[string]string{"GET": "a3", "PUT": "a3", "POST": "server_failed2"} {
			var seen atomic.Int64
			pool := n.url("http://" + n.raw(func(w wire) {
				for w.next() != nil && seen.Add(1) != 2 {
					w.send(ok("a"))
				}
			}))
			testutil.Equal(n, "first", get(pool), "a")
			got := do(pool, Request{Method: method, Header: http.Header{"Idempotency-Key": {"1"}}})
			testutil.Equal(n, method, fmt.Sprint(got.outcome(), seen.Load()), want)
		}
	})
}

func TestSurplusBytesAnswerNoOtherRequest(t *testing.T) {
	for name, c := range map[string]struct {
		method, response string
		late             bool
	}{
		"after the body":       {"GET", ok("a"), false},
		"after a full buffer":  {"GET", ok(strings.Repeat("a", responseBufferSize-len(ok(""))-3)), false},
		"after a long body":    {"GET", ok(longValue), false},
		"after the last chunk": {"GET", chunkedHead + "\r\n0\r\n\r\n", false},
		"after HEAD":           {"HEAD", ok(""), false},
		"after 204":            {"GET", "HTTP/1.1 204 \r\n\r\n", false},
		"later":                {"GET", ok("a"), true},
	} {
		t.Run(name, func(t *testing.T) {
			bothModes(t, func(n *node) {
				answered := make(chan bool, 1)
				sent := make(chan bool)
				pool := n.url("http://" + n.raw(func(w wire) {
					w.next()
					if w.number > 1 {
						w.send(ok("own"))
						return
					}
					if c.late {
						w.send(c.response)
						<-answered
						w.send(ok("stray"))
					} else {
						w.send(c.response + ok("stray"))
					}
					if !n.pools.options.FastLane || !fastSupported {
						w.next() // net/http notices by itself, and hangs up
					}
					close(sent)
					w.next()
				}))
				testutil.Equal(n, "first", do(pool, Request{Method: c.method}).reason, "")
				answered <- true
				testutil.Receive(n, "sent", sent)
				testutil.Equal(n, "second", get(pool), "own")
			})
		})
	}
}

func TestUnreadBodyIsNotLeftForTheNextRequest(t *testing.T) {
	bothModes(t, func(n *node) {
		pool := n.url(n.named("a").URL)
		for range 5 {
			x, _ := n.hold(pool, withBody("PUT", longValue))
			x.Close()
			testutil.Equal(n, "next", get(pool), "a")
		}
	})
}

func TestConcurrentRequestsGetTheirOwnAnswers(t *testing.T) {
	bothModes(t, func(n *node) {
		b := policy.Backend{MaxConnections: 3, QueueTimeout: forever}
		urls := []string{n.named("").URL, n.named("").URL}
		pool := n.backend(b, urls...)
		var clients sync.WaitGroup
		for client := range 12 {
			clients.Go(func() {
				for i := range 30 {
					body := fmt.Sprint(client, "/", i)
					testutil.Equal(n, "answer", do(pool, withBody("PUT", body)).outcome(), body)
				}
			})
		}
		for i := range 10 {
			b.MaxConnections = uint32(1 + i%4)
			n.backend(b, urls...)
		}
		clients.Wait()
		servers := pool.Status().Servers
		testutil.Equal(n, "requests", servers[0].Requests+servers[1].Requests, 12*30)
		testutil.Equal(n, "load", servers[0].Active+servers[1].Active, 0)
	})
}

// watchedContext notes whether anything waits on it.
type watchedContext struct {
	context.Context
	watched atomic.Bool
}

func (c *watchedContext) Done() <-chan struct{} {
	c.watched.Store(true)
	return nil
}

func TestSlowResponseLeavesItsConnectionReusable(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	var current atomic.Pointer[watchedContext]
	server := n.serve(func(w http.ResponseWriter, r *http.Request) {
		if ctx := current.Load(); ctx != nil {
			testutil.Eventually(n, "the client is watched", ctx.watched.Load)
		}
		says("a", 200)(w, r)
	})
	pool := n.url(server.URL)
	testutil.Equal(t, "quick", get(pool), "a")
	for range 2 {
		ctx := &watchedContext{Context: context.Background()}
		current.Store(ctx)
		testutil.Equal(t, "slow", do(pool, Request{Context: ctx}).outcome(), "a")
	}
	testutil.Equal(t, "connections", server.connections.Load(), 1)
}

func BenchmarkExchange(b *testing.B) {
	for name, fastLane := range map[string]bool{"fast": true, "standard": false} {
		b.Run(name, func(b *testing.B) {
			pools := New(Options{FastLane: fastLane})
			defer pools.Close()
			exchange := quickExchange(b, pools)
			b.ReportAllocs()
			for b.Loop() {
				exchange()
			}
		})
	}
}

// quickExchange returns a function that makes one request to a server that allocates nothing.
func quickExchange(t testing.TB, pools *Pools) func() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	response := []byte("HTTP/1.1 200 OK\r\nServer: test\r\nDate: Mon, 21 Dec 2026 12:00:00 GMT\r\nContent-Type: text/plain\r\nContent-Length: 2\r\nConnection: keep-alive\r\n\r\nok")
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func(conn net.Conn, request []byte) {
				for _, err := conn.Read(request); err == nil; _, err = conn.Read(request) {
					_, _ = conn.Write(response)
				}
				_ = conn.Close()
			}(conn, make([]byte, 1024))
		}
	}()
	backend := &policy.Backend{Name: "api", URLs: []policy.URL{policy.URL("http://" + listener.Addr().String() + "/base?org=7")}}
	state, _ := policy.NewState().Apply(policy.Command{Changes: []policy.Change{policy.Put(backend)}})
	pools.Update(state)
	pool := pools.Backend("api")
	x := &Exchange{}
	header := http.Header{}
	body := make([]byte, 64)
	request := Request{Context: context.Background(), Method: "GET", Path: "/a", Query: "b=1", Header: http.Header{"X-Forwarded-For": {"127.0.0.1"}}}
	return func() {
		clear(header)
		x.Request = request
		if failure := pool.Do(x, header); failure != nil {
			t.Fatal(failure)
		}
		for _, err := x.Read(body); err == nil; _, err = x.Read(body) {
		}
		x.Close()
	}
}

func TestBusyServerThatKeepsClosingConnections(t *testing.T) {
	bothModes(t, func(n *node) {
		pool := n.backend(policy.Backend{}, "http://"+n.raw(func(w wire) {
			for range 1 + w.number%7 {
				if r := w.next(); r != nil {
					w.send(ok(r.RequestURI))
				}
			}
		}))
		var clients sync.WaitGroup
		for client := range 16 {
			clients.Go(func() {
				for i := range 50 {
					path := fmt.Sprint("/", client, "/", i)
					testutil.Equal(n, "answer", do(pool, Request{Path: path}).outcome(), path)
				}
			})
		}
		clients.Wait()
		testutil.Equal(n, "failures", pool.Status().Servers[0].Failures, 0)
		if fast := pool.servers[0].destination.endpoint.fast; fast != nil {
			testutil.Equal(n, "requests under way", fast.busy, 0)
		}
	})
}
