package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

// limits is a cluster that many tests share, each on paths of its own.
type limits struct {
	*testing.T
	nodes
	backend *backend
}

const limitsPolicy = `
namespace "n1" {}
namespace "n1/c" {}
namespace "foo" {}
namespace "tenant" {}
user "plain" { tokens = ["plain"] }
user "in-n1" {
  namespace = "n1"
  tokens    = ["in-n1"]
}
user "in-c" {
  namespace = "n1/c"
  tokens    = ["in-c"]
}
user "in-foo" {
  namespace = "foo"
  tokens    = ["in-foo"]
}
user "u1" {
  namespace = "tenant"
  roles     = ["r1"]
  tokens    = ["u1"]
}
user "u2" {
  namespace = "tenant"
  roles     = ["r2"]
  tokens    = ["u2"]
}
quota_config { enable_rate_limit_response_headers = true }
`

func TestLimits(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	all := startCluster(t, b.openRoute()+limitsPolicy)
	for _, scenario := range []struct {
		name string
		run  func(limits)
	}{
		{"100 means 100", limits.exactlyOneHundred},
		{"concurrent requests on a new bucket key", limits.concurrentRequestsOnANewKey},
		{"one follower may spend it all", limits.oneFollowerSpendsAll},
		{"remaining counts down", limits.remainingCountsDown},
		{"burst defaults to the rate", limits.defaultBurst},
		{"a block holds on every node", limits.blockHoldsEverywhere},
		{"Retry-After is true", limits.retryAfterIsTrue},
		{"node consistency counts on each node", limits.nodeConsistency},
		{"a rewrite keeps what was spent", limits.rewriteKeepsSpending},
		{"a moved quota stops limiting its old path", limits.movedQuota},
		{"a changed role moves the limit", limits.changedRole},
		{"each step of the precedence", limits.precedence},
		{"addresses", limits.addresses},
		{"every spelling of a path counts", limits.pathSpellings},
		{"children share an inherited bucket", limits.inheritance},
		{"X-Vault-Namespace scopes a quota", limits.namespaceHeader},
		{"secondary rate", limits.secondaryRate},
		{"exempt paths", limits.exemptPaths},
		{"stacked quotas are charged together", limits.stacking},
		{"slots", limits.slots},
		{"a queue for slots", limits.queue},
		{"priorities and turns in a queue", limits.orderedQueue},
		{"waiting for tokens", limits.waitingForTokens},
		{"an adaptive limit", limits.adaptiveLimit},
		{"a user's own slots", limits.userSlots},
		{"methods and header groups", limits.methodsAndHeaders},
		{"calendar periods", limits.calendar},
		{"cost", limits.cost},
		{"guessed credentials", limits.authFailures},
		{"shadow", limits.shadow},
		{"usage, reset and explain", limits.usageResetExplain},
	} {
		t.Run(scenario.name, func(t *testing.T) { scenario.run(limits{t, all.forSubtest(t), b}) })
	}
}

// quota writes a rate limit that lasts until the test ends. Its interval is 24h unless fields set one.
func (l limits) quota(name, fields string, headers ...string) {
	l.Helper()
	if !strings.Contains(fields, `"interval"`) && !strings.Contains(fields, `"period"`) {
		fields += `, "interval": "24h"`
	}
	l.put("quotas/rate-limit/"+name, fields, headers...)
}

func (l limits) put(path, fields string, headers ...string) {
	l.Helper()
	if r := l.at(0).api(http.MethodPut, "sys/"+path, "{"+fields+"}", headers...); r.status/100 != 2 {
		l.Fatalf("writing %s: %v", path, r)
	}
	l.Cleanup(func() { l.at(0).api(http.MethodDelete, "sys/"+path, "") })
}

// passes sends count requests one at a time, to each node in turn, and returns how many passed.
func (l limits) passes(count int, path string, headers ...string) (passed int) {
	l.Helper()
	for i := range count {
		switch r := l.at(i).get(path, headers...); r.status {
		case http.StatusOK:
			passed++
		case http.StatusTooManyRequests:
		default:
			l.Fatalf("%s: %v", path, r)
		}
	}
	return passed
}

func (l limits) wantPasses(want, count int, path string, headers ...string) {
	l.Helper()
	if got := l.passes(count, path, headers...); got != want {
		l.Errorf("%d of %d requests for %s %v passed, want %d", got, count, path, headers, want)
	}
}

