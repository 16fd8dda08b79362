package upstream

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestRiseAndFall(t *testing.T) {
	for checks, want := range map[string]string{
		"+--+---+-++-": "UUUUUUDDDDUU",
		"-++":          "DDU",
	} {
		var h health
		var got string
		for _, check := range checks {
			h.record(&policy.HealthCheck{Rise: 2, Fall: 3}, map[rune]error{'-': errors.New("failed")}[check])
			got += map[bool]string{false: "U", true: "D"}[h.down]
		}
		testutil.Equal(t, checks, got, want)
	}
}

func (n *node) awaitCheck(pool *Pool, state traffic.ServerState, result string) {
	n.Helper()
	testutil.Eventually(n, fmt.Sprint(state, ": ", result), func() bool {
		first := pool.Status().Servers[0]
		return first.State == state && (first.LastCheck == result || result == "")
	})
}

func TestHTTPCheck(t *testing.T) {
	bothModes(t, func(n *node) {
		var answer atomic.Value
		answer.Store(says("ready", 200))
		server := n.serve(func(w http.ResponseWriter, r *http.Request) {
			if user, _, _ := r.BasicAuth(); r.RequestURI == "/healthz?deep=1" && r.Host == "check.test" && user == "u" {
				answer.Load().(http.HandlerFunc)(w, r)
			} else {
				_, _ = io.WriteString(w, "a")
			}
		})
		check := &policy.HealthCheck{Path: "/healthz?deep=1", Host: "check.test", Interval: ms(10), Timeout: forever, ExpectBody: "ready"}
		b := policy.Backend{Balance: policy.FirstAvailable, HealthCheck: check}
		urls := []string{"http://u:p@" + server.address() + "/base", n.named("ready b").URL}
		pool := n.backend(b, urls...)
		n.awaitCheck(pool, traffic.ServerUp, "ok")

		answer.Store(says("ready", 500))
		n.awaitCheck(pool, traffic.ServerDown, "unexpected status 500")
		n.backend(b, urls[0])
		testutil.Equal(n, "still down after a change", get(pool), string(NoServer))
		n.backend(b, urls...)
		testutil.Equal(n, "the other", get(pool), "ready b")
		answer.Store(says("starting", 200))
		n.awaitCheck(pool, traffic.ServerDown, "the body lacks the expected text")
		answer.Store(says("ready", 200))
		n.awaitCheck(pool, traffic.ServerUp, "ok")
		testutil.Equal(n, "back", get(pool), "a")

		check.ExpectStatus = []int{418}
		n.backend(b, urls...)
		n.awaitCheck(pool, traffic.ServerDown, "unexpected status 200")
		answer.Store(http.HandlerFunc(hangs))
		check.Timeout = ms(10)
		n.backend(b, urls...)
		n.awaitCheck(pool, traffic.ServerDown, "timed out")
		n.backend(policy.Backend{}, urls...)
		testutil.Equal(n, "with no check", pool.Status().Servers[0].State, traffic.ServerUp)
	})
}

func TestTCPCheckOnAnotherPort(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	address := n.refusing()
	check := &policy.HealthCheck{Port: netip.MustParseAddrPort(address).Port(), Interval: ms(10), Timeout: forever}
	pool := n.backend(policy.Backend{HealthCheck: check}, n.named("a").URL)
	n.awaitCheck(pool, traffic.ServerDown, "")
	n.rawOn(n.listen("tcp", address), func(wire) {})
	n.awaitCheck(pool, traffic.ServerUp, "ok")
	testutil.Equal(t, "answer", get(pool), "a")

	n.apply(policy.Delete(policy.Ref{Kind: policy.KindBackend, Name: "api"}))
	stopped := make(chan bool)
	go func() {
		n.pools.workers.Wait()
		close(stopped)
	}()
	testutil.Receive(t, "stopped", stopped)
	testutil.Equal(t, "backends", len(n.pools.Status()), 0)
	testutil.Equal(t, "a request routed before the delete", get(pool), "a")
}
