package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

func (l limits) stacking() {
	l.quota("cap", `"path": "tenant/", "rate": 10, "group_by": "none", "stack": true`)
	l.quota("each", `"path": "tenant/", "rate": 5, "group_by": "entity_then_ip"`)
	l.wantPasses(5, 8, "/", bearer("u1")...)
	l.wantPasses(5, 5, "/", bearer("u2")...)
}

// hold keeps count requests for path at the backend. The function that it returns ends them.
func (l limits) hold(count int, to nodes, path string, headers ...string) (release func()) {
	l.Helper()
	before := l.backend.count(path)
	done := make(chan map[int]int, 1)
	go func() { done <- atOnce(count, func(i int) reply { return to.at(i).get(path+"?hold", headers...) }) }()
	testutil.Eventually(l, "the requests reach the backend", func() bool { return l.backend.count(path) == before+count })
	return func() {
		l.backend.release()
		if tally := <-done; tally[200] != count {
			l.Errorf("the held requests got %v", tally)
		}
	}
}

func (l limits) slots() {
	l.put("quotas/concurrency/slots", `"path": "slots", "max_concurrent": 6`)
	l.quota("tokens", `"path": "slots", "rate": 13`)
	release := l.hold(6, l.nodes[:1], "/slots")
	l.wantPasses(0, 9, "/slots")
	release()
	// A slot is freed just after its client has the answer.
	testutil.Eventually(l, "a slot is free", func() bool { return l.at(1).get("/slots").status == 200 })
	l.wantPasses(6, 9, "/slots") // the refusals spent no tokens
}

func (l limits) queue() {
	l.put("quotas/concurrency/queue", `"path": "queue", "max_concurrent": 2, "queue_timeout": "1m"`)
	release := l.hold(2, l.nodes, "/queue")
	waiting := make(chan map[int]int, 1)
	go func() { waiting <- atOnce(12, func(i int) reply { return l.at(i).get("/queue") }) }()
	release()
	if tally := <-waiting; tally[200] != 12 {
		l.Errorf("the queued requests got %v", tally)
	}

	l.put("quotas/concurrency/short", `"path": "short", "max_concurrent": 1, "queue_timeout": "20ms"`)
	defer l.hold(1, l.nodes, "/short")()
	l.wantPasses(0, 3, "/short")
}

func (l limits) userSlots() {
	l.put("users/busy", `"tokens": ["busy"], "max_concurrent_requests": 2`)
	defer l.hold(2, l.nodes, "/busy", bearer("busy")...)()
	l.wantPasses(0, 3, "/other", bearer("busy")...)
	l.wantPasses(3, 3, "/other", bearer("plain")...)
}

func (l limits) methodsAndHeaders() {
	l.quota("writes", `"path": "method", "methods": ["post"], "rate": 1, "group_by": "header:X-Tenant"`)
	post := func(i int, tenant string) reply {
		return send(http.MethodPost, "http://"+l.at(i).proxyAddress+"/method", "", "X-Tenant", tenant)
	}
	wantStatuses(l, []int{200, 429, 200}, post(0, "a"), post(1, "a"), post(2, "b"))
	l.wantPasses(3, 3, "/method", "X-Tenant", "a")
}

func (l limits) calendar() {
	// A zone in which it is about noon, so that the day cannot end during the test.
	zone, err := time.LoadLocation(fmt.Sprintf("Etc/GMT%+d", time.Now().UTC().Hour()-12))
	testutil.Must(l, err)
	l.quota("daily", fmt.Sprintf(`"path": "daily", "rate": 4, "period": "day", "time_zone": %q`, zone))
	l.wantPasses(4, 7, "/daily")
	before := time.Now().In(zone)
	wait, _ := strconv.Atoi(l.at(0).get("/daily").header.Get("Retry-After"))
	midnight := time.Date(before.Year(), before.Month(), before.Day()+1, 0, 0, 0, 0, zone)
	if retry := time.Duration(wait) * time.Second; retry < time.Until(midnight) || retry > midnight.Sub(before)+testutil.Timeout {
		l.Errorf("Retry-After is %v, and midnight is in %v", retry, time.Until(midnight))
	}
}

