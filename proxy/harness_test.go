package proxy

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/crypto/bcrypt"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/limiter/limitertest"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
)

// node is a Proxy on a real port, with a real limiter that leads a cluster of one.
type node struct {
	t       testing.TB
	proxy   *Proxy
	limiter *limiter.Limiter
	view    *policy.View
	address string
	client  *http.Client
	// echo is the backend that ECHO stands for in a config.
	echo *backend

	mu      sync.Mutex
	log     bytes.Buffer
	records []traffic.Record
}

// start serves a config. Without a listener block it gets a plain listener called "main".
func start(t testing.TB, text string, options ...func(*Config)) *node {
	t.Helper()
	n := &node{t: t, view: policy.Compile(policy.NewState(), nil), echo: newBackend(t, echo)}
	logger := hclog.New(&hclog.LoggerOptions{Output: &n.log, Mutex: &n.mu})
	n.limiter = limitertest.Alone(logger)
	c := Config{Limiter: n.limiter, Logger: logger, FastLane: fastLane, Observers: []traffic.Observer{n}}
	for _, option := range options {
		option(&c)
	}
	n.proxy = New(c)
	n.client = &http.Client{Transport: &http.Transport{DisableCompression: true}, Timeout: testutil.Timeout}
	t.Cleanup(func() {
		n.client.CloseIdleConnections()
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = n.proxy.Shutdown(ended)
		n.limiter.Close()
	})
	listeners := n.write(text).Settings.Listeners
	if len(listeners) == 0 {
		listeners = []settings.Listener{{Name: "main", Address: "127.0.0.1:0"}}
	}
	testutil.Must(t, n.proxy.Listen(listeners))
	n.address = n.proxy.Addresses()["main"]
	return n
}

// listener returns a listener block with these settings.
func listener(lines ...string) string {
	return "listener \"main\" {\naddress = \"127.0.0.1:0\"\n" + strings.Join(lines, "\n") + "\n}\n"
}

// openRoute returns a route that takes anyone's request to url.
func openRoute(url string, lines ...string) string {
	return fmt.Sprintf("route \"open\" {\nurl = %q\nauth { required = false }\n%s\n}\n", url, strings.Join(lines, "\n"))
}

// write creates or replaces the objects in text.
func (n *node) write(text string) *config.Files {
	n.t.Helper()
	files, err := config.Parse("test.hcl", []byte(strings.ReplaceAll(text, "ECHO", n.echo.URL)))
	testutil.Must(n.t, err)
	objects, err := files.Objects(policy.NewSealer([]byte("salt")))
	testutil.Must(n.t, err)
	files.BindOverrides(n.view.State, objects)
	var changes []policy.Change
	for _, object := range objects {
		changes = append(changes, policy.Put(object))
	}
	n.apply(changes...)
	return files
}

func (n *node) apply(changes ...policy.Change) {
	n.t.Helper()
	state, result := n.view.State.Apply(policy.Command{Changes: changes})
	if result.Err != nil {
		n.t.Fatal(result.Err)
	}
	n.view = policy.Compile(state, n.view)
	n.limiter.SetQuotas(n.view.Quotas, state.Version())
	n.proxy.Update(n.view)
}

// Observe implements traffic.Observer.
func (n *node) Observe(r *traffic.Record) {
	kept := *r
	kept.Request = nil
	kept.ResponseHeader = nil
	kept.Charges = slices.Clone(r.Charges)
	kept.ShadowRefused = slices.Clone(r.ShadowRefused)
	kept.ShadowRefusedBy = slices.Clone(r.ShadowRefusedBy)
	if r.DecidedBy != nil {
		kept.DecidedBy = new(*r.DecidedBy)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.records = append(n.records, kept)
}

// recordOf waits for a request for path to end.
func (n *node) recordOf(path string) (record traffic.Record) {
	n.t.Helper()
	testutil.Eventually(n.t, "a request for "+path+" to end", func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		i := slices.IndexFunc(n.records, func(r traffic.Record) bool { return r.Path == path })
		if i >= 0 {
			record = n.records[i]
		}
		return i >= 0
	})
	return record
}

// logged returns the log once no request is in flight.
func (n *node) logged() string {
	n.t.Helper()
	testutil.Eventually(n.t, "every request to end", func() bool { return n.proxy.inFlight.Load() == 0 })
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.String()
}

// rawConn is a connection on which a test writes exact bytes.
type rawConn struct {
	*net.TCPConn
	t      testing.TB
	reader *bufio.Reader
}

func (n *node) dial() *rawConn {
	n.t.Helper()
	return n.dialAddress(n.address)
}

