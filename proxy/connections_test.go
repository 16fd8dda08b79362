package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

// shortTempDir is short enough for the path of a Unix socket.
func shortTempDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "authd")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// from sends a PROXY header for a client.
func (w *rawConn) from(version byte, client string) *rawConn {
	source := &net.TCPAddr{IP: net.ParseIP(client), Port: 4000}
	destination := &net.TCPAddr{IP: net.ParseIP(client), Port: 443}
	_, err := proxyproto.HeaderProxyFromAddrs(version, source, destination).WriteTo(w)
	testutil.Must(w.t, err)
	return w
}

// served reports whether a request on the connection gets an answer.
func (w *rawConn) served() bool {
	_, _ = io.WriteString(w, "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
	response, err := http.ReadResponse(w.reader, nil)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatal(err)
	}
	return err == nil && readReply(w.t, response).StatusCode == http.StatusOK
}

const viaProxy = trustLoopback + "\nproxy_protocol = true"

func TestProxyProtocol(t *testing.T) {
	t.Parallel()
	n := start(t, listener(viaProxy)+addressRoute)
	seen := func(w *rawConn) string {
		return w.request("GET /", "X-Forwarded-For: 203.0.113.9").reply().seen().Header.Get("X-Address")
	}
	for _, client := range []string{"192.0.2.1", "2001:db8::1"} {
		testutil.Equal(t, "the address by version 1", seen(n.dial().from(1, client)), client)
		testutil.Equal(t, "the address by version 2", seen(n.dial().from(2, client)), client)
	}
	testutil.Equal(t, "the address behind a header that names nobody", seen(n.dial().send("PROXY UNKNOWN\r\n")), "203.0.113.9")
	testutil.Equal(t, "whether a proxy with no header is served", n.dial().served(), false)
	testutil.Equal(t, "whether a bad header is served", n.dial().send("PROXY TCP4 nonsense\r\n").served(), false)

	n = start(t, listener(`trusted_proxies = ["192.0.2.0/24"]`, "proxy_protocol = true")+addressRoute)
	testutil.Equal(t, "the address of an untrusted peer", seen(n.dial()), "127.0.0.1")
	// One write: bytes that arrive after the refusal would reset the connection, and the answer with it.
	n.dial().send("PROXY TCP4 192.0.2.1 192.0.2.1 4000 443\r\nGET / HTTP/1.1\r\nHost: a.test\r\n\r\n").reply().is(400)

	n = start(t, listener(viaProxy, tlsBlock(keyPair(testcert.NewAuthority(t, "own").File())))+addressRoute)
	testutil.Equal(t, "the status under TLS", n.dial().from(2, "192.0.2.5").secure(&tls.Config{InsecureSkipVerify: true}).status(), 200)
	testutil.Equal(t, "the address under TLS", n.recordOf("/").Address.String(), "192.0.2.5")
}

func TestMaxConnectionsComesBeforeTLS(t *testing.T) {
	t.Parallel()
	n := start(t, listener("max_connections = 2", tlsBlock(keyPair(testcert.NewAuthority(t, "own").File())))+openRoute("ECHO"))
	anyone := &tls.Config{InsecureSkipVerify: true}
	first := n.dial().secure(anyone)
	second := n.dial().secure(anyone)
	testutil.Equal(t, "the statuses", first.status()+second.status(), 400)
	_, err := n.dial().reader.ReadByte()
	testutil.Equal(t, "a read from one too many", err, io.EOF)
	testutil.Equal(t, "whether the log names the limit", strings.Contains(n.logged(), "limit=max_connections"), true)
	testutil.Must(t, first.Close())
	testutil.Eventually(t, "a place to come free", func() bool { return n.dial().secure(anyone).status() == 200 })
}

func TestConnectionsForEachAddress(t *testing.T) {
	t.Parallel()
	n := start(t, listener("max_connections_per_address = 1")+openRoute("ECHO"))
	first := n.dial()
	testutil.Equal(t, "who is served", fmt.Sprint(first.served(), n.dial().served()), "true false")
	testutil.Must(t, first.Close())
	testutil.Eventually(t, "a place to come free", func() bool { return n.dial().served() })

	for _, limit := range []string{"max_connections_per_address = 1", "max_connection_rate_per_address = 0.001"} {
		n = start(t, listener(viaProxy, limit)+openRoute("ECHO"))
		var served []bool
		for _, client := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.1", "2001:db8::1", "2001:db8::2", "2001:db8:1::1"} {
			served = append(served, n.dial().from(2, client).served())
		}
		testutil.Equal(t, "who is served under "+limit, fmt.Sprint(served), "[true true false true false true]")
	}
}

func TestConnectionRate(t *testing.T) {
	t.Parallel()
	n := start(t, listener("max_connection_rate = 0.001")+openRoute("ECHO"))
	first := n.dial()
	testutil.Equal(t, "who is served", fmt.Sprint(first.served(), n.dial().served(), first.served()), "true false true")
}

func TestUnixSocketListener(t *testing.T) {
	t.Parallel()
	path := filepath.Join(shortTempDir(t), "authd.sock")
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	testutil.Must(t, err)
	n, wanted := start(t, addressRoute), []settings.Listener{{Name: "main", Address: "unix://" + path, SocketMode: "0600"}}
	if n.proxy.Listen(wanted) == nil {
		t.Fatal("a socket in use was taken over")
	}
	stale.SetUnlinkOnClose(false)
	testutil.Must(t, stale.Close())
	testutil.Must(t, n.proxy.Listen(wanted))
	info, err := os.Stat(path)
	testutil.Must(t, err)
	testutil.Equal(t, "the permissions", info.Mode().Perm(), 0o600)

	n.client.Transport = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) }}
	for range 2 {
		seen := n.post("/", strings.NewReader("hello")).seen()
		testutil.Equal(t, "what the backend saw", seen.Header.Get("X-Address")+" "+seen.Body, "127.0.0.1 hello")
	}
	testutil.Must(t, n.proxy.Listen(nil))
	_, err = os.Stat(path)
	testutil.Equal(t, "whether the socket is gone", errors.Is(err, fs.ErrNotExist), true)

	testutil.Must(t, os.WriteFile(path, []byte("precious"), 0o600))
	if n.proxy.Listen(wanted) == nil {
		t.Error("a file was replaced by a socket")
	}
}

func TestAFullListenerLeavesConnectionsWaiting(t *testing.T) {
	t.Parallel()
	const waits = `on_full = "wait"`
	n := start(t, listener(waits, "max_connections = 1")+openRoute("ECHO"))
	first := n.dial()
	testutil.Equal(t, "whether the first is served", first.served(), true)
	second := n.dial().request("GET /second")
	third := n.dial().request("GET /third")
	testutil.Eventually(t, "a warning", func() bool { return strings.Contains(n.logged(), "new connections wait") })
	testutil.Equal(t, "whether the first is still served", first.served(), true)
	testutil.Equal(t, "the requests so far", n.echo.requests.Load(), 2)

	testutil.Must(t, first.Close())
	second.reply().is(200)
	testutil.Equal(t, "the requests once one has left", n.echo.requests.Load(), 3)
	testutil.Must(t, n.proxy.Listen(n.write(listener(waits, "max_connections = 2")).Settings.Listeners))
	third.reply().is(200)
	// This would never return if the port went on waiting for room.
	n.proxy.StopListening()
}
