package proxy

import (
	"encoding/json"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
)

func (n *node) check(body string) reply {
	n.t.Helper()
	return n.post("/v1/check", strings.NewReader(body))
}

func (n *node) expectCheck(body string, status int, remaining int64) (answer checkAnswer) {
	n.t.Helper()
	testutil.Must(n.t, json.Unmarshal([]byte(n.check(body).is(status).body), &answer))
	testutil.Equal(n.t, "allowed after "+body, answer.Allowed, status == 200)
	testutil.Equal(n.t, "remaining after "+body, answer.Remaining, remaining)
	return answer
}

func TestAChecksAnswer(t *testing.T) {
	n := startDeciding(t, decisionPolicy+slowQuota("q", 4, "direct = true"))
	n.check(`{"quota": "q", "key": "a"}`).is(200).says(`{"allowed":true,"quota":"q","limit":4,"remaining":3,"reset":21600,"retry_after":0}`)
	n.expectCheck(`{"quota": "q", "key": "a", "cost": 2}`, 200, 1)
	if wait := n.expectCheck(`{"quota": "q", "key": "a", "cost": 2}`, 429, 1).RetryAfter; wait > 21600 || wait < 21000 {
		t.Errorf("retry_after is %d", wait)
	}
	n.expectCheck(`{"quota": "q", "key": "b", "cost": 4}`, 200, 0)
	for range 5 {
		askers["forward-auth"](n, "GET", "/public/x").is(200)
	}
	testutil.Equal(t, "the record", n.recordOf("/v1/check").Listener, "main")
}

func TestSeveralChecksAreChargedTogetherOrNotAtAll(t *testing.T) {
	n := startDeciding(t, slowQuota("small", 1, "direct = true", `message = "upgrade"`)+slowQuota("large", 5, "direct = true")+slowQuota("trial", 1, "direct = true", "shadow = true"))
	const both = `{"checks": [{"quota": "large", "key": "a"}, {"quota": "small", "key": "a"}, {"quota": "trial", "key": "a", "cost": 2}]}`
	n.expectCheck(both, 200, 0)
	for range 3 {
		answer := n.expectCheck(both, 429, 0)
		testutil.Equal(t, "the answer", fmt.Sprint(answer.Quota, " ", answer.Message, " ", answer.Checks[0].Remaining, answer.Checks[0].Allowed, answer.Checks[1].Allowed), "small upgrade 4 true false")
	}
	n.expectCheck(`{"checks": [{"quota": "large", "key": "a"}, {"quota": "small", "key": "a", "cost": 0}]}`, 429, 0)
	n.expectCheck(`{"checks": [{"quota": "large", "key": "a", "cost": 3}, {"quota": "large", "key": "a", "cost": 2}]}`, 429, 4)
	n.expectCheck(`{"checks": [{"quota": "large", "key": "a"}, {"quota": "large", "key": "a"}]}`, 200, 2)
}

func TestALookStartsNoBlock(t *testing.T) {
	for _, consistency := range []string{"cluster", "node"} {
		n := startDeciding(t, slowQuota("q", 1, "direct = true", `block_interval = "30d"`, fmt.Sprintf("consistency = %q", consistency)))
		const look, spend = `{"quota": "q", "key": "a", "cost": 0}`, `{"quota": "q", "key": "a"}`
		for range 6 {
			n.expectCheck(look, 200, 1)
		}
		n.expectCheck(spend, 200, 0)
		isBlocked := func(body string) bool { return n.expectCheck(body, 429, 0).RetryAfter > 86400 }
		testutil.Equal(t, "the blocks", fmt.Sprint(isBlocked(look), isBlocked(look), isBlocked(spend), isBlocked(look)), "false false true true")
	}
}

func TestACheckSharesTheBucketsOfRequests(t *testing.T) {
	n := startDeciding(t, decisionPolicy+slowQuota("q", 2, `group_by = "entity_then_ip"`))
	askers["ext-authz"](n, "GET", "/api/x", bearer("alice-token")).is(200)
	askers["ext-authz"](n, "GET", "/public/x").is(200)
	n.expectCheck(`{"quota": "q", "key": "alice"}`, 200, 0)
	n.expectCheck(`{"quota": "q", "key": "203.0.113.7"}`, 200, 0)

	for groupBy, key := range map[string]string{"key": "203.0.113.7", "route,ip": "public,203.0.113.7"} {
		n.write(slowQuota("q", 2, fmt.Sprintf("group_by = %q", groupBy)))
		askers["ext-authz"](n, "GET", "/public/x").is(200)
		n.expectCheck(fmt.Sprintf(`{"quota": "q", "key": %q}`, key), 200, 0)
	}
}