func (n *node) dialAddress(address string) *rawConn {
	n.t.Helper()
	conn, err := net.Dial("tcp", address)
	testutil.Must(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	testutil.Must(n.t, conn.SetDeadline(time.Now().Add(testutil.Timeout)))
	return &rawConn{conn.(*net.TCPConn), n.t, bufio.NewReader(conn)}
}

func (w *rawConn) send(text string) *rawConn {
	w.t.Helper()
	_, err := io.WriteString(w, text)
	testutil.Must(w.t, err)
	return w
}

// request sends a head. line is a method and a target, and each header is a whole line.
func (w *rawConn) request(line string, headers ...string) *rawConn {
	w.t.Helper()
	if !slices.ContainsFunc(headers, func(h string) bool { return strings.HasPrefix(h, "Host:") }) {
		headers = append([]string{"Host: gateway.test"}, headers...)
	}
	return w.send(line + " HTTP/1.1\r\n" + strings.Join(headers, "\r\n") + "\r\n\r\n")
}

func (w *rawConn) head() *http.Response {
	w.t.Helper()
	response, err := http.ReadResponse(w.reader, nil)
	testutil.Must(w.t, err)
	return response
}

func (w *rawConn) reply() reply {
	w.t.Helper()
	return readReply(w.t, w.head())
}

// do sends one request with no body on a connection of its own.
func (n *node) do(line string, headers ...string) reply {
	n.t.Helper()
	w := n.dial()
	defer func() { _ = w.Close() }()
	return w.request(line, headers...).reply()
}

func (n *node) get(target string, headers ...string) reply {
	n.t.Helper()
	return n.do("GET "+target, headers...)
}

func (n *node) post(target string, body io.Reader) reply {
	n.t.Helper()
	response, err := n.client.Post("http://"+n.address+target, "application/octet-stream", body)
	testutil.Must(n.t, err)
	return readReply(n.t, response)
}

// expect asks for target once for each status.
func (n *node) expect(target string, header string, statuses ...int) {
	n.t.Helper()
	var got []int
	for range statuses {
		got = append(got, n.get(target, slices.DeleteFunc([]string{header}, func(h string) bool { return h == "" })...).StatusCode)
	}
	if !slices.Equal(got, statuses) {
		n.t.Errorf("GET %s with %q gave %v, want %v", target, header, got, statuses)
	}
}

// reply is a response with its whole body.
type reply struct {
	*http.Response
	t    testing.TB
	body string
}

func readReply(t testing.TB, response *http.Response) reply {
	t.Helper()
	body, err := io.ReadAll(response.Body)
	testutil.Must(t, errors.Join(err, response.Body.Close()))
	return reply{response, t, string(body)}
}

func (r reply) is(status int) reply {
	r.t.Helper()
	if r.StatusCode != status {
		r.t.Fatalf("got %d %s, want %d", r.StatusCode, r.body, status)
	}
	return r
}

// has checks a header. An empty value means that it is absent.
func (r reply) has(name, value string) reply {
	r.t.Helper()
	hasHeader(r.t, r.Header, name, value)
	return r
}

func hasHeader(t testing.TB, header http.Header, name, value string) {
	t.Helper()
	if got := header.Values(name); strings.Join(got, " | ") != value || (value == "" && got != nil) {
		t.Errorf("%s is %q, want %q", name, got, value)
	}
}

// echoed is a request as a backend saw it.
type echoed struct {
	Method, Target, Host, Body string
	Header, Trailer            http.Header
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	w.Header().Set("Server", "echo")
	_ = json.NewEncoder(w).Encode(echoed{r.Method, r.RequestURI, r.Host, string(body), r.Header, r.Trailer})
}

func (r reply) seen() (e echoed) {
	r.t.Helper()
	testutil.Must(r.t, json.Unmarshal([]byte(r.is(http.StatusOK).body), &e))
	return e
}

// backend is a server that counts its requests.
type backend struct {
	*httptest.Server
	requests atomic.Int64
}

func newBackend(t testing.TB, handler http.HandlerFunc) *backend {
	b := &backend{}
	b.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		b.requests.Add(1)
		handler(w, r)
	}))
	b.Config.Protocols = new(http.Protocols)
	b.Config.Protocols.SetHTTP1(true)
	b.Config.Protocols.SetUnencryptedHTTP2(true)
	b.Start()
	t.Cleanup(func() {
		b.CloseClientConnections()
		b.Close()
	})
	return b
}

// newHoldingBackend echoes, but keeps requests under /hold until release is called or their client leaves.
func newHoldingBackend(t testing.TB) (b *backend, release func()) {
	released := make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	b = newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/hold") {
			_, _ = io.Copy(io.Discard, r.Body)
			select {
			case <-released:
			case <-r.Context().Done():
			}
		}
		echo(w, r)
	})
	t.Cleanup(release)
	return b, release
}

func (b *backend) await(t testing.TB, requests int64) {
	t.Helper()
	testutil.Eventually(t, fmt.Sprintf("the backend to see %d requests", requests), func() bool { return b.requests.Load() >= requests })
}

func basic(login, password string) string {
	return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(login+":"+password))
}

func bearer(token string) string { return "Authorization: Bearer " + token }

// passwordHash returns a user's field for password, with a hash that is quick to check.
func passwordHash(t testing.TB, password string) string {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	testutil.Must(t, err)
	return fmt.Sprintf("password_hash = %q", hash)
}
