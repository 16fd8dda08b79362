package upstream

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

func TestClientThatLeavesEjectsNothing(t *testing.T) {
	bothModes(t, func(n *node) {
		arrived := make(chan bool)
		left := make(chan bool)
		slow := n.serve(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/slow" {
				close(arrived)
				hangs(w, r)
				close(left)
			}
			says("x", 200)(w, r)
		})
		spare := n.named("y")
		pool := n.backend(policy.Backend{Balance: policy.FirstAvailable, FailTimeout: new(forever)}, slow.URL, spare.URL)
		ctx, leave := context.WithCancel(n.Context())
		done := goDo(pool, Request{Context: ctx, Path: "/slow"})
		testutil.Receive(n, "arrived", arrived)
		leave()
		testutil.Equal(n, "reason", testutil.Receive(n, "done", done).reason, ClientGone)
		testutil.Receive(n, "left", left)
		testutil.Equal(n, "next", get(pool), "x")
		testutil.Equal(n, "the spare's requests", spare.requests.Load(), 0)
	})
}

func TestTimeouts(t *testing.T) {
	bothModes(t, func(n *node) {
		silent := n.raw(func(wire) { <-n.Context().Done() })
		for _, timeout := range []int{10, 80} { // either side of the time at which watching starts
			testutil.Equal(n, "no answer", get(n.backend(policy.Backend{ResponseTimeout: ms(timeout)}, "http://"+silent)), string(ResponseTimeout))
		}
		pool := n.backend(policy.Backend{ResponseTimeout: ms(50)}, "http://"+silent)
		testutil.Equal(n, "upload not taken", do(pool, Request{Method: "PUT", Body: noise(1 << 30), ContentLength: -1}).reason, ResponseTimeout)
		testutil.Equal(n, "no handshake", get(n.backend(policy.Backend{ConnectTimeout: ms(20)}, "https://"+silent)), string(ConnectTimeout))

		got := do(n.backend(policy.Backend{ReadTimeout: ms(80)}, "http://"+n.raw(func(w wire) {
			w.next()
			w.send(chunkedHead + "\r\n2\r\nhe\r\n")
			<-n.Context().Done()
		})), Request{})
		testutil.Equal(n, "silence in the body", fmt.Sprint(got.Status, " ", got.reason), "200 response_timeout")
	})
}

func TestFailuresHaveTheirStatusAndNameNoServer(t *testing.T) {
	n := newNode(t, true)
	_, _, failure := start(n.url("http://"+n.refusing()), Request{})
	testutil.Equal(t, "message", failure.Error(), "the backend cannot be reached")
	testutil.Equal(t, "the cause names it", strings.Contains(failure.Cause.Error(), "127.0.0.1"), true)
	for reason, status := range map[Reason]int{
		ConnectFailed: 502, ServerFailed: 502, NoServer: 503, QueueFull: 503, QueueTimeout: 503, ConnectTimeout: 504,
		ResponseTimeout: 504, ClientTimeout: 408, BadBody: 400, BodyTooLarge: 413, ClientGone: 499,
	} {
		testutil.Equal(t, string(reason), (&Failure{Reason: reason}).Status(), status)
	}
}

func TestUnsentPostGoesToTheNextServerWhole(t *testing.T) {
	bothModes(t, func(n *node) {
		for _, length := range []int64{100, 1 << 20} {
			second := n.serve(digests)
			pool := n.backend(policy.Backend{Balance: policy.FirstAvailable, RetryBufferSize: new(schema.Size(0))}, "http://"+n.refusing(), second.URL)
			got := do(pool, Request{Method: "POST", Body: noise(length), ContentLength: length})
			testutil.Equal(n, "body", got.outcome(), digest(noise(length)))
			testutil.Equal(n, "trace", fmt.Sprint(got.Attempts, got.Server, second.requests.Load()), "2"+second.address()+"1")
		}
	})
}

func TestWhatMayBeSentAgain(t *testing.T) {
	bothModes(t, func(n *node) {
		first := n.serve(says("a", 500))
		second := n.named("b")
		large := strings.Repeat("x", 2*maxSmallBody)
		for _, c := range []struct {
			name, method, body string
			buffer             schema.Size
			optIn, chunked     bool
			want               string
		}{
			{"GET", "GET", "", 0, false, false, "b"},
			{"PUT", "PUT", "12", 2, false, false, "b"},
			{"POST", "POST", "12", 2, false, false, "a"},
			{"POST that opts in", "POST", "12", 2, true, false, "b"},
			{"no buffer", "POST", "12", 0, true, false, "a"},
			{"no buffer, chunked", "POST", "12", 0, true, true, "a"},
			{"one byte over", "PUT", "123", 2, false, false, "a"},
			{"stream that fits", "PUT", large, 2 * maxSmallBody, false, false, "b"},
			{"chunks that fit", "PUT", large, 2 * maxSmallBody, false, true, "b"},
			{"chunks one byte over", "PUT", large, 2*maxSmallBody - 1, false, true, "a"},
		} {
			pool := n.backend(policy.Backend{
				Balance: policy.FirstAvailable, RetryStatusCodes: []int{500}, RetryBufferSize: &c.buffer, FailTimeout: new(ms(0)),
			}, first.URL, second.URL)
			request := withBody(c.method, c.body)
			before := second.requests.Load()
			request.RetryNonIdempotent = c.optIn
			if c.chunked {
				request.ContentLength = -1
			}
			got := do(pool, request)
			testutil.Equal(n, c.name, got.outcome(), c.want+c.body)
			testutil.Equal(n, c.name+": header", fmt.Sprint(got.header["X-Server"]), "["+c.want+"]")
			testutil.Equal(n, c.name+": the second saw it", second.requests.Load() > before, c.want == "b")
		}
	})
}

