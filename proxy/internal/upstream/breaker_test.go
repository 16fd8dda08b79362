package upstream

import (
	"context"
	"net/http"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/proxy/internal/monotime"
)

func withBreaker() policy.Backend {
	return policy.Backend{WhenAllEjected: policy.RefuseWhenEjected, Balance: policy.FirstAvailable, FailStatusCodes: []int{503}, FailTimeout: new(forever)}
}

// flaky is a server that answers with the status that the test sets. It holds a request for /hang.
type flaky struct {
	*origin
	status atomic.Int64
}

func (n *node) flaky(name string) *flaky {
	f := &flaky{}
	f.status.Store(http.StatusServiceUnavailable)
	f.origin = n.serve(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hang" {
			hangs(w, r)
		}
		w.Header().Set("Retry-After", r.URL.Query().Get("wait"))
		says(name, int(f.status.Load()))(w, r)
	})
	return f
}

// endEjections makes the wait of every ejected server run out.
func endEjections(pool *Pool) {
	pool.mu.Lock()
	defer pool.mu.Unlock()
	for _, sv := range pool.servers {
		sv.ejectedUntil = min(sv.ejectedUntil, monotime.Now())
	}
}

// wantRefusal checks that the breaker refuses a request, and returns the wait that it asks for.
func (n *node) wantRefusal(pool *Pool) time.Duration {
	n.Helper()
	x, _, failure := start(pool, Request{Path: "/"})
	defer x.Close()
	if failure == nil || failure.Reason != CircuitOpen || x.Trace.Attempts != 0 {
		n.Fatalf("got %+v after %d attempts, want a refusal", failure, x.Trace.Attempts)
	}
	return failure.RetryAfter()
}

// startHangingTrial returns once the server has the request. leave makes its client leave.
func (n *node) startHangingTrial(pool *Pool, server *flaky) (leave func()) {
	before := server.requests.Load()
	ctx, cancel := context.WithCancel(n.Context())
	done := goDo(pool, Request{Context: ctx, Path: "/hang"})
	testutil.Eventually(n, "the trial arrives", func() bool { return server.requests.Load() > before })
	return func() {
		cancel()
		testutil.Equal(n, "the trial", testutil.Receive(n, "the trial ends", done).reason, ClientGone)
	}
}

func TestBreakerLetsOneRequestThroughAtATime(t *testing.T) {
	bothModes(t, func(n *node) {
		a, b := n.flaky("a"), n.flaky("b")
		pool := n.backend(withBreaker(), a.URL, b.URL)
		testutil.Equal(n, "until both are ejected", gets(pool, 2), "ab")
		testutil.Equal(n, "the wait", n.wantRefusal(pool).Round(time.Hour), time.Hour)

		endEjections(pool)
		leave := n.startHangingTrial(pool, a)
		testutil.Equal(n, "the wait during a trial", n.wantRefusal(pool), time.Second)
		leave()
		testutil.Equal(n, "trials that fail", gets(pool, 3), "ab"+string(CircuitOpen))

		endEjections(pool)
		b.status.Store(http.StatusOK)
		testutil.Equal(n, "a trial that passes", gets(pool, 4), "abbb")
	})
}

func TestATrialThatHangsIsNotWaitedForAlways(t *testing.T) {
	bothModes(t, func(n *node) {
		a := n.flaky("a")
		pool := n.backend(withBreaker(), a.URL)
		get(pool)
		endEjections(pool)
		leaveFirst := n.startHangingTrial(pool, a)
		pool.mu.Lock()
		pool.breaker.trialUntil = monotime.Now()
		pool.mu.Unlock()
		leaveSecond := n.startHangingTrial(pool, a)
		leaveFirst()
		n.wantRefusal(pool)
		leaveSecond()
	})
}

