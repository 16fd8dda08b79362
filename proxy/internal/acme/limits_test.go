package acme

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/internal/wallclock"
)

// These are Pebble's paths.
const newAccountPath, newOrderPath, finalizePath = "/sign-me-up", "/order-plz", "/finalize-order/"

// refusal is a CA's answer to the calls whose path starts with path, and whose payload holds payload.
type refusal struct {
	path, payload               string
	status                      int
	problem, detail, retryAfter string
}

func (c *cluster) refuse(r refusal) {
	c.setIntercept(func(w http.ResponseWriter, path, payload string) bool {
		if !strings.HasPrefix(path, r.path) || !strings.Contains(payload, r.payload) {
			return false
		}
		if r.retryAfter != "" {
			w.Header().Set("Retry-After", r.retryAfter)
		}
		w.WriteHeader(r.status)
		_, _ = fmt.Fprintf(w, `{"type":"urn:ietf:params:acme:error:%s","detail":%q}`, r.problem, r.detail)
		return true
	})
}

func (c *cluster) setIntercept(intercept func(w http.ResponseWriter, path, payload string) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.intercept = intercept
}

func (c *cluster) callsTo(prefix string) (count int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for path, n := range c.calls {
		if strings.HasPrefix(path, prefix) {
			count += n
		}
	}
	return count
}

// addHosts puts count more hosts before the usual one.
func (c *cluster) addHosts(count int) {
	c.config.Hosts = nil
	for i := range count {
		c.config.Hosts = append(c.config.Hosts, fmt.Sprintf("other%d.example.test", i))
	}
	c.config.Hosts = append(c.config.Hosts, host)
}

func (c *cluster) backoff() policy.ACMEItem {
	item, _ := newAccount(c.addNode(), c.config).sharedBackoff()
	return item
}

// endSharedWait does what the passing of time would do.
func (c *cluster) endSharedWait() {
	item := c.backoff()
	item.NextOrder = schema.Time{}
	_, err := c.write(c.Context(), policy.Command{Changes: []policy.Change{policy.Put(&item)}})
	testutil.Must(c, err)
}

func TestRetryAfterDelaysOnlyItsHostAndIsKept(t *testing.T) {
	t.Parallel()
	for name, r := range map[string]refusal{
		"a rate limit": {path: newOrderPath, payload: "other0", status: 429, problem: "rateLimited", retryAfter: "86400"},
		"an outage":    {path: newOrderPath, payload: "other0", status: 503, problem: "serverInternal", retryAfter: "86400"},
		"a refusal":    {path: newOrderPath, payload: "other0", status: 403, problem: "rateLimited", retryAfter: "86400"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			c.addHosts(1)
			c.refuse(r)
			node := c.addNode()
			c.answerChallenges(node)
			began := wallclock.Now()
			turn(t.Context(), node, c.config)

			c.wantIssued(node)
			c.wantWait(c.itemOf("other0.example.test"), began, 24*time.Hour)
			c.wantNoOrder(c.addNode(), "during the wait that the CA asked for")
			testutil.Equal(t, "new orders", c.callsTo(newOrderPath), 2)
			testutil.Equal(t, "registrations", c.callsTo(newAccountPath), 1)
		})
	}
}

func TestRetryAfterLateInAnOrderIsKept(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.refuse(refusal{path: finalizePath, status: 429, problem: "rateLimited", retryAfter: "7200"})
	node := c.addNode()
	c.answerChallenges(node)
	began := wallclock.Now()
	turn(t.Context(), node, c.config)
	c.wantNextOrder(began, 2*time.Hour)
	testutil.Equal(t, "calls to finalize", c.callsTo(finalizePath), 1)
}

func TestAnOrderThatHangsHoldsUpNoOtherHost(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.addHosts(1)
	running, stop := context.WithCancel(t.Context())
	defer stop()
	hung := make(chan struct{}, 1)
	c.setIntercept(func(_ http.ResponseWriter, path, _ string) bool {
		if !strings.HasPrefix(path, finalizePath) {
			return false
		}
		select {
		case hung <- struct{}{}:
			<-running.Done()
			return true
		default:
			return false
		}
	})
	node := c.addNode()
	c.answerChallenges(node)
	c.afterWrite = func(state *policy.State) {
		for item := range policy.All[*policy.ACMEItem](state) {
			if parsePair(item.PEM) != nil {
				stop()
			}
		}
	}
	turn(running, node, c.config)
	first := c.itemOf("other0.example.test")
	if (first.PEM == "") == (c.item().PEM == "") || first.Failures+c.item().Failures > 0 {
		t.Error("one host should have got its certificate before the other's order failed")
	}
}

func TestARefusedAccountHasOneBackoffForAllHostsAndNodes(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.addHosts(19)
	c.refuse(refusal{path: newAccountPath, status: 403, problem: "unauthorized"})
	for round, delay := range []time.Duration{30 * time.Second, time.Minute, 2 * time.Minute} {
		began := wallclock.Now()
		turn(t.Context(), c.addNode(), c.config)
		c.wantWait(c.backoff(), began, delay)
		c.wantNoOrder(c.addNode(), "while the account waits")
		testutil.Equal(t, "calls, for the directory, a nonce and the account", c.callsTo("/"), 3*(round+1))
		c.endSharedWait()
	}

	c.setIntercept(nil)
	c.addHosts(0)
	node := c.addNode()
	c.answerChallenges(node)
	turn(t.Context(), node, c.config)
	c.wantIssued(node)
	testutil.Equal(t, "failures after a success", c.backoff().Failures, 0)
}

