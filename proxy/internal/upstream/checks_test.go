package upstream

import (
	"bytes"
	"io"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
)

func TestScriptedCheck(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	var role atomic.Value
	role.Store("primary")
	address := n.raw(func(w wire) {
		w.send("hello 1\n")
		line, _ := w.ReadString('\n')
		w.send("you said " + line + "\x00\xffrole:" + role.Load().(string) + "\n")
	})
	check := &policy.HealthCheck{Interval: ms(10), Timeout: forever, Steps: []policy.CheckStep{
		{ExpectRegex: `hello \d+\n`}, {SendHex: "69 6e66 6f"}, {Send: "\n", Expect: "said info\n"}, {ExpectHex: "00ff"}, {Expect: "role:primary"},
	}}
	pool := n.backend(policy.Backend{HealthCheck: check}, "tcp://"+address)
	n.awaitCheck(pool, traffic.ServerUp, "ok")
	role.Store("replica")
	n.awaitCheck(pool, traffic.ServerDown, `step 5: the expected text did not come; got "role:replica\n"`)

	check = &policy.HealthCheck{Interval: ms(10), Timeout: forever, Steps: []policy.CheckStep{{SendSecret: "s3cret\n", Expect: "OK"}}}
	n.backend(policy.Backend{HealthCheck: check}, "tcp://"+address)
	n.awaitCheck(pool, traffic.ServerDown, "step 1: the expected text did not come")

	silent := n.raw(func(w wire) { _, _ = io.Copy(io.Discard, w) })
	n.backend(policy.Backend{HealthCheck: &policy.HealthCheck{Interval: ms(10), Timeout: ms(20), Steps: []policy.CheckStep{{Expect: "hi"}}}}, "tcp://"+silent)
	n.awaitCheck(pool, traffic.ServerDown, `step 1: the expected text did not come; got ""`)
}

func TestReadyMadeChecksJudgeAnswers(t *testing.T) {
	const greeting, denied = "\x02\x00\x00\x00\x0a8", "\x0f\x00\x00\x02\xff\x15\x04#28000denied"
	const noEntry = "E\x00\x00\x00\x11C28000\x00Mno\x00\x00\x00"
	for _, c := range []struct {
		protocol           policy.CheckProtocol
		user, answer, want string
	}{
		{"postgresql", "", "R\x00\x00\x00\x08\x00\x00\x00\x03", "ok"},
		{"postgresql", "", "E\x00\x00\x00\x16C57P03\x00Mstarting\x00\x00", `answered "starting"`},
		{"postgresql", "", noEntry, "ok"},
		{"postgresql", "ann", noEntry, `answered "no"`},
		{"postgresql", "", "HTTP/1.1 400 Bad Request\r\n", "not PostgreSQL's"},
		{"mysql", "", greeting + denied, "ok"},
		{"mysql", "ann", greeting + denied, `answered "denied"`},
		{"mysql", "ann", greeting + "\x01\x00\x00\x02\xfe\x01\x00\x00\x04\x00", "ok"},
		{"mysql", "", "\x07\x00\x00\x00\xff\x10\x04many", `answered "many"`},
		{"mysql", "", "\x01\x00\x00\x00\xff", `answered ""`},
		{"mysql", "", "\x00\x00\x00\x00", "not MySQL's"},
		{"redis", "", "+PONG\r\n", "ok"},
		{"redis", "", "-LOADING \x1b[2J\r\n", `answered "-LOADING \x1b[2J"`},
		{"smtp", "", "220-a\r\n220 b\r\n250-c\r\n250 d\r\n", "ok"},
		{"smtp", "", "220 a\r\n421 busy\r\n", `answered "421 busy"`},
		{"smtp", "", "", "EOF"},
	} {
		conn := struct {
			io.Reader
			io.Writer
		}{strings.NewReader(c.answer), new(bytes.Buffer)}
		got := "ok"
		if err := dialogueOf(&policy.HealthCheck{Protocol: c.protocol, User: c.user})(conn); err != nil {
			got = err.Error()
		}
		if !strings.HasSuffix(got, c.want) {
			t.Errorf("%s answering %q: got %q, want %q", c.protocol, c.answer, got, c.want)
		}
	}
}