func TestAServersRetryAfterSetsTheWait(t *testing.T) {
	bothModes(t, func(n *node) {
		b := withBreaker()
		b.FailTimeout = new(ms(4 * 60_000))
		pool := n.backend(b, n.flaky("a").URL)
		for asked, want := range map[string]time.Duration{"120": 2 * time.Minute, "86400": maxRetryAfter, "soon": 4 * time.Minute} {
			endEjections(pool)
			began := time.Now()
			testutil.Equal(n, "the server's own header", do(pool, Request{Path: "/", Query: "wait=" + asked}).header.Get("Retry-After"), asked)
			if got := n.wantRefusal(pool); got > want || got < want-time.Since(began) {
				n.Errorf("after Retry-After: %s, the wait is %v, want %v", asked, got, want)
			}
		}
	})
}

func TestParseRetryAfter(t *testing.T) {
	now := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"7": 7 * time.Second, "0": time.Second, "99999999999999999999999": (1<<32 - 1) * time.Second,
		"Wed, 02 Jan 2030 03:05:05 GMT": time.Minute, "Tue, 01 Jan 2030 00:00:00 GMT": time.Second,
		"": 0, "-1": 0, "1.5": 0, "99999999999999999999999x": 0,
	} {
		testutil.Equal(t, value, parseRetryAfter(value, now), want)
	}
}

func TestBreakerRetriesOnNoEjectedServer(t *testing.T) {
	bothModes(t, func(n *node) {
		a, b := n.flaky("a"), n.flaky("b")
		b.status.Store(http.StatusOK)
		backend := withBreaker()
		backend.RetryStatusCodes = []int{503}
		pool := n.backend(backend, a.URL, b.URL)
		testutil.Equal(n, "a is ejected", get(pool), "b")
		b.status.Store(http.StatusServiceUnavailable)
		testutil.Equal(n, "the client gets b's failure", get(pool), "b")
		testutil.Equal(n, "requests to a", a.requests.Load(), 1)
	})
}

func TestBreakerRefusesTheQueueAndFollowsThePolicy(t *testing.T) {
	bothModes(t, func(n *node) {
		a := n.flaky("a")
		b := withBreaker()
		b.MaxConnections = 1
		b.QueueTimeout = forever
		pool := n.backend(b, a.URL)
		held, _ := pool.acquire(&Exchange{Request: Request{Context: n.Context()}}, &pickHints{})
		queued := goDo(pool, Request{Path: "/"})
		testutil.Eventually(n, "a request waits", func() bool { return pool.Status().Queued == 1 })
		pool.report(held, errBadStatus)
		testutil.Equal(n, "the request that waited", testutil.Receive(n, "its end", queued).reason, CircuitOpen)
		pool.release(held.server)

		b.MaxConnections = 2
		n.wantRefusal(n.backend(b, a.URL))
		n.override(a.address(), func(o *policy.ServerOverride) { o.Mode = policy.Disabled })
		testutil.Equal(n, "with no server in service", get(pool), string(NoServer))
		n.override(a.address(), func(o *policy.ServerOverride) { o.Mode = "" })
		b.WhenAllEjected = policy.TryWhenEjected
		testutil.Equal(n, "without the breaker", gets(n.backend(b, a.URL), 2), "aa")
	})
}

func TestBreakerOfATCPBackend(t *testing.T) {
	t.Parallel()
	n := newNode(t, false)
	pool := n.backend(withBreaker(), "tcp://"+n.raw(func(wire) {}))
	dial := func() Reason {
		conn, _, failure := pool.Dial(n.Context(), nil, netip.AddrPort{}, netip.AddrPort{})
		if failure != nil {
			return failure.Reason
		}
		n.Cleanup(func() { _ = conn.Close() })
		return ""
	}
	// The second round shows that a trial ends when it connects, and not when it closes.
	for range 2 {
		pool.report(assignment{server: pool.servers[0]}, errBadStatus)
		testutil.Equal(n, "while ejected", dial(), CircuitOpen)
		endEjections(pool)
		testutil.Equal(n, "the trial and the next", dial()+dial(), "")
	}
}
