package proxy

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
)

// silentStreams opens a tunnel or an event stream, and sends nothing more. Under /upload it only reads,
// and under /poll it sends nothing at all.
func silentStreams(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.Header.Get("Upgrade") != "":
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		_, _ = io.Copy(conn, buffered)
		_ = conn.Close()
	case strings.HasPrefix(r.URL.Path, "/upload"):
		_, _ = io.Copy(io.Discard, r.Body)
	case strings.HasPrefix(r.URL.Path, "/poll"):
		<-r.Context().Done()
	default:
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}
}

const upgrade = "Connection: Upgrade\r\nUpgrade: websocket"

func (w *rawConn) wantOpen() {
	w.t.Helper()
	expectLine(w.t.(*testing.T), w.send("still here\n").reader, "still here")
}

func TestRevocationEndsOpenStreams(t *testing.T) {
	t.Parallel()
	server := newBackend(t, silentStreams)
	const stays = `user "stays" { password = "p" }`
	n := start(t, stays+`
user "deleted" { tokens = ["d"] }
user "rotated" { tokens = ["old"] }
user "renamed" { password = "old" }
user "keyed" {}
auth "api_key" "partners" {
  sources = ["header:Partner"]
  credential "gone" { key = "gone" }
}
route "all" {
  url = "`+server.URL+`"
  auth { methods = ["basic", "bearer", "partners"] }
}`)
	n.apply(policy.Put(&policy.Key{LeaseID: "k", User: "keyed", Hash: policy.HashToken("issued"), Lease: policy.Lease{ExpiresAt: schema.Time{Time: time.Now().Add(time.Hour)}}}))
	kept := n.dial().request("GET /kept", basic("stays", "p"), upgrade)
	kept.head()
	credentials := map[string]string{"deleted": bearer("d"), "rotated": bearer("old"), "password": basic("renamed", "old"), "key": bearer("issued"), "partner": "Partner: gone"}
	var events []*http.Response
	var tunnels, unanswered []*rawConn
	for name, header := range credentials {
		events = append(events, n.dial().request("GET /events/"+name, header).head())
		tunnel := n.dial().request("GET /tunnel/"+name, header, upgrade)
		testutil.Equal(t, "the upgrade's status", tunnel.head().StatusCode, 101)
		tunnels = append(tunnels, tunnel)
		unanswered = append(unanswered,
			n.dial().request("POST /upload/"+name, header, "Transfer-Encoding: chunked").send("1\r\nx\r\n"),
			n.dial().request("GET /poll/"+name, header))
	}
	server.await(t, int64(1+4*len(credentials)))

	n.apply(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "deleted"}), policy.Delete(policy.Ref{Kind: policy.KindKey, Name: "k"}))
	n.write(`
user "stays" {
  password = "p"
  roles    = ["gold"]
}
user "rotated" { tokens = ["new"] }
user "renamed" { password = "new" }
auth "api_key" "partners" {
  sources = ["header:Partner"]
  credential "other" { key = "other" }
}`)
	for name := range credentials {
		for _, kind := range []string{"/events/", "/tunnel/", "/upload/", "/poll/"} {
			testutil.Equal(t, "the ending of "+kind+name, n.recordOf(kind+name).Ending, traffic.Revoked)
		}
	}
	for i := range events {
		if _, err := io.ReadAll(events[i].Body); err == nil {
			t.Error("an event stream seems to have ended cleanly")
		}
		if _, err := tunnels[i].reader.ReadByte(); err == nil {
			t.Error("a tunnel is still open")
		}
	}
	for _, conn := range unanswered {
		conn.reply().is(401)
	}
	kept.wantOpen()
	testutil.Must(t, kept.Close())
	if log := n.logged(); strings.Contains(log, "ejected") {
		t.Errorf("a revocation counted against the server:\n%s", log)
	}
}

func TestCloseOnExpiry(t *testing.T) {
	t.Parallel()
	route := func(name, setting string) string {
		return strings.Replace(guarded(name, `methods = ["a"]`, setting), "ECHO", newBackend(t, silentStreams).URL, 1)
	}
	n := start(t, jwtProvider("a", withSecret)+route("closes", "close_on_expiry = true")+route("stays", ""))
	// On a busy machine a token may expire before it is used.
	var stays *rawConn
	testutil.Eventually(t, "two tunnels are open", func() bool {
		token := secretSigner(t).bearer(at("exp", time.Second))
		stays = n.dial().request("GET /stays", token, upgrade)
		return stays.head().StatusCode == http.StatusSwitchingProtocols && n.dial().request("GET /closes/"+token[len(token)-8:], token, upgrade).head().StatusCode == http.StatusSwitchingProtocols
	})
	testutil.Eventually(t, "the tunnel is closed", func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		return len(n.records) > 0 && n.records[len(n.records)-1].Ending == traffic.Revoked && strings.HasPrefix(n.records[len(n.records)-1].Path, "/closes")
	})
	stays.wantOpen()
}

func bytesQuota(count string, lines ...string) string {
	return "\nquota \"rate-limit\" \"q\" {\nrate = 10000\ninterval = \"365d\"\ncut_off = true\ncount = \"" + count + "\"\n" + strings.Join(lines, "\n") + "\n}\n"
}

func TestCutOffEndsATransferAtItsQuota(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("x", 900_000)
	download := func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, large[:map[string]int{"/small": 3000, "/large": len(large)}[r.URL.Path]])
	}
	for _, consistency := range []string{"cluster", "strict", "node"} {
		n := start(t, openRoute(newBackend(t, download).URL)+bytesQuota("bytes_out", `consistency = "`+consistency+`"`))
		n.get("/small").is(200)
		body, err := io.ReadAll(n.dial().request("GET /large").head().Body)
		if len(body) != 7000 || err == nil {
			t.Errorf("%s: got %d bytes and %v, want 7000 and an error", consistency, len(body), err)
		}
		testutil.Equal(t, "the ending", n.recordOf("/large").Ending, traffic.CutOff)
		n.get("/small").is(429)
	}

	n := start(t, openRoute(newBackend(t, download).URL)+bytesQuota("bytes_out", "shadow = true"))
	testutil.Equal(t, "the bytes under a shadow quota", len(n.get("/large").body), len(large))

	n = start(t, openRoute("ECHO")+bytesQuota("bytes_in"))
	n.dial().request("POST /upload", "Content-Length: 20000").send(large[:20000]).reply().is(429)
	testutil.Equal(t, "the bytes uploaded", n.recordOf("/upload").BytesIn, 10000)
}

func TestCutOffEndsTunnelsAndTCP(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute(newBackend(t, silentStreams).URL)+bytesQuota("bytes_out"))
	tunnel := n.dial().request("GET /tunnel", upgrade)
	tunnel.head()
	tunnel.send(strings.Repeat("x", 20_000))
	if r := n.recordOf("/tunnel"); r.Ending != traffic.CutOff || r.BytesOut != 10000 {
		t.Errorf("the tunnel ended with %s after %d bytes", r.Ending, r.BytesOut)
	}

	n = start(t, listener(tcpMode)+tcpBackend(t, func(conn *net.TCPConn) { _, _ = io.CopyN(conn, zeros{}, 900_000) })+bytesQuota("bytes_out"))
	received, _ := io.Copy(io.Discard, bufio.NewReader(n.dial())) // the close may come as a reset
	testutil.Equal(t, "the bytes over TCP", received, 10000)
	testutil.Equal(t, "the ending", n.recordOf("/main").Ending, traffic.CutOff)
}
