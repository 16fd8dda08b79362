package upstream

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func echoTarget(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.RequestURI) }

func TestTargetFollowsTheServersURL(t *testing.T) {
	bothModes(t, func(n *node) {
		server := n.serve(echoTarget)
		for _, c := range []struct{ base, path, query, want string }{
			{"", "", "", "/"},
			{"", "/repos/team%2Fapp", "", "/repos/team%2Fapp"},
			{"", "/a(b)*%7e/é|", "v=1;2&z=3&&bad=%zz&flag", "/a(b)*%7e/é|?v=1;2&z=3&&bad=%zz&flag"},
			{"/base", "", "", "/base"},
			{"/base/", "", "", "/base/"},
			{"/base", "/", "", "/base/"},
			{"/b%2Fc/", "/x", "", "/b%2Fc/x"},
			{"//two", "/x%2F", "", "//two/x%2F"},
			{"?org=7", "/", "", "/?org=7"},
			{"?org=7", "/", "v=1;2&z=3", "/?org=7&v=1;2&z=3"},
			{"?org=7", "/", "v=1;org=9", "/?org=7&v=1"},
			{"?org=7", "/", "org=1&%6Frg=2&org&o%72g=3;a=1&Org=4&orgs=5&org#=6", "/?org=7&Org=4&orgs=5"},
			{"?a+b=1", "/", "a%20b=2&a%2Bb=3", "/?a+b=1&a%2Bb=3"},
			{"?a%5B%5D=1", "/", "a[]=2", "/?a%5B%5D=1"},
			{"?org=7&f=a", "/", "f=b&org=9", "/?org=7&f=a&f=b"},
		} {
			pool := n.backend(policy.Backend{MergeQueryArgs: []string{"f"}}, server.URL+c.base)
			testutil.Equal(n, fmt.Sprint(c), do(pool, Request{Path: c.path, Query: c.query}).outcome(), c.want)
		}
	})
}

func FuzzEnforcedArgumentCannotBeOverridden(f *testing.F) {
	for _, seed := range []string{"a=1", "org=9", "v=1;org=9", "%6frg=1&;&org", "a=%zz;or%67"} {
		f.Add(seed)
	}
	enforcing := newTarget(policy.URL("http://server/?org=7").Location(), nil)
	f.Fuzz(func(t *testing.T, query string) {
		sent := string(enforcing.appendQuery(nil, query))[1:]
		for _, reading := range []string{sent, strings.ReplaceAll(sent, ";", "&"), strings.ReplaceAll(sent, ";", "%3B")} {
			values, _ := url.ParseQuery(reading)
			testutil.Equal(t, reading, fmt.Sprint(values["org"]), "[7]")
		}
		if query != "" && !strings.Contains(unescape(query), "org") {
			testutil.Equal(t, "an innocent query", sent, "org=7&"+query)
		}
	})
}

func TestHeadersArriveAsGiven(t *testing.T) {
	bothModes(t, func(n *node) {
		server := n.serve(func(w http.ResponseWriter, r *http.Request) { _, _ = fmt.Fprint(w, r.Host, " ", r.Header) })
		pool := n.url(server.URL)
		header := http.Header{"X-A": {"1", " 2 "}, "X-Empty": {""}, "User-Agent": {""}, "Content-Length": {"99"}, "Host": {"ignored"}}
		testutil.Equal(n, "GET", do(pool, Request{Header: header}).outcome(), server.address()+" map[X-A:[1 2] X-Empty:[]]")
		testutil.Equal(n, "POST", do(pool, Request{Method: "POST", Host: "app.test"}).outcome(), "app.test map[Content-Length:[0]]")
	})
}

func TestRequestThatCouldBeMisreadIsNotSent(t *testing.T) {
	bothModes(t, func(n *node) {
		server := n.named("a")
		pool := n.backend(policy.Backend{}, server.URL)
		for _, r := range []Request{
			{Path: "/a b"}, {Path: "/a\r\nX: y"}, {Path: "/a?org=9"}, {Query: "a=b c"}, {Method: "GET /x"}, {Host: "a\r\nb"},
			{Header: http.Header{"X": {"a\r\nY: b"}}}, {Header: http.Header{"X Y": {"a"}}},
		} {
			testutil.Equal(n, fmt.Sprint(r), do(pool, r).reason, BadRequest)
		}
		testutil.Equal(n, "requests", server.requests.Load(), 0)
		testutil.Equal(n, "state", pool.Status().Servers[0].State, traffic.ServerUp)
	})
}

func TestEachServerGetsItsOwnCredentials(t *testing.T) {
	bothModes(t, func(n *node) {
		echo := func(w http.ResponseWriter, r *http.Request) {
			user, password, _ := r.BasicAuth()
			_, _ = fmt.Fprint(w, user, ":", password, len(r.Header["Authorization"]))
		}
		pool := n.backend(policy.Backend{}, "http://a:x@"+n.serve(echo).address(), "http://b:y%40@"+n.serve(echo).address())
		request := Request{Header: http.Header{"Authorization": {"Bearer the-clients"}}}
		testutil.Equal(n, "first", do(pool, request).outcome(), "a:x1")
		testutil.Equal(n, "second", do(pool, request).outcome(), "b:y@1")
	})
}

func TestPoolsShareConnectionsAcrossRoutesAndChanges(t *testing.T) {
	bothModes(t, func(n *node) {
		server := n.serve(echoTarget)
		for i := range 20 {
			base := fmt.Sprintf("/r%d", i)
			testutil.Equal(n, "route", do(n.url(server.URL+base), Request{}).outcome(), base)
			testutil.Equal(n, "backend", do(n.backend(policy.Backend{}, server.URL+base), Request{}).outcome(), base)
		}
		// net/http may dial while a connection is on its way back to the pool.
		if count := server.connections.Load(); count > 10 || (count != 1 && n.pools.options.FastLane) {
			n.Errorf("%d connections", count)
		}
	})
}

func TestUnusedEndpointsAreForgotten(t *testing.T) {
	n := newNode(t, true)
	for i := range 100 {
		n.url(fmt.Sprintf("https://127.0.0.1:%d", i+1))
	}
	testutil.Eventually(n, "none is left", func() bool {
		runtime.GC()
		n.pools.endpoints.mu.Lock()
		defer n.pools.endpoints.mu.Unlock()
		return len(n.pools.endpoints.values) == 0
	})
}

func TestIdleConnectionsAreClosed(t *testing.T) {
	bothModes(t, func(n *node) {
		for name, b := range map[string]policy.Backend{"timeout": {IdleTimeout: ms(20)}, "none kept": {MaxIdleConnections: new(uint16(0))}} {
			server := n.named("a")
			testutil.Equal(n, name, get(n.backend(b, server.URL)), "a")
			testutil.Eventually(n, name, func() bool { return server.closed.Load() == 1 })
		}
	})
}

func TestUnixSocket(t *testing.T) {
	bothModes(t, func(n *node) {
		dir, err := os.MkdirTemp("", "sock") // a test's own directory may be too long for a socket
		testutil.Must(n, err)
		n.Cleanup(func() { _ = os.RemoveAll(dir) })
		path := filepath.Join(dir, "app.sock")
		n.serveOn(n.listen("unix", path), func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Host+r.RequestURI) })
		testutil.Equal(n, "plain", gets(n.url("unix://"+path), 2), "localhost/localhost/")
		testutil.Equal(n, "with a base", get(n.url("unix://"+path+":/base?a=1")), "localhost/base/?a=1")
	})
}
