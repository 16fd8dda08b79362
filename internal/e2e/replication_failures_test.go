//go:build external

package e2e

import (
	"context"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/ctxtime"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/testutil/relay"
)

func (n *node) hasUser(name string) bool {
	return n.api(http.MethodGet, "sys/users/"+name+"?stale=true", "").status == http.StatusOK
}

func (r *region) awaitUser(name string) {
	r.at(0).t.Helper()
	for _, n := range r.nodes {
		testutil.Eventually(n.t, n.id+" has the user "+name, func() bool { return !n.running() || n.hasUser(name) })
	}
}

func (r *region) wantPolicyOf(primary *region) {
	t := r.at(0).t
	t.Helper()
	for _, n := range r.nodes {
		testutil.Eventually(t, n.id+" has the primary's policy", func() bool { return n.exported() != "" && n.exported() == primary.at(0).exported() })
	}
}

// exported returns the node's own copy of the policy, or "" if it does not answer.
func (n *node) exported() string {
	answer := n.api(http.MethodGet, "sys/export?stale=true", "")
	_, hcl, _ := strings.Cut(answer.body, `"hcl":`)
	return hcl
}

func (r *region) isolate(links *relay.Network) {
	for _, n := range r.nodes {
		links.Isolate(n.id)
	}
}

// writePair gives two users the same role in one change.
func (n *node) writePair(step int) {
	n.writeEventually(http.MethodPut, "sys/apply", fmt.Sprintf(`{"objects":{"user":[{"name":"a","roles":["step%d"]},{"name":"b","roles":["step%[1]d"]}]}}`, step))
}

