package proxy

import (
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

const reportsCost = `cost_header = "X-Tokens"`

func TestHeadersShowWhatIsLeftAfterAReportedCost(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		n := start(t, quotaHeadersOn+openRoute(newBackend(t, scriptedResponse).URL, reportsCost)+slowQuota("tokens", 1000))
		response, err := client.Get("http://" + n.address + "/?cost=900")
		testutil.Must(t, err)
		readReply(t, response).has("X-Ratelimit-Remaining", "100").has("X-Ratelimit-Reset", "77760").has("RateLimit", `"tokens";r=100;t=77760`)
	})
}

func TestALimiterOfTheFirstReleaseIsToldTheDifference(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+openRoute(newBackend(t, scriptedResponse).URL, reportsCost, "cost = 50")+slowQuota("tokens", 1000),
		func(c *Config) { c.Limiter = struct{ Limiter }{c.Limiter} })
	n.get("/?cost=10").has("X-Ratelimit-Remaining", "990")
	n.get("/?cost=900").has("X-Ratelimit-Remaining", "90")
	n.get("/").has("X-Ratelimit-Remaining", "40")
}

// leave starts a request for path, and gives it up once ready has returned.
func (n *node) leave(client *http.Client, path string, ready func(responses <-chan *http.Response)) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+n.address+path, nil)
	testutil.Must(n.t, err)
	responses := make(chan *http.Response, 1)
	go func() {
		if response, err := client.Do(request); err == nil {
			responses <- response
			<-ctx.Done()
			_ = response.Body.Close()
		}
	}()
	ready(responses)
}

func TestAClientThatLeavesStillPaysTheReportedCost(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		for _, path := range []string{"/trailer", "/unannounced", "/more", "/header"} {
			left := make(chan struct{})
			b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
				if path == "/trailer" {
					w.Header().Set("Trailer", "X-Tokens")
				}
				if path != "/header" {
					_, _ = io.WriteString(w, "the answer")
					w.(http.Flusher).Flush()
				}
				select {
				case <-left:
				case <-r.Context().Done():
					return
				}
				if path == "/more" {
					_, _ = w.Write(make([]byte, 1<<20))
				}
				name := "X-Tokens"
				if path == "/unannounced" || path == "/more" {
					name = http.TrailerPrefix + name
				}
				w.Header().Set(name, "900")
			})
			n := start(t, quotaHeadersOn+openRoute(b.URL, reportsCost)+guarded("probe", "required = false")+oneSlot+
				slowQuota("tokens", 1000), func(c *Config) { c.costWaitTimeout = testutil.Timeout })
			n.leave(client, path, func(responses <-chan *http.Response) {
				b.await(t, 1)
				if path != "/header" {
					<-responses
				}
			})
			// The slot comes free when authd sees that the client has left.
			testutil.Eventually(t, "the slot to be free", func() bool { return n.get("/probe").StatusCode == http.StatusOK })
			close(left)
			n.recordOf(path)
			n.get("/probe").has("X-Ratelimit-Remaining", "98")
		}
	})
}

func TestTheWaitForACostIsBounded(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	n := start(t, openRoute(b.URL, reportsCost)+slowQuota("tokens", 1000), func(c *Config) { c.costWaitTimeout = time.Millisecond })
	n.leave(n.client, "/endless", func(responses <-chan *http.Response) { <-responses })
	testutil.Equal(t, "the ending", n.recordOf("/endless").Ending, traffic.ClientGone)
}

func TestResponseRulesDoNotHideAReportedCost(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/header" {
				w.Header().Set("X-Tokens", "900")
				return
			}
			if r.URL.Path == "/trailer" {
				w.Header().Set("Trailer", "X-Tokens")
			}
			w.(http.Flusher).Flush()
			_, _ = w.Write(make([]byte, 1<<17))
			w.Header().Set(http.TrailerPrefix+"X-Tokens", "900")
		})
		for action, status := range map[string]int{
			`"respond"`: 200, `"deny"`: 403, "\"remove_header\"\nnames = [\"X-Tokens\"]": 200,
		} {
			for _, path := range []string{"/header", "/trailer", "/unannounced"} {
				n := start(t, quotaHeadersOn+openRoute(b.URL, reportsCost, responseRule(action))+guarded("probe", "required = false")+
					slowQuota("tokens", 1000), func(c *Config) { c.costWaitTimeout = testutil.Timeout })
				response, err := client.Get("http://" + n.address + path)
				testutil.Must(t, err)
				readReply(t, response).is(status).has("X-Tokens", "")
				n.recordOf(path)
				n.get("/probe").has("X-Ratelimit-Remaining", "99")
			}
		}
	})
}

func responseRule(action string) string {
	return "rule \"r\" {\nphase = \"response\"\naction = " + action + "\n}"
}

func TestAResponseRuleMaySetTheCost(t *testing.T) {
	t.Parallel()
	rule := responseRule("\"set_header\"\nheaders = { X-Tokens = \"5\" }")
	n := start(t, quotaHeadersOn+openRoute(newBackend(t, scriptedResponse).URL, reportsCost, rule)+slowQuota("tokens", 1000))
	n.get("/?cost=900").has("X-Ratelimit-Remaining", "995")
}

func TestTheWaitForTheCostOfAReplacedResponseIsBounded(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	n := start(t, openRoute(b.URL, reportsCost, responseRule(`"deny"`))+slowQuota("tokens", 1000), func(c *Config) { c.costWaitTimeout = time.Millisecond })
	n.get("/endless").is(403)
}