func TestARepeatWithAnIDIsHarmless(t *testing.T) {
	n := startDeciding(t, slowQuota("q", 3, "direct = true", `block_interval = "30d"`)+slowQuota("debt", 10, "direct = true", "allow_debt = true"))
	var repeats sync.WaitGroup
	for range 8 {
		repeats.Go(func() { n.expectCheck(`{"quota": "q", "key": "a", "id": "1"}`, 200, 2) })
	}
	repeats.Wait()
	for range 3 {
		n.expectCheck(`{"quota": "q", "key": "a", "cost": 2, "id": "1"}`, 200, 0)
	}
	testutil.Equal(t, "the key is blocked", n.expectCheck(`{"quota": "q", "key": "a", "cost": 0}`, 429, 0).RetryAfter > 86400, false)
	for range 2 {
		n.expectCheck(`{"quota": "q", "key": "a", "id": "2"}`, 429, 0)
	}

	for range 3 {
		if reset := n.expectCheck(`{"quota": "debt", "key": "a", "cost": 20, "id": "3"}`, 429, 0).Reset; reset > 2*86400 || reset < 86400+80000 {
			t.Errorf("a debt of one day's tokens is repaid after %d s", reset)
		}
	}
}

func TestABadCheckIsNamedAndChargesNothing(t *testing.T) {
	n := startDeciding(t, oneSlot+slowQuota("q", 2, "direct = true")+slowQuota("bytes", 2, `count = "bytes_in"`)+descriptorQuota("envoy", 1, "a"))
	for body, want := range map[string]string{
		``: "must be JSON", `[]`: "the body: cannot be", `null`: "quota: this field", `{"quota": "q", "key": "a"} x`: "more text", "{\"key\": \"\xff\"}": "UTF-8",
		`{"quota": "q"}`: "key: this field", `{"quota": "q", "key": 7}`: "key: cannot be", `{"quota": "q", "key": "a", "costs": 1}`: "costs",
		`{"quota": "q", "key": "a", "cost": -1}`: "cost:", `{"quota": "q", "key": "a", "cost": 0.5}`: "cost:", `{"quota": "q", "key": "a", "cost": 1e30}`: "cost:",
		`{"quota": "q", "key": "a", "cost": 3}`: "above the burst", `{"quota": "bytes", "key": "a"}`: "counts bytes_in", `{"quota": "envoy", "key": "a"}`: "has a descriptor",
		`{"checks": []}`: "checks:", `{"quota": "q", "checks": [{}]}`: "not both", `{"checks": [{"quota": "q", "key": "a"}, {"quota": "q"}]}`: "checks[1].key",
	} {
		n.check(body).is(400).says(want)
	}
	n.check(`{"quota": "slots", "key": "a"}`).is(404).says("no rate limit")
	n.check(`{"key": "` + strings.Repeat("a", maxCheckBodySize) + `"}`).is(413)
	n.get("/v1/check").is(405).has("Allow", "POST")
	n.expectCheck(`{"quota": "q", "key": "a"}`, 200, 1)
}

func TestAnIDWaitsForTheFeatureLevel(t *testing.T) {
	n := start(t, listener(`mode = "decision"`, `trusted_proxies = ["127.0.0.1"]`)+slowQuota("q", 1))
	n.check(`{"quota": "q", "key": "a", "id": "1"}`).is(400).says("level")
	n.check(`{"quota": "q", "key": "a"}`).is(200)
}

func TestANodeThatIsNotReadyDecidesNothing(t *testing.T) {
	n := startDeciding(t, decisionPolicy+slowQuota("q", 1, "direct = true"), func(c *Config) { c.Ready = func() bool { return false } })
	n.check(`{"quota": "q", "key": "a"}`).is(503)
	askers["forward-auth"](n, "GET", "/public/x").is(503)
	_, failure := n.envoy().DecideDescriptors(t.Context(), descriptorCall("a=1"))
	testutil.Equal(t, "the status", failure.Status, 503)
	testutil.Equal(t, "the ending", n.recordOf("/ShouldRateLimit").Ending, traffic.NotReady)
}
