package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/testutil"
)

const wrongBy = 35 * 24 * time.Hour

// timedState is what a wrong clock could harm: a spent monthly quota, a block and an issued key.
type timedState struct {
	t   *testing.T
	key []string
}

func timedPolicy(t *testing.T) string {
	// The zone is one in which the month does not end during the test.
	zone := "UTC"
	if now := time.Now().UTC(); now.Add(time.Hour).Month() != now.Month() {
		zone = "America/New_York"
	}
	return fmt.Sprintf(`
route "all" { url = %q }
user "alice" { tokens = ["alice-token"] }
quota "rate-limit" "monthly" {
  path        = "monthly"
  rate        = 1
  period      = "month"
  time_zone   = %q
  consistency = "strict"
}
quota "rate-limit" "blocking" {
  path           = "blocking"
  rate           = 1
  interval       = "10m"
  block_interval = "1h"
  consistency    = "strict"
}`, startBackend(t).url, zone)
}

func (n *node) issueHourKey() []string {
	var issued struct{ Data struct{ Key string } }
	r := n.api(http.MethodPost, "sys/keys", `{"user": "alice", "ttl": "1h"}`)
	if err := json.Unmarshal([]byte(r.body), &issued); err != nil || issued.Data.Key == "" {
		n.t.Fatalf("no key was issued: %v", r)
	}
	return bearer(issued.Data.Key)
}

func spendTimedState(t *testing.T, n *node) timedState {
	key := n.issueHourKey()
	wantStatuses(t, []int{200, 200, 429}, n.get("/monthly", key...), n.get("/blocking", key...), n.get("/blocking", key...))
	return timedState{t, key}
}

// wantIntact also has n issue a key, which every node must accept.
func (s timedState) wantIntact(n *node, all nodes) {
	s.t.Helper()
	fresh := n.issueHourKey()
	for _, each := range all {
		wantStatuses(s.t, []int{200, 200}, each.get("/", s.key...), each.get("/", fresh...))
		for path, within := range map[string][2]time.Duration{"/monthly": {0, 32 * 24 * time.Hour}, "/blocking": {50 * time.Minute, time.Hour}} {
			r := each.get(path, s.key...)
			wait, _ := time.ParseDuration(r.header.Get("Retry-After") + "s")
			if r.status != http.StatusTooManyRequests || wait < within[0] || wait > within[1] {
				s.t.Errorf("%s answers %s with %d and a wait of %v", each.id, path, r.status, wait)
			}
		}
	}
}

func (all nodes) moveLeadershipTo(n *node) {
	testutil.Eventually(n.t, n.id+" leads", func() bool {
		if leader := all.leader(); leader != n {
			leader.api(http.MethodPut, "sys/step-down", "")
		}
		return n.leads()
	})
}

func (n *node) setClockAndAwaitWarning(offset time.Duration) {
	n.setClock(offset)
	testutil.Eventually(n.t, "the warning follows the clock", func() bool {
		return n.hasWarning("clock is 840h0m0s ahead") == (offset > 0) && n.hasWarning("clock is 840h0m0s behind") == (offset < 0)
	})
}

func TestOneWrongClockChangesNothing(t *testing.T) {
	t.Parallel()
	all := newCluster(t, 3, timedPolicy(t))
	for _, n := range all {
		n.setClock(0)
	}
	all.start()
	state := spendTimedState(t, all[0])
	wrong := all.followers()[0]
	wrong.setClockAndAwaitWarning(wrongBy)
	wrong.setClockAndAwaitWarning(0)
	all.moveLeadershipTo(wrong)
	state.wantIntact(wrong, all)
	for _, offset := range []time.Duration{wrongBy, -wrongBy} {
		wrong.setClockAndAwaitWarning(offset)
		state.wantIntact(wrong, all)
		// A node that starts with the wrong clock has no earlier time to go by.
		wrong.stop()
		wrong.start()
		wrong.awaitReady()
		wrong.setClockAndAwaitWarning(offset)
		all.moveLeadershipTo(wrong)
		state.wantIntact(wrong, all)
	}
	all.moveLeadershipTo(all.followers()[0])
	state.wantIntact(all.leader(), all)
}

func TestASingleNodeIgnoresABriefStepOfItsClock(t *testing.T) {
	t.Parallel()
	n := newNode(t, "solo")
	n.writeConfig("policy.hcl", timedPolicy(t))
	n.setClock(0)
	all := nodes{n}
	all.start()
	state := spendTimedState(t, n)
	for _, offset := range []time.Duration{wrongBy, -wrongBy, 0} {
		n.setClockAndAwaitWarning(offset)
		state.wantIntact(n, all)
	}
}