func (l limits) wantConcurrentPasses(want, count int, path string, to nodes) {
	l.Helper()
	tally := atOnce(count, func(i int) reply { return to.at(i).get(path) })
	expected := map[int]int{200: want, 429: count - want}
	maps.DeleteFunc(expected, func(_, n int) bool { return n == 0 })
	if !maps.Equal(tally, expected) || l.backend.count(path) != want {
		l.Errorf("the statuses were %v and the backend saw %d, want %v", tally, l.backend.count(path), expected)
	}
}

func (l limits) exactlyOneHundred() {
	l.followers()[0].cli("quota", "write", "hundred", "path=hundred", "rate=100", "interval=24h")
	l.wantConcurrentPasses(100, 600, "/hundred", l.nodes)
	refusal := l.at(0).get("/hundred")
	if want := `{"errors":["request path \"hundred\": rate limit quota exceeded"]}`; strings.TrimSpace(refusal.body) != want {
		l.Errorf("the refusal reads %s, want %s", refusal.body, want)
	}
}

func (l limits) concurrentRequestsOnANewKey() {
	l.quota("crowd", `"path": "crowd", "rate": 1, "burst": 70`)
	l.wantConcurrentPasses(70, 1000, "/crowd", l.nodes)
}

func (l limits) oneFollowerSpendsAll() {
	l.quota("follower", `"path": "follower", "rate": 1, "burst": 50`)
	l.wantConcurrentPasses(50, 50, "/follower", l.followers()[:1])
}

func (l limits) remainingCountsDown() {
	l.quota("down", `"path": "down", "rate": 1, "burst": 20`)
	for i := range 20 {
		r := l.at(i).get("/down")
		if got := r.header.Get("X-Ratelimit-Remaining"); got != strconv.Itoa(19-i) {
			l.Errorf("request %d left %q", i, got)
		}
		wantContains(l, r.header.Get("RateLimit"), fmt.Sprintf("r=%d;", 19-i))
	}
}

func (l limits) defaultBurst() {
	l.quota("six", `"path": "six", "rate": 6, "interval": "1m"`)
	l.wantConcurrentPasses(6, 6, "/six", l.nodes)
}

func (l limits) blockHoldsEverywhere() {
	l.quota("block", `"path": "block", "rate": 1, "block_interval": "1000h"`)
	first := l.followers()[0]
	wantStatuses(l, []int{200, 429}, first.get("/block"), first.get("/block"))
	// With tokens to spare, only the block can refuse.
	l.at(0).write(http.MethodPatch, "quotas/rate-limit/block", `{"rate": 1000}`)
	for _, n := range l.nodes {
		r := n.get("/block")
		if wait, _ := strconv.Atoi(r.header.Get("Retry-After")); r.status != 429 || wait < 999*3600 {
			l.Errorf("%s answered %v, to be retried after %d s", n.id, r, wait)
		}
	}
	l.wantPasses(3, 3, "/block", from("192.0.2.1")...)
}

func (l limits) retryAfterIsTrue() {
	l.quota("retry", `"path": "retry", "rate": 1, "interval": "900ms"`)
	var refusal reply
	testutil.Eventually(l, "a request is refused", func() bool { refusal = l.at(1).get("/retry"); return refusal.status == 429 })
	wait, err := strconv.Atoi(refusal.header.Get("Retry-After"))
	testutil.Must(l, err)
	time.Sleep(time.Duration(wait) * time.Second) // this wait is the guarantee under test
	wantStatus(l, 200, l.at(1).get("/retry"))
}

func (l limits) nodeConsistency() {
	l.quota("local", `"path": "local", "rate": 4, "consistency": "node"`)
	l.wantPasses(12, 18, "/local")
}

func (l limits) rewriteKeepsSpending() {
	l.quota("keep", `"path": "keep", "rate": 10`)
	l.wantPasses(10, 13, "/keep")
	l.put("routes/unrelated", fmt.Sprintf(`"url": %q, "match": {"path_prefix": "/unrelated/"}`, l.backend.url))
	l.quota("keep", `"path": "keep", "rate": 10`)
	l.wantPasses(0, 3, "/keep")
	l.quota("keep", `"path": "keep", "rate": 100`)
	wantStatus(l, 200, l.at(1).get("/keep"))
	l.wantPasses(89, 95, "/keep")
	l.quota("keep", `"path": "keep", "rate": 100, "group_by": "none"`)
	l.wantPasses(3, 3, "/keep")
}