// watchPairs fails the test if a node ever has half of a pair, or goes back to an earlier one while it serves.
func watchPairs(t *testing.T, all nodes) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var watchers sync.WaitGroup
	role := regexp.MustCompile(`step(\d+)`)
	for _, n := range all {
		watchers.Go(func() {
			for last := 0; ctxtime.Sleep(ctx, 50*time.Millisecond); {
				steps := role.FindAllStringSubmatch(n.exported(), -1)
				if len(steps) == 0 {
					continue
				}
				step, _ := strconv.Atoi(steps[0][1])
				if len(steps) != 2 || steps[1][1] != steps[0][1] || step < last {
					t.Errorf("%s has %v after step %d", n.id, steps, last)
				}
				last = step
			}
		})
	}
	stop = func() { cancel(); watchers.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestOperationsReplicationThroughFailures(t *testing.T) {
	links := relay.New(t)
	us := newRegion(t, links, "us", 3, startBackend(t).openRoute()+"proxy_config { history_revisions = 4 }")
	eu := newRegion(t, links, "eu", 3, "", us)
	append(us.nodes[:3:3], eu.nodes...).start()
	stopWatching := watchPairs(t, eu.nodes)
	step := 0
	pairs := func(through *node, count int) {
		for range count {
			step++
			through.writePair(step)
		}
	}

	const delay = 50 * time.Millisecond
	links.Delay(delay)
	for i := range 3 {
		name := fmt.Sprint("far", i)
		us.at(i).writeEventually(http.MethodPut, "sys/users/"+name, "{}")
		began := time.Now()
		eu.awaitUser(name)
		copied := time.Since(began)
		eu.at(i).writeEventually(http.MethodDelete, "sys/users/"+name, "")
		t.Logf("with a round trip of %s, a change arrived after %s, and a write through the secondary took %s", 2*delay, copied, time.Since(began)-copied)
		for _, n := range append(eu.nodes[:3:3], us.nodes...) {
			testutil.Equal(t, n.id+" has the deleted user", n.hasUser(name), false)
		}
	}
	links.Delay(0)

	for _, r := range []*region{us, eu} {
		pairs(us.at(0), 5)
		leader := r.leader()
		leader.kill()
		pairs(us.otherThan(leader)[0], 5)
		pairs(eu.otherThan(leader)[0], 5)
		nodes{leader}.start()
		eu.wantPolicyOf(us)
	}

	deadline := time.Now().Add(6 * time.Second).UTC().Format(time.RFC3339)
	eu.at(0).writeEventually(http.MethodPut, "sys/quotas/rate-limit/brief", fmt.Sprintf(`{"rate":1000,"expires_at":%q}`, deadline))
	eu.isolate(links)
	for _, n := range eu.nodes {
		n.awaitWarning("cannot reach its primary")
		wantStatuses(t, []int{200, 200}, n.get("/"), n.api(http.MethodGet, "sys/health", ""))
	}
	wantStatus(t, http.StatusServiceUnavailable, eu.at(0).api(http.MethodPut, "sys/users/refused", "{}"))
	testutil.Eventually(t, "the quota expires on the secondary", func() bool {
		return eu.at(1).api(http.MethodGet, "sys/quotas/rate-limit/brief", "").status == http.StatusNotFound
	})
	// The gap outlasts the primary's log, its history, and every state that its nodes keep in memory.
	us.fillLogUntilSnapshot()
	pairs(us.at(0), 5)
	for _, n := range append(us.nodes[:3:3], eu.nodes...) {
		n.kill()
	}
	append(us.nodes[:3:3], eu.nodes...).start()
	wantStatus(t, http.StatusOK, eu.at(2).get("/"))
	links.Heal()
	eu.wantPolicyOf(us)
	testutil.Equal(t, "the refused write took effect", us.at(0).hasUser("refused"), false)
	stopWatching()

	eu.isolate(links)
	us.at(0).writeEventually(http.MethodPut, "sys/users/lost", "{}")
	for _, n := range us.nodes {
		n.kill()
	}
	eu.followers()[0].cli("operator", "replication", "promote")
	eu.at(0).writeEventually(http.MethodPut, "sys/users/promoted", "{}")
	links.Heal()
	us.start()
	us.at(0).awaitWarning("another cluster was promoted")
	ap := newRegion(t, links, "ap", 1, "", us, eu)
	ap.start()
	ap.awaitUser("promoted")
	testutil.Equal(t, "the new primary has the old one's write", eu.at(0).hasUser("lost"), false)

	us.follow("a wrong replication key that is long enough", eu)
	for _, n := range us.nodes {
		n.restartAs(*binary)
	}
	us.at(0).awaitWarning("do not share a replication key")
	us.follow(replicationKey, eu)
	for _, n := range us.nodes {
		n.restartAs(*binary)
	}
	us.at(1).writeEventually(http.MethodPut, "sys/users/returned", "{}")
	us.wantPolicyOf(eu)
	ap.wantPolicyOf(eu)
	testutil.Equal(t, "the old primary kept its own write", us.at(0).hasUser("lost"), false)
}

// This is the benchmark of a first copy. It logs the time from the secondary's start until all of its nodes serve.
func TestOperationsReplicationOfALargePolicy(t *testing.T) {
	const objects, batch = 100_000, 10_000
	links := relay.New(t)
	us := newRegion(t, links, "us", 1, startBackend(t).openRoute())
	us.start()
	for first := 0; first < objects; first += batch {
		var users, quotas []string
		for i := first; i < first+batch; i++ {
			if i%5 == 0 {
				quotas = append(quotas, fmt.Sprintf(`{"name":"q%d","user":"u%d","rate":100}`, i, i+1))
			} else {
				users = append(users, fmt.Sprintf(`{"name":"u%d","roles":["gold"],"tokens":["token-%[1]d"]}`, i))
			}
		}
		us.at(0).write(http.MethodPut, "apply", `{"objects":{"user":[`+strings.Join(users, ",")+`],"quota/rate-limit":[`+strings.Join(quotas, ",")+`]}}`)
	}
	links.Delay(50 * time.Millisecond)
	eu := newRegion(t, links, "eu", 3, "", us)
	began := time.Now()
	eu.start()
	eu.awaitUser(fmt.Sprint("u", objects-1))
	t.Logf("%d objects reached a new secondary of three nodes in %s", objects, time.Since(began))

	us.at(0).write(http.MethodPut, "users/one-more", "{}")
	began = time.Now()
	eu.awaitUser("one-more")
	t.Logf("one more took %s", time.Since(began))
}