func TestPostThatTimedOutIsNotSentAgainUnlessTheRouteOptsIn(t *testing.T) {
	bothModes(t, func(n *node) {
		first := n.serve(hangs)
		second := n.named("b")
		pool := n.backend(policy.Backend{Balance: policy.FirstAvailable, ResponseTimeout: ms(100), FailTimeout: new(ms(0))}, first.URL, second.URL)
		got := do(pool, withBody("POST", "1"))
		// On a busy machine the time can run out before anything is sent, and then the second may have it.
		if got.Attempts == 1 || first.requests.Load() > 0 {
			testutil.Equal(n, "by default", fmt.Sprint(got.reason, got.Attempts, second.requests.Load()), "response_timeout1 0")
		}
		request := withBody("POST", "1")
		request.RetryNonIdempotent = true
		testutil.Equal(n, "the last server tried once it opts in", do(pool, request).Server, second.address())
	})
}

func TestRetryWhileTheClientIsStillSending(t *testing.T) {
	bothModes(t, func(n *node) {
		first := n.raw(func(w wire) {
			r, _ := http.ReadRequest(w.Reader)
			_, _ = io.ReadFull(r.Body, make([]byte, 3))
			w.send("HTTP/1.1 503 \r\nContent-Length: 0\r\n\r\n")
			_, _ = io.Copy(io.Discard, w)
		})
		second := n.named("b")
		pool := n.backend(policy.Backend{Balance: policy.FirstAvailable, RetryStatusCodes: []int{503}, RetryBufferSize: new(schema.Size(4))}, "http://"+first, second.URL)
		request, client := streamed("PUT", -1)
		done := goDo(pool, request)
		client.send("one")
		testutil.Eventually(n, "the second is tried", func() bool { return second.connections.Load() == 1 })
		client.send("two")
		client.send("three")
		_ = client.Close()
		testutil.Equal(n, "answer", testutil.Receive(n, "done", done).outcome(), "bonetwothree")
	})
}

func TestLastAnswerIsPassedOn(t *testing.T) {
	bothModes(t, func(n *node) {
		urls := []string{n.serve(says("a", 503)).URL, n.serve(says("b", 503)).URL, n.serve(says("c", 503)).URL}
		b := policy.Backend{Balance: policy.FirstAvailable, RetryStatusCodes: []int{503}, FailTimeout: new(ms(0))}
		testutil.Equal(n, "each once", get(n.backend(b, urls...)), "c")
		b.MaxAttempts = 2
		testutil.Equal(n, "max_attempts", get(n.backend(b, urls...)), "b")
	})
}

func TestOnlyServerRestarts(t *testing.T) {
	bothModes(t, func(n *node) {
		address := n.refusing()
		pool := n.backend(policy.Backend{FailTimeout: new(forever)}, "http://"+address)
		for range 2 {
			testutil.Equal(n, "while it is down", get(pool), string(ConnectFailed))
			testutil.Equal(n, "state", pool.Status().Servers[0].State, traffic.ServerEjected)
			server := n.serveOn(n.listen("tcp", address), says("a", 200))
			testutil.Equal(n, "at once afterwards", get(pool), "a")
			testutil.Equal(n, "state", pool.Status().Servers[0].State, traffic.ServerUp)
			server.Close()
		}
	})
}

func TestEjection(t *testing.T) {
	bothModes(t, func(n *node) {
		var status atomic.Int64
		first := n.serve(func(w http.ResponseWriter, r *http.Request) { says("a", int(status.Load()))(w, r) })
		b := policy.Backend{Balance: policy.FirstAvailable, FailStatusCodes: []int{500}, MaxFails: 2, FailTimeout: new(forever)}
		pool := n.backend(b, first.URL, n.named("b").URL)
		for _, s := range []int64{500, 200, 500, 404, 500, 500} {
			status.Store(s)
			testutil.Equal(n, "until two fail in a row", get(pool), "a")
		}
		testutil.Equal(n, "ejected", gets(pool, 2), "bb")

		pool.mu.Lock()
		pool.servers[0].ejectedUntil = monotime.Now()
		pool.mu.Unlock()
		trial, _ := pool.acquire(&Exchange{Request: Request{Context: n.Context()}}, &pickHints{})
		testutil.Equal(n, "one request tries it", trial.server.name, first.address())
		testutil.Equal(n, "the rest stay away", get(pool), "b")
		pool.report(trial, nil)
		testutil.Equal(n, "back", gets(pool, 2), "aa")
	})
}
