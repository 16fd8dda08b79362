package proxy

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/testcert"
)

const tcpMode = "mode = \"tcp\"\nbackend = \"db\""

// tcpBackend returns the block of a backend called db, whose one server runs serve.
func tcpBackend(t *testing.T, serve func(*net.TCPConn), lines ...string) string {
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	testutil.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	go func() {
		for conn, err := socket.Accept(); err == nil; conn, err = socket.Accept() {
			go func() { serve(conn.(*net.TCPConn)); _ = conn.Close() }()
		}
	}()
	return fmt.Sprintf("backend \"db\" {\nurls = [\"tcp://%s\"]\n%s\n}\n", socket.Addr(), strings.Join(lines, "\n"))
}

// greetThenEcho speaks first, and echoes only once the client has ended its half.
func greetThenEcho(conn *net.TCPConn) {
	_, _ = io.WriteString(conn, "hi\n")
	all, _ := io.ReadAll(conn)
	_, _ = conn.Write(all)
}

func (w *rawConn) greeted() bool {
	line, _ := w.reader.ReadString('\n')
	return line == "hi\n"
}

func (w *rawConn) rest() string {
	testutil.Must(w.t, w.CloseWrite())
	all, err := io.ReadAll(w.reader)
	testutil.Must(w.t, err)
	return string(all)
}

func TestTCPPassesBytesAndHalfCloses(t *testing.T) {
	t.Parallel()
	n := start(t, listener(tcpMode)+tcpBackend(t, greetThenEcho))
	sent := strings.Repeat("\x00\xffGET ", 100_000)
	testutil.Equal(t, "whether all came back", n.dial().send(sent).rest() == "hi\n"+sent, true)
	r := n.recordOf("/main")
	testutil.Equal(t, "the record", fmt.Sprintln(r.Listener, r.Address, r.Route.Backend, r.Server != "", r.Status, r.BytesIn, r.BytesOut, r.Ending),
		"main 127.0.0.1 db true 200 600000 600003 completed\n")

	heard := make(chan string, 1)
	n = start(t, listener(tcpMode)+tcpBackend(t, func(conn *net.TCPConn) {
		_ = conn.CloseWrite()
		all, _ := io.ReadAll(conn)
		heard <- string(all)
	}))
	w := n.dial()
	_, err := w.reader.ReadByte()
	testutil.Equal(t, "a read after the server's end", err, io.EOF)
	w.send("still here").rest()
	testutil.Equal(t, "what the server heard", <-heard, "still here")
}

func TestTCPFiltersAndNamesTheClient(t *testing.T) {
	t.Parallel()
	n := start(t, listener(tcpMode, viaProxy, `ip_filter { allow = ["192.0.2.0/24"] }`)+tcpBackend(t, greetThenEcho, `proxy_protocol = "v1"`)+
		"proxy_config {\nip_filter { deny = [\"192.0.2.9\"] }\n}")
	testutil.Equal(t, "whether a stranger is greeted", n.dial().from(2, "203.0.113.1").greeted(), false)
	testutil.Equal(t, "the ending", n.recordOf("/main").Ending, traffic.AddressDenied)
	testutil.Equal(t, "whether a banned client is greeted", n.dial().from(2, "192.0.2.9").greeted(), false)
	testutil.Equal(t, "the answer", n.dial().from(2, "192.0.2.1").send("data").rest(), "hi\nPROXY TCP4 192.0.2.1 192.0.2.1 4000 443\r\ndata")
}

func TestTCPConnectionsAreHeldToQuotas(t *testing.T) {
	t.Parallel()
	n := start(t, listener(tcpMode, `namespace = "acme"`)+tcpBackend(t, greetThenEcho)+`
namespace "acme" {}
quota "concurrency" "open" {
  path           = "acme/main"
  methods        = ["CONNECT"]
  max_concurrent = 1
}
quota "rate-limit" "new" {
  path     = "acme/"
  rate     = 2
  interval = "1d"
}`)
	first := n.dial()
	testutil.Equal(t, "who is greeted", fmt.Sprint(first.greeted(), n.dial().greeted()), "true false")
	testutil.Equal(t, "the deciding quota", n.recordOf("/main").DecidedBy.Quota.Name, "open")
	first.rest()
	n.logged()
	testutil.Equal(t, "the answer once the slot is free", n.dial().rest(), "hi\n")
	n.logged()
	testutil.Equal(t, "whether a third is greeted", n.dial().greeted(), false)
}

func TestTCPEndings(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]traffic.Ending{
		listener(tcpMode): traffic.NoRoute,
		listener(tcpMode, `namespace = "typo"`) + tcpBackend(t, greetThenEcho):      traffic.NoRoute,
		listener(tcpMode, `tunnel_timeout = "50ms"`) + tcpBackend(t, greetThenEcho): traffic.ClientTimeout,
	} {
		n := start(t, config)
		_, err := io.ReadAll(n.dial())
		testutil.Must(t, err)
		testutil.Equal(t, "the ending", n.recordOf("/main").Ending, want)
	}
}

func TestTCPUnderTLS(t *testing.T) {
	t.Parallel()
	n := start(t, listener(tcpMode, tlsBlock(keyPair(testcert.NewAuthority(t, "own").File())))+tcpBackend(t, greetThenEcho))
	w := n.dial().secure(&tls.Config{InsecureSkipVerify: true})
	_, err := io.WriteString(w, "secret")
	testutil.Must(t, err)
	testutil.Must(t, w.CloseWrite())
	all, err := io.ReadAll(w)
	testutil.Must(t, err)
	testutil.Equal(t, "the answer", string(all), "hi\nsecret")
}

func TestTCPIsRefusedWhileTheAuditSpoolIsFull(t *testing.T) {
	t.Parallel()
	var full atomic.Bool
	full.Store(true)
	n := start(t, listener(tcpMode)+tcpBackend(t, greetThenEcho), func(c *Config) { c.AuditFull = full.Load })
	testutil.Equal(t, "whether a client is greeted while the spool is full", n.dial().greeted(), false)
	r := n.recordOf("/main")
	testutil.Equal(t, "the record", fmt.Sprintln(r.Status, r.Ending, r.Address, r.Route.Backend, r.Attempts), "503 audit_full 127.0.0.1 db 0\n")
	full.Store(false)
	testutil.Equal(t, "whether a client is greeted once there is room", n.dial().greeted(), true)
}

func TestTarpittedRequestsLeaveRoomForTCP(t *testing.T) {
	t.Parallel()
	n := start(t, listener(tcpMode)+tcpBackend(t, greetThenEcho)+`listener "web" { address = "127.0.0.1:0" }`+"\n"+
		ruleBlock("slow", "", "tarpit", `delay = "5m"`), func(c *Config) { c.MaxConcurrentRequests = 1 })
	n.dialAddress(n.proxy.Addresses()["web"]).request("GET /")
	testutil.Eventually(t, "the request to be tarpitted", func() bool { return n.proxy.tarpitted.Load() == 1 })
	testutil.Equal(t, "whether the first connection is greeted", n.dial().greeted(), true)
	testutil.Equal(t, "whether one above the cap is greeted", n.dial().greeted(), false)
	testutil.Equal(t, "its ending", n.recordOf("/main").Ending, traffic.Overloaded)
}
