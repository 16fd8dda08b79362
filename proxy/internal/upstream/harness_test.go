package upstream

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

// node is one node's pools, and the policy that they follow.
type node struct {
	*testing.T
	pools *Pools
	state *policy.State
}

func newNode(t *testing.T, fastLane bool) *node {
	n := &node{T: t, pools: New(Options{FastLane: fastLane}), state: policy.NewState()}
	t.Cleanup(n.pools.Close)
	return n
}

// bothModes runs test with the fast lane on, and with it off.
func bothModes(t *testing.T, test func(n *node)) {
	t.Parallel()
	for name, fastLane := range map[string]bool{"fast": true, "standard": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newNode(t, fastLane))
		})
	}
}

func (n *node) apply(change policy.Change) {
	n.Helper()
	state, result := n.state.Apply(policy.Command{Changes: []policy.Change{change}})
	if result.Err != nil {
		n.Fatal(result.Err)
	}
	n.state = state
	n.pools.Update(state)
}

// backend writes b, with urls, and returns its pool.
func (n *node) backend(b policy.Backend, urls ...string) *Pool {
	n.Helper()
	b.Name = cmp.Or(b.Name, "api")
	for _, u := range urls {
		b.URLs = append(b.URLs, policy.URL(u))
	}
	testutil.Must(n, b.Validate())
	n.apply(policy.Put(&b))
	return n.pools.Backend(b.Name)
}

func (n *node) url(u string) *Pool { return n.pools.URL(policy.URL(u)) }

func (n *node) override(server string, edit func(*policy.ServerOverride)) {
	n.Helper()
	change, err := n.state.OverrideServers("api", []string{server}, edit)
	testutil.Must(n, err)
	n.apply(change)
}

func ms(count int) schema.Duration { return schema.Duration(time.Duration(count) * time.Millisecond) }

const forever = schema.Duration(time.Hour)

// result is all that came of a request.
type result struct {
	Response
	Trace
	header http.Header
	body   string
	// reason is why it failed, before the head or after.
	reason Reason
}

// start sends r and returns its open exchange.
func start(pool *Pool, r Request) (*Exchange, http.Header, *Failure) {
	r.Method = cmp.Or(r.Method, http.MethodGet)
	r.Context = cmp.Or(r.Context, context.Background())
	x := &Exchange{Request: r}
	header := http.Header{}
	return x, header, pool.Do(x, header)
}

func do(pool *Pool, r Request) result {
	x, header, failure := start(pool, r)
	defer x.Close()
	if failure != nil {
		return result{Trace: x.Trace, header: header, reason: failure.Reason}
	}
	body, err := io.ReadAll(x)
	res := result{Response: x.Response, Trace: x.Trace, header: header, body: string(body)}
	if err != nil {
		res.reason = err.(*Failure).Reason //nolint:errorlint // Read promises this type
	}
	return res
}

func goDo(pool *Pool, r Request) <-chan result {
	done := make(chan result, 1)
	go func() { done <- do(pool, r) }()
	return done
}

// outcome is the body, or the reason for a failure.
func (r result) outcome() string { return cmp.Or(string(r.reason), r.body) }

func get(pool *Pool) string { return do(pool, Request{Path: "/"}).outcome() }

// gets joins the outcomes of requests made one after another.
func gets(pool *Pool, count int) string {
	var all strings.Builder
	for range count {
		all.WriteString(get(pool))
	}
	return all.String()
}

func withBody(method, body string) Request {
	return Request{Method: method, Path: "/", Body: strings.NewReader(body), ContentLength: int64(len(body))}
}

// hold starts a request to a named server, which stays open until the test ends or it is closed.
func (n *node) hold(pool *Pool, r Request) (*Exchange, string) {
	n.Helper()
	x, header, failure := start(pool, r)
	n.Cleanup(x.Close)
	if failure != nil {
		n.Fatal(failure)
	}
	return x, header.Get("X-Server")
}