func TestRetryAfterForTheAccountIsKept(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"/dir", "/nonce-plz", newAccountPath} {
		c := newCluster(t)
		c.refuse(refusal{path: path, status: 503, problem: "serverInternal", retryAfter: "10800"})
		began := wallclock.Now()
		turn(t.Context(), c.addNode(), c.config)
		c.wantWait(c.backoff(), began, 3*time.Hour)
	}
}

func TestRefusalsOfSeveralHostsCountAsTheAccounts(t *testing.T) {
	t.Parallel()
	for _, r := range []refusal{
		{path: newOrderPath, status: 403, problem: "unauthorized", detail: "the account is deactivated"},
		{path: newOrderPath, status: 429, problem: "rateLimited", detail: "too many new orders", retryAfter: "600"},
	} {
		c := newCluster(t)
		c.addHosts(19)
		c.refuse(r)
		node := c.addNode()
		turn(t.Context(), node, c.config)
		c.wantNoOrder(c.addNode(), "while the account waits")
		// A call that takes longer than placeTimeout lets one more order begin.
		if orders := c.callsTo(newOrderPath); orders < maxRefusedHosts || orders > maxRefusedHosts+maxOrders {
			t.Errorf("%s: %d orders were placed", r.problem, orders)
		}
	}
}

func TestRefusalsThatBlameTheirHostsDelayNoOther(t *testing.T) {
	t.Parallel()
	for _, r := range []refusal{
		{status: 400, problem: "rejectedIdentifier"},
		{status: 429, problem: "rateLimited", detail: "too many for other0.example.test, other1.example.test and other2.example.test"},
	} {
		c := newCluster(t)
		c.addHosts(maxRefusedHosts)
		r.path = newOrderPath
		r.payload = "other"
		c.refuse(r)
		node := c.addNode()
		c.answerChallenges(node)
		turn(t.Context(), node, c.config)
		c.wantIssued(node)
	}
}

func TestAnIssuedCertificateOutlastsAFailedWrite(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	refused := 0
	c.refuseWrite = func(command policy.Command) bool {
		if parsePair(command.Changes[0].Object.(*policy.ACMEItem).PEM) == nil {
			return false
		}
		refused++
		return refused == 1
	}
	node := c.addNode()
	c.answerChallenges(node)
	turn(t.Context(), node, c.config)
	c.wantIssued(node)
	testutil.Equal(t, "new orders", c.callsTo(newOrderPath), 1)
}

func TestExternalAccountBinding(t *testing.T) {
	t.Parallel()
	c := newClusterWith(t, true)
	key := []byte(strings.Repeat("\xfb\xff", 16))
	testutil.Must(t, c.accounts.AddExternalAccountKeyByID("kid-1", base64.RawURLEncoding.EncodeToString(key)))
	node := c.addNode()
	c.answerChallenges(node)
	if _, err := newAccount(node, c.config).newRegisteredClient(t.Context()); err == nil || !strings.Contains(err.Error(), "set eab_key_id") {
		t.Errorf("with no binding: %v", err)
	}

	wrong := *c.config
	wrong.EABKeyID = "kid-1"
	wrong.EABHMACKey = schema.Secret(base64.RawURLEncoding.EncodeToString(make([]byte, 32)))
	turn(t.Context(), node, &wrong)
	if !newAccount(node, &wrong).isWaiting() || c.callsTo(newOrderPath) > 0 {
		t.Error("a wrong key did not start the backoff")
	}

	// The corrected key does not wait for the backoff of the wrong one.
	right := wrong
	right.EABHMACKey = schema.Secret(base64.StdEncoding.EncodeToString(key) + "\n")
	turn(t.Context(), node, &right)
	c.wantIssued(node)
}

func TestRetryAfterIsRead(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "120": 2 * time.Minute, "99999999999999999999": maxRetryAfter,
		"Mon, 01 Jan 2024 03:00:00 GMT": 3 * time.Hour,
		"Sun, 31 Dec 2023 03:00:00 GMT": 0,
		"Fri, 31 Dec 9999 03:00:00 GMT": maxRetryAfter,
	} {
		testutil.Equal(t, value, retryAfter(http.Header{"Retry-After": {value}, "Date": {"Mon, 01 Jan 2024 00:00:00 GMT"}}), want)
	}
}

func TestWhichCallsAreRepeated(t *testing.T) {
	for _, c := range []struct {
		status, failures int
		retryAfter       string
		want             time.Duration
	}{
		{400, 5, "", 50 * time.Millisecond}, {400, 21, "", 0},
		{500, 2, "", 2 * time.Second}, {500, 3, "", 0},
		{429, 1, "", 0}, {429, 1, "7", 7 * time.Second}, {429, 3, "7", 0}, {503, 1, "11", 0},
	} {
		response := &http.Response{StatusCode: c.status, Header: http.Header{"Retry-After": {c.retryAfter}}}
		testutil.Equal(t, fmt.Sprint(c), repeatDelay(c.failures, nil, response), c.want)
	}
}