func (l limits) movedQuota() {
	l.quota("moved", `"path": "pki/", "rate": 1`)
	l.wantPasses(1, 4, "/pki/x")
	l.quota("moved", `"path": "kv/", "rate": 1`)
	l.wantPasses(3, 3, "/pki/x")
	l.wantPasses(0, 3, "/kv/x")
	l.at(2).cli("quota", "delete", "moved")
	l.wantPasses(3, 3, "/pki/x")
	l.wantPasses(3, 3, "/kv/x")
}

func (l limits) changedRole() {
	l.quota("role", `"path": "role", "role": "r1", "rate": 1, "group_by": "entity_then_ip"`)
	l.wantPasses(1, 3, "/role", bearer("u1")...)
	l.quota("role", `"path": "role", "role": "r2", "rate": 1, "group_by": "entity_then_ip"`)
	l.wantPasses(3, 3, "/role", bearer("u1")...)
	l.wantPasses(1, 3, "/role", bearer("u2")...)
}

// precedence adds ever more specific quotas, each looser than the last, and sees each take over.
func (l limits) precedence() {
	l.put("users/ranked", `"namespace": "n1/c", "roles": ["rank"], "tokens": ["ranked"]`)
	for i, selector := range []string{
		`"path": ""`,
		`"path": "n1/", "inheritable": true`,
		`"path": "n1/c/"`,
		`"path": "rank/"`,
		`"path": "rank/*"`,
		`"path": "rank/a/"`,
		`"path": "rank/a/b"`,
		`"path": "rank/a/b", "methods": "GET"`,
		`"role": "rank"`,
		`"role": "rank", "path": "rank/"`,
		`"user": "ranked"`,
	} {
		l.quota(fmt.Sprint("step", i), fmt.Sprintf(`%s, "rate": %d`, selector, i+1))
		l.wantPasses(i+1, i+3, "/rank/a/b", bearer("ranked")...)
	}
}

func (l limits) addresses() {
	l.quota("address", `"path": "address", "rate": 1`)
	ask := func(i int, address string) reply { return l.at(i).get("/address", from(address)...) }
	wantStatuses(l, []int{200, 200, 429}, ask(0, "198.51.100.1"), ask(1, "198.51.100.2"), ask(2, "198.51.100.1"))
	wantStatuses(l, []int{200, 429, 200}, ask(0, "2001:db8::1"), ask(1, "2001:db8::ffff:2"), ask(2, "2001:db8:0:1::1"))
	wantStatuses(l, []int{200, 429}, ask(0, "::ffff:192.0.2.1"), ask(1, "192.0.2.1"))
	wantStatus(l, 429, ask(2, "203.0.113.9, 192.0.2.1"))
}

func (l limits) pathSpellings() {
	l.quota("login", `"path": "login", "rate": 4`)
	n := l.at(0)
	wantStatuses(l, []int{200, 200, 200, 200, 429}, n.get("/login/"), n.get("//login"), n.get("/x/../login"), n.get("/%6cogin"), n.get("/login"))
}

func (l limits) inheritance() {
	l.quota("inherited", `"path": "n1", "rate": 2, "inheritable": true`)
	wantStatuses(l, []int{200, 200, 429}, l.at(0).get("/", bearer("in-n1")...), l.at(1).get("/", bearer("in-c")...), l.at(2).get("/", bearer("in-c")...))
	l.quota("inherited", `"path": "n1", "rate": 2`)
	wantStatuses(l, []int{429, 200}, l.at(0).get("/", bearer("in-n1")...), l.at(1).get("/", bearer("in-c")...))
}

func (l limits) namespaceHeader() {
	l.quota("scoped", `"rate": 1`, "X-Vault-Namespace", "foo")
	l.wantPasses(1, 3, "/", bearer("in-foo")...)
	l.wantPasses(3, 3, "/", bearer("plain")...)
}

func (l limits) secondaryRate() {
	l.quota("second", `"path": "second", "rate": 3, "secondary_rate": 1, "group_by": "entity_then_none"`)
	l.wantPasses(3, 5, "/second", bearer("u1")...)
	l.wantPasses(3, 5, "/second", bearer("u2")...)
	l.wantPasses(1, 2, "/second", from("192.0.2.1")...)
	l.wantPasses(0, 2, "/second", from("192.0.2.2")...)
}

func (l limits) exemptPaths() {
	l.quota("global", `"rate": 1`)
	l.wantPasses(3, 3, "/sys/health")
	l.wantPasses(1, 3, "/free/x")
	l.at(1).write(http.MethodPost, "quotas/config", `{"absolute_rate_limit_exempt_paths": ["/free/*"]}`)
	l.wantPasses(3, 3, "/free/x")
	l.wantPasses(3, 3, "/sys/health")
}
