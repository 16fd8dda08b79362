package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/authd-proxy/authd/internal/testutil"
)

// slotUsage is the usage of a concurrency quota's busiest key.
type slotUsage struct{ Limit, Queued int }

func (n *node) slotUsage(name string) (usage slotUsage) {
	var answer struct{ Data struct{ Keys []slotUsage } }
	if json.Unmarshal([]byte(n.api(http.MethodGet, "sys/quotas/concurrency/"+name+"/usage", "").body), &answer) == nil && len(answer.Data.Keys) > 0 {
		usage = answer.Data.Keys[0]
	}
	return usage
}

// putEverywhere writes a quota, and waits until every node enforces it.
func (l limits) putEverywhere(path, fields string) {
	l.Helper()
	l.put(path, fields)
	for _, n := range l.nodes {
		wantStatus(l, http.StatusOK, n.api(http.MethodGet, "sys/"+path, ""))
	}
}

func (n *node) hasMetric(line string) bool {
	return strings.Contains(n.api(http.MethodGet, "sys/metrics?format=prometheus", "").body, line)
}

func (l limits) awaitMetric(n *node, line string) {
	l.Helper()
	testutil.Eventually(l, "the metric "+line, func() bool { return n.hasMetric(line) })
}

// serveAt puts a backend of the test's own behind a path.
func (l limits) serveAt(path string, handler http.HandlerFunc) {
	server := httptest.NewServer(handler)
	l.Cleanup(server.Close)
	l.put("routes/"+path, fmt.Sprintf(`"match": {"path_prefix": "/%s"}, "url": %q, "auth": {"required": false}`, path, server.URL))
}

func (l limits) orderedQueue() {
	arrivals := make(chan string, 16)
	proceed := make(chan struct{})
	l.serveAt("ordered", func(_ http.ResponseWriter, r *http.Request) {
		arrivals <- r.URL.RawQuery
		<-proceed
	})
	release := sync.OnceFunc(func() { close(proceed) })
	defer release()
	l.putEverywhere("quotas/concurrency/ordered", `"path": "ordered", "max_concurrent": 1, "queue_timeout": "1m", "max_queue": 4,
		"fair_by": "entity", "priorities": ["r2"], "consistency": "strict"`)
	replies := make(chan string, 16)
	send := func(i int, user string) {
		go func() {
			name := fmt.Sprint(user, "-", i)
			replies <- fmt.Sprint(name, " ", l.at(i).get("/ordered?"+name, bearer(user)...).status)
		}()
	}
	send(0, "plain")
	<-arrivals
	for i := 1; i <= 4; i++ {
		send(i, "plain")
		testutil.Eventually(l, "the request queues", func() bool { return l.at(0).slotUsage("ordered").Queued == i })
	}
	l.awaitMetric(l.at(1), `authd_quota_queued_requests{name="ordered",type="concurrency"} 2`)
	wantContains(l, l.at(2).cli("quota", "usage", "ordered"), "Queued")
	wantContains(l, l.at(0).cli("quota", "explain", "-user", "u2", "GET", "/ordered"), `queues with priority 1`)
	for i, user := range []string{"u1", "u2"} {
		send(5+i, user)
		if got, want := <-replies, fmt.Sprintf("plain-%d 429", 4-i); got != want {
			l.Fatalf("the full queue answered %q, want %q", got, want)
		}
	}
	var order []string
	for range 4 {
		proceed <- struct{}{}
		order = append(order, <-arrivals)
	}
	if want := []string{"u2-6", "plain-1", "u1-5", "plain-2"}; !slices.Equal(order, want) {
		l.Errorf("the backend saw %v, want %v", order, want)
	}
}

func (l limits) waitingForTokens() {
	l.putEverywhere("quotas/rate-limit/paced", `"path": "paced", "rate": 1, "interval": "40m", "queue_timeout": "1h", "consistency": "strict"`)
	wantStatus(l, http.StatusOK, l.at(0).get("/paced"))
	waiter := make(chan reply, 1)
	go func() { waiter <- l.at(1).get("/paced") }()
	l.awaitMetric(l.at(1), `authd_quota_queued_requests{name="paced",type="rate-limit"} 1`)
	wantStatus(l, http.StatusTooManyRequests, l.at(2).get("/paced"))
	if got := l.backend.count("/paced"); got != 1 {
		l.Errorf("%d requests passed on one token", got)
	}
	l.at(2).cli("quota", "reset", "paced")
	wantStatus(l, http.StatusOK, <-waiter)
}

func (l limits) adaptiveLimit() {
	var status atomic.Int64
	l.serveAt("adaptive", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) })
	l.at(0).cli("quota", "write", "-type=concurrency", "adaptive", "path=adaptive", "max_concurrent=32", "adaptive.min_concurrent=4")
	l.Cleanup(func() { l.at(0).api(http.MethodDelete, "sys/quotas/concurrency/adaptive", "") })
	wantContains(l, l.at(0).cli("export"), "adaptive {", "min_concurrent = 4")
	l.awaitMetric(l.at(1), `authd_quota_adaptive_limit{key="*",name="adaptive",type="concurrency"} 32`)
	l.putEverywhere("quotas/concurrency/by-route", `"path": "adaptive", "max_concurrent": 32, "group_by": "route", "stack": true, "adaptive": {"min_concurrent": 4}`)
	// An override is the most that the limit may be, even if that is below min_concurrent.
	l.at(0).cli("quota", "override", "write", "by-route", "adaptive", "max_concurrent=3")
	status.Store(http.StatusServiceUnavailable)
	testutil.Eventually(l, "the limit falls to its minimum", func() bool {
		for i := range 6 {
			l.at(i).get("/adaptive")
		}
		return l.at(0).slotUsage("adaptive").Limit == 4 && l.at(0).hasMetric(`authd_quota_adaptive_limit{key="adaptive",name="by-route",type="concurrency"} 3`+"\n")
	})
	for _, n := range l.nodes {
		l.awaitMetric(n, `authd_quota_adaptive_limit{key="*",name="adaptive",type="concurrency"} 4`)
	}
}