func (l limits) cost() {
	meter := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Tokens", "25") }))
	defer meter.Close()
	route := func(name, url, cost string) {
		l.put("routes/"+name, fmt.Sprintf(`"url": %q, "match": {"path_prefix": "/%s"}, "auth": {"required": false}, %s`, url, name, cost))
		l.quota(name, fmt.Sprintf(`"path": %q, "rate": 10`, name))
	}
	route("heavy", l.backend.url, `"cost": 4`)
	l.wantPasses(2, 4, "/heavy")

	route("huge", l.backend.url, `"cost": 11`)
	wantContains(l, l.at(0).get("/huge").body, "burst")

	route("metered", meter.URL, `"cost_header": "X-Tokens"`)
	wantStatus(l, 200, l.at(0).get("/metered"))
	testutil.Eventually(l, "the ledger shows the debt", func() bool { return l.remaining("metered", "127.0.0.1") == -15 })
	testutil.Eventually(l, "the debt holds on every node", func() bool { return l.passes(3, "/metered") == 0 })
}

func (l limits) authFailures() {
	l.quota("guesses", `"rate": 5, "count": "auth_failures"`)
	attacker := from("192.0.2.66")
	neighbour := from("192.0.2.67")
	tally := atOnce(300, func(i int) reply { return l.at(i).get("/", append(bearer(fmt.Sprint("guess", i)), attacker...)...) })
	if tally[401] != 5 || tally[429] != 295 {
		l.Errorf("300 guesses got %v", tally)
	}
	l.wantPasses(0, 3, "/", append(bearer("plain"), attacker...)...)
	l.wantPasses(12, 12, "/", append(bearer("plain"), neighbour...)...)
}

func (l limits) shadow() {
	l.quota("old", `"path": "trial", "rate": 6`)
	l.quota("new", `"path": "trial/x", "rate": 2, "shadow": true`)
	l.wantPasses(6, 9, "/trial/x")
	if left := l.remaining("new", "127.0.0.1"); left != 0 {
		l.Errorf("the shadow quota has %d left", left)
	}
}

func (l limits) remaining(quota, key string) int {
	l.Helper()
	var usage struct {
		Data struct{ Keys []struct{ Remaining int } }
	}
	r := l.at(1).api(http.MethodGet, "sys/quotas/rate-limit/"+quota+"/usage?key="+key, "")
	if err := json.Unmarshal([]byte(r.body), &usage); err != nil || len(usage.Data.Keys) != 1 {
		l.Fatalf("the usage of %s: %v", quota, r)
	}
	return usage.Data.Keys[0].Remaining
}

func (l limits) usageResetExplain() {
	l.quota("seen", `"path": "seen", "rate": 2, "block_interval": "1h", "group_by": "entity_then_ip"`)
	l.quota("beaten", `"rate": 1000`)
	l.wantPasses(2, 5, "/seen", bearer("u1")...)
	l.wantPasses(2, 5, "/seen", bearer("u2")...)
	wantContains(l, l.at(1).cli("quota", "usage", "seen"), "u1", "u2")

	l.at(2).cli("quota", "reset", "seen", "-key", "u1")
	wantContains(l, l.at(0).cli("quota", "explain", "-user", "u1", "GET", "/seen"), "all", "tenant", "seen", "wins", "beaten")
	l.wantPasses(2, 5, "/seen", bearer("u1")...)
	l.wantPasses(0, 3, "/seen", bearer("u2")...)
	l.at(0).write(http.MethodPost, "quotas/rate-limit/seen/reset", "{}")
	l.wantPasses(2, 5, "/seen", bearer("u2")...)
}
