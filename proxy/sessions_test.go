package proxy

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

// awaitSessions waits until count sessions match q.
func (n *node) awaitSessions(q traffic.SessionQuery, count int) (found []traffic.Session) {
	n.t.Helper()
	q.MaxListed = 100
	testutil.Eventually(n.t, fmt.Sprint(count, " sessions"), func() bool {
		found = n.proxy.sessions.Query(q).Oldest
		return len(found) == count
	})
	return found
}

func (n *node) endSessions(q traffic.SessionQuery) int {
	q.End = true
	return n.proxy.sessions.Query(q).Count
}

// longSessions is silentStreams, and sends without end under /flood. Its /health fails while failing is set.
func longSessions(failing *atomic.Bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/health":
			if failing.Load() {
				w.WriteHeader(http.StatusInternalServerError)
			}
		case "/flood":
			chunk := make([]byte, 1<<20)
			for err := error(nil); err == nil; {
				_, err = w.Write(chunk)
			}
		default:
			silentStreams(w, r)
		}
	}
}

func TestEverySortOfSessionCanBeEnded(t *testing.T) {
	t.Parallel()
	for ending, status := range map[traffic.Ending]int{traffic.Terminated: 503, traffic.ServerMarkedDown: 502} {
		t.Run(string(ending), func(t *testing.T) {
			t.Parallel()
			var failing atomic.Bool
			server := newBackend(t, longSessions(&failing))
			n := start(t, listener(`body_timeout = "1h"`, `send_timeout = "1h"`)+`
listener "raw" {
  address = "127.0.0.1:0"
  mode    = "tcp"
  backend = "follower"
}
backend "api" {
  urls = ["`+server.URL+`"]
  health_check {
    path           = "/health"
    interval       = "10ms"
    timeout        = "1h"
    on_marked_down = "close"
  }
}
backend "follower" {
  urls = ["`+server.URL+`"]
  health_check {
    track          = "api"
    on_marked_down = "close"
  }
}
backend "keeps" {
  urls = ["`+server.URL+`"]
  health_check { track = "api" }
}
route "kept" {
  match { path_prefix = "/kept" }
  backend = "keeps"
  auth { required = false }
}
route "api" {
  backend = "api"
  auth { required = false }
}`)
			kept := n.dial().request("GET /kept", upgrade)
			kept.head()
			tunnel := n.dial().request("GET /tunnel", upgrade)
			tunnel.head()
			events := n.dial().request("GET /events").head()
			// Nothing reads this response, so authd comes to wait for the client.
			n.dial().request("GET /flood").head()
			h2c := &http.Transport{Protocols: new(http.Protocols)}
			h2c.Protocols.SetUnencryptedHTTP2(true)
			defer h2c.CloseIdleConnections()
			stream, err := (&http.Client{Transport: h2c, Timeout: testutil.Timeout}).Get("http://" + n.address + "/http2")
			testutil.Must(t, err)
			raw := n.dialAddress(n.proxy.Addresses()["raw"])
			rawEvents := raw.request("GET /events").head()
			unanswered := []*rawConn{n.dial().request("GET /poll"), n.dial().request("POST /upload", "Transfer-Encoding: chunked").send("1\r\nx\r\n")}
			n.awaitSessions(traffic.SessionQuery{Server: server.Listener.Addr().String()}, 8)

			if ending == traffic.Terminated {
				testutil.Equal(t, "sessions ended", n.endSessions(traffic.SessionQuery{Route: "api"})+n.endSessions(traffic.SessionQuery{Backend: "follower"}), 7)
			} else {
				failing.Store(true)
			}
			for _, path := range []string{"/tunnel", "/events", "/flood", "/http2", "/raw", "/poll", "/upload"} {
				testutil.Equal(t, "the ending of "+path, n.recordOf(path).Ending, ending)
			}
			for _, w := range unanswered {
				w.reply().is(status)
			}
			for _, response := range []*http.Response{events, stream, rawEvents} {
				_, err := io.ReadAll(response.Body)
				testutil.Equal(t, "whether the response broke off", err != nil, true)
			}
			kept.wantOpen()
			left := n.awaitSessions(traffic.SessionQuery{}, 1)[0]
			testutil.Equal(t, "what is left", fmt.Sprintln(left.Kind, left.Route, left.Backend, left.Address, left.Path), "tunnel kept keeps 127.0.0.1 /kept\n")
			testutil.Equal(t, "failures counted against the server", n.proxy.Backends()[0].Servers[0].Failures, 0)
		})
	}
}

func TestEndingASessionLeavesTheOthers(t *testing.T) {
	t.Parallel()
	server, release := newHoldingBackend(t)
	n := start(t, `
user "ann" { tokens = ["a"] }
user "bob" { tokens = ["b"] }
backend "api" {
  urls            = ["`+server.URL+`"]
  max_connections = 1
  queue_timeout   = "1h"
}
route "api" { backend = "api" }`)
	served := n.dial().request("GET /hold?key=s3cret", bearer("a"))
	server.await(t, 1)
	queued := n.dial().request("GET /"+strings.Repeat("x", 1000), bearer("b"))
	found := n.awaitSessions(traffic.SessionQuery{User: "bob"}, 1)[0]
	testutil.Equal(t, "the server of a queued request", found.Server, "")
	testutil.Equal(t, "its path", found.Path, "/"+strings.Repeat("x", 199)+"…")
	report := n.proxy.sessions.Query(traffic.SessionQuery{MaxListed: 1})
	testutil.Equal(t, "the count and the oldest", fmt.Sprint(report.Count, len(report.Oldest), report.Oldest[0].Path), "2 1/hold")

	testutil.Equal(t, "sessions ended", n.endSessions(traffic.SessionQuery{ID: found.ID}), 1)
	queued.reply().is(503)
	queued.request("GET /hold/again", bearer("b"))
	n.awaitSessions(traffic.SessionQuery{User: "bob"}, 1)
	testutil.Equal(t, "sessions ended by an old id", n.endSessions(traffic.SessionQuery{ID: found.ID}), 0)
	release()
	served.reply().is(200)
	queued.reply().is(200)
	n.awaitSessions(traffic.SessionQuery{}, 0)
}