// caller is the client's end of a streamed request.
type caller struct {
	*io.PipeWriter
	informed chan int
}

func streamed(method string, length int64) (Request, *caller) {
	reader, writer := io.Pipe()
	c := &caller{writer, make(chan int, 64)}
	return Request{Method: method, Path: "/", Body: reader, ContentLength: length, Client: c}, c
}

func (c *caller) Inform(status int, _ http.Header) { c.informed <- status }
func (c *caller) InterruptBody()                   { _ = c.CloseWithError(context.DeadlineExceeded) }
func (c *caller) BeginAttempt(bool)                {}
func (c *caller) send(text string)                 { _, _ = io.WriteString(c, text) }

// origin is a real server that counts what it gets.
type origin struct {
	*httptest.Server
	requests, connections, closed atomic.Int64
}

func (o *origin) address() string { return o.Listener.Addr().String() }

func (n *node) unstarted(handler http.HandlerFunc) *origin {
	o := &origin{}
	o.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		handler(w, r)
	}))
	o.Config.ErrorLog = n.pools.options.Logger.StandardLogger(nil)
	o.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			o.connections.Add(1)
		case http.StateClosed:
			o.closed.Add(1)
		}
	}
	n.Cleanup(func() {
		o.CloseClientConnections()
		o.Close()
	})
	return o
}

func (n *node) serve(handler http.HandlerFunc) *origin {
	o := n.unstarted(handler)
	o.Start()
	return o
}

func (n *node) serveOn(listener net.Listener, handler http.HandlerFunc) *origin {
	o := n.unstarted(handler)
	_ = o.Listener.Close()
	o.Listener = listener
	o.Start()
	return o
}

// says answers with its name, followed by the request's body.
func says(name string, status int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("X-Server", name)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, name+string(body))
	}
}

func (n *node) named(name string) *origin { return n.serve(says(name, http.StatusOK)) }

func hangs(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

func (n *node) listen(network, address string) net.Listener {
	n.Helper()
	listener, err := net.Listen(network, address)
	testutil.Must(n, err)
	n.Cleanup(func() { _ = listener.Close() })
	return listener
}

// refusing returns an address that refuses connections. Its port belongs to the
// client's end of a connection of the test's own, so no listener is given it.
func (n *node) refusing() string {
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.MustParseAddrPort("127.0.0.1:0")), Control: reuseAddress}
	conn, err := dialer.Dial("tcp", n.listen("tcp", "127.0.0.1:0").Addr().String())
	testutil.Must(n, err)
	n.Cleanup(func() { _ = conn.Close() })
	return conn.LocalAddr().String()
}

// wire is a server's end of a connection, for tests that spell out every byte.
type wire struct {
	net.Conn
	*bufio.Reader
	// number counts from 1.
	number int
}

// next reads a request with its body, and returns nil at the connection's end.
func (w wire) next() *http.Request {
	r, err := http.ReadRequest(w.Reader)
	if err == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
	return r
}

func (w wire) Read(p []byte) (int, error) { return w.Reader.Read(p) }
func (w wire) send(text string)           { _, _ = io.WriteString(w.Conn, text) }

// raw serves each connection with script, and returns the address.
func (n *node) raw(script func(w wire)) string {
	return n.rawOn(n.listen("tcp", "127.0.0.1:0"), script)
}

func (n *node) rawOn(listener net.Listener, script func(w wire)) string {
	var scripts sync.WaitGroup
	scripts.Go(func() {
		for number := 1; ; number++ {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(n.Context(), func() { _ = conn.Close() })
			scripts.Go(func() {
				script(wire{conn, bufio.NewReader(conn), number})
				_ = conn.Close()
			})
		}
	})
	n.Cleanup(func() {
		_ = listener.Close()
		scripts.Wait()
	})
	return listener.Addr().String()
}

func ok(body string) string {
	return "HTTP/1.1 200 OK\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body
}