func TestAgentAnswers(t *testing.T) {
	before := agentReport{state: agentDraining, percent: 30, scaled: true}
	for answer, want := range map[string]agentReport{
		"75%":                   {agentUp, 75, true},
		"UP, 0%":                {agentUp, 0, true},
		"maxconn:5 ready":       {agentUp, 30, true},
		"down backing up 50%":   {agentDown, 30, true},
		"stopped#up 5%":         {agentDown, 30, true},
		"up maint\t4000000000%": {agentInMaintenance, maxAgentPercent, true},
		"-5%":                   before,
		"":                      before,
		"HTTP/1.1 400 up":       before,
	} {
		got, _ := before.after(answer)
		testutil.Equal(t, answer, got, want)
	}
}

func TestAgentSetsWeightAndState(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	var answer atomic.Value
	answer.Store("up")
	agent := n.raw(func(w wire) {
		if line, _ := w.ReadString('\n'); line == "state?\n" {
			w.send(answer.Load().(string) + "\n")
		}
	})
	// A server on a Unix socket has no agent, so it keeps its weight.
	socket := t.TempDir() + "/b"
	n.serveOn(n.listen("unix", socket), says("b", http.StatusOK))
	check := &policy.AgentCheck{Port: netip.MustParseAddrPort(agent).Port(), Interval: ms(10), Timeout: forever, Send: "state?\n"}
	pool := n.backend(policy.Backend{Balance: policy.RoundRobin, AgentCheck: check}, n.named("a").URL, "unix://"+socket)
	for _, step := range []struct {
		answer string
		state  traffic.ServerState
		share  int
	}{{"25%", "up", 2}, {"drain", "draining", 0}, {"fail", "down", 0}, {"what?", "down", 0}, {"up 100%", "up", 5}} {
		answer.Store(step.answer)
		testutil.Eventually(t, step.answer, func() bool { return strings.Contains(pool.Status().Servers[0].Agent, step.answer) })
		testutil.Equal(t, step.answer+": the state", pool.Status().Servers[0].State, step.state)
		testutil.Equal(t, step.answer+": requests out of 10", strings.Count(gets(pool, 10), "a"), step.share)
	}
}

func TestAServerDoesNotStayDownWithABackendThatIsGone(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	checked := n.serve(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
	tracked := n.backend(policy.Backend{HealthCheck: &policy.HealthCheck{Path: "/", Interval: ms(10), Timeout: forever}}, checked.URL)
	pool := n.backend(policy.Backend{Name: "follower", HealthCheck: &policy.HealthCheck{Track: "api"}}, n.named("a").URL)
	n.awaitCheck(pool, traffic.ServerDown, "")

	// Only replication can take a tracked backend away, so the test does it by hand.
	pools := pool.pools
	pools.mu.Lock()
	delete(pools.named, "api")
	pools.noteTrackers()
	pools.mu.Unlock()
	n.awaitCheck(pool, traffic.ServerUp, `not checked: backend "api" does not exist`)

	pools.mu.Lock()
	defer pools.mu.Unlock()
	pools.named["api"] = tracked
}

func TestTrackingAnotherBackend(t *testing.T) {
	t.Parallel()
	n := newNode(t, true)
	var status atomic.Int64
	status.Store(http.StatusInternalServerError)
	checked := n.serve(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(status.Load())) })
	tracked := n.backend(policy.Backend{HealthCheck: &policy.HealthCheck{Path: "/", Interval: ms(10), Timeout: forever}}, checked.URL)
	n.awaitCheck(tracked, traffic.ServerDown, "")
	other := n.named("a")
	pool := n.backend(policy.Backend{Name: "follower", HealthCheck: &policy.HealthCheck{Track: "api"}}, other.URL)
	testutil.Equal(t, "a new backend whose host is down", get(pool), string(NoServer))
	status.Store(http.StatusOK)
	n.awaitCheck(pool, traffic.ServerUp, "ok")
	testutil.Equal(t, "connections before the first request", other.connections.Load(), 0)
	testutil.Equal(t, "after it is back", get(pool), "a")

	n.override(checked.address(), func(o *policy.ServerOverride) { o.Mode = policy.Disabled })
	n.awaitCheck(pool, traffic.ServerDown, `disabled in backend "api"`)
	n.override(checked.address(), func(o *policy.ServerOverride) { o.Mode = "" })
	n.awaitCheck(pool, traffic.ServerUp, "ok")
	n.backend(policy.Backend{}, checked.URL)
	n.awaitCheck(pool, traffic.ServerUp, `not checked: backend "api" has no checks of its own`)

	_, result := n.state.Apply(policy.Command{Changes: []policy.Change{policy.Delete(policy.Ref{Kind: policy.KindBackend, Name: "api"})}})
	testutil.Equal(t, "whether deleting the tracked backend is refused", result.Err != nil, true)
}
