package proxy

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestNodeThatIsNotReady(t *testing.T) {
	t.Parallel()
	var ready atomic.Bool
	n := start(t, openRoute("ECHO"), func(c *Config) { c.Ready = ready.Load })
	n.get("/").is(503).has("Retry-After", "1")
	ready.Store(true)
	n.get("/").is(200)
}

func TestNodeCap(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, openRoute(b.URL), func(c *Config) { c.MaxConcurrentRequests = 2 })
	held := []*rawConn{n.dial().request("GET /hold"), n.dial().request("GET /hold")}
	b.await(t, 2)
	n.get("/").is(503).has("Retry-After", "1")
	release()
	for _, w := range held {
		w.reply().is(200)
	}
	testutil.Eventually(t, "room for a request", func() bool { return n.get("/").StatusCode == http.StatusOK })
}

func TestRecord(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`
namespace "acme" {}
user "ann" {
  namespace = "acme"
  tokens    = ["a"]
}`)
	got := n.dial().request("POST /a/../b", bearer("a"), "Content-Length: 5").send("hello").reply()
	r := n.recordOf("/b")
	testutil.Equal(t, "the record",
		fmt.Sprintln(r.Listener, r.Address, r.Caller.Entity(), r.Namespace, r.Route.Name, r.Server, r.Status, r.BytesIn, r.BytesOut, r.Ending),
		fmt.Sprintln("main 127.0.0.1 ann acme all", n.echo.Listener.Addr(), 200, 5, len(got.body), "completed"))
	if r.Response <= 0 || r.Total < r.Response {
		t.Errorf("the response took %v of %v", r.Response, r.Total)
	}
	n.get("/wrong", bearer("b"))
	r = n.recordOf("/wrong")
	testutil.Equal(t, "the record", fmt.Sprintln(r.Status, r.Ending, r.AuthFailed, r.Error), "401 unauthenticated true the credentials are not valid\n")
}

func TestListenersChangeAllOrNothing(t *testing.T) {
	t.Parallel()
	n := start(t, addressRoute)
	kept := n.dial()
	addressSeen := func() string {
		return kept.request("GET /", "X-Forwarded-For: 192.0.2.1").reply().seen().Header.Get("X-Address")
	}
	var trusted schema.Network
	testutil.Must(t, trusted.Parse("127.0.0.1"))
	main := settings.Listener{Name: "main", Address: "127.0.0.1:0", TrustedProxies: schema.Networks{trusted}}
	extra := settings.Listener{Name: "extra", Address: "127.0.0.1:0"}
	before := n.proxy.Addresses()

	err := n.proxy.Listen([]settings.Listener{main, extra, {Name: "taken", Address: n.echo.Listener.Addr().String()}})
	if err == nil || !strings.Contains(err.Error(), `listener "taken"`) || !maps.Equal(n.proxy.Addresses(), before) {
		t.Fatalf("a port in use gave %v and %v", err, n.proxy.Addresses())
	}
	testutil.Equal(t, "the address", addressSeen(), "127.0.0.1")

	testutil.Must(t, n.proxy.Listen([]settings.Listener{extra, main}))
	testutil.Equal(t, "the address", addressSeen(), "192.0.2.1")
	n.address = n.proxy.Addresses()["extra"]
	n.get("/").is(200)

	testutil.Must(t, n.proxy.Listen([]settings.Listener{extra}))
	_, err = kept.reader.ReadByte()
	testutil.Equal(t, "a read from the closed listener", err, io.EOF)
}

func TestHeadLimitsChangeOnTheSameSocket(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, openRoute(b.URL))
	large := "X-Large: " + strings.Repeat("x", 20<<10)
	n.get("/", large).is(200)
	held := n.dial().request("GET /hold")
	b.await(t, 2)
	testutil.Must(t, n.proxy.Listen([]settings.Listener{{Name: "main", Address: "127.0.0.1:0", MaxHeaderSize: 16 << 10}}))
	testutil.Equal(t, "the status", n.dial().request("GET /", large).head().StatusCode, 431)
	release()
	held.reply().is(200)

	testutil.Must(t, n.proxy.Listen([]settings.Listener{{Name: "main", Address: "127.0.0.1:0", HeaderTimeout: schema.Duration(50 * time.Millisecond)}}))
	_, err := io.ReadAll(n.dial().send("GET / HTTP/1.1\r\n"))
	testutil.Must(t, err)
}

func TestShutdownDrains(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, openRoute(b.URL))
	held := n.dial().request("GET /hold")
	b.await(t, 1)
	done := make(chan error)
	go func() { done <- n.proxy.Shutdown(t.Context()) }()
	testutil.Eventually(t, "the listeners to close", func() bool { return len(n.proxy.Addresses()) == 0 })
	release()
	held.reply().is(200)
	testutil.Must(t, <-done)
}

func TestShutdownCutsOffWhatIsLeft(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute(newBackend(t, echoMessages).URL))
	_, echoes := openWebSocket(t, n)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- n.proxy.Shutdown(ctx) }()
	testutil.Eventually(t, "the listeners to close", func() bool { return len(n.proxy.Addresses()) == 0 })
	echoes()
	cancel()
	testutil.Equal(t, "the error", <-done, context.Canceled)
	testutil.Equal(t, "the ending", n.recordOf("/socket").Ending, traffic.Completed)
}
