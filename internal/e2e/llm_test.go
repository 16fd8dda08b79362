package e2e

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// modelServer streams one chunk, and the rest once it is released if the request's query says "hold".
type modelServer struct {
	url     string
	calls   atomic.Int64
	release chan struct{}
}

func startModelServer(t *testing.T) *modelServer {
	m := &modelServer{release: make(chan struct{})}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		m.calls.Add(1)
		_, _ = io.WriteString(w, "data: {\"choices\":[{\"delta\":{\"content\":\"a secret answer\"}}]}\n\n")
		w.(http.Flusher).Flush()
		if r.URL.Query().Has("hold") {
			select {
			case <-m.release:
			case <-r.Context().Done():
			}
		}
		_, _ = io.WriteString(w, "data: {\"choices\":[],\"usage\":{\"prompt_tokens\":1000,\"completion_tokens\":100}}\n\ndata: [DONE]\n\n")
	}))
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	m.url = server.URL
	return m
}

// example returns a file of hcl-examples with each env(NAME...) replaced. values alternates names and values.
func example(t *testing.T, name string, values ...string) string {
	text := fileText(filepath.Join(repository, "hcl-examples", name))
	for i := 0; i < len(values); i += 2 {
		before, rest, found := strings.Cut(text, `env("`+values[i]+`"`)
		testutil.Equal(t, "the example reads "+values[i], found, true)
		_, rest, _ = strings.Cut(rest, ")")
		text = fmt.Sprintf("%s%q%s", before, values[i+1], rest)
	}
	return text
}

func chatBody(model string, maxTokens int) string {
	return fmt.Sprintf(`{"model":%q,"max_tokens":%d,"stream":true,"messages":"a secret prompt"}`, model, maxTokens)
}

func (n *node) chatURL(query string) string {
	return "http://" + n.proxyAddress + "/v1/chat/completions" + query
}

func (n *node) awaitSpend(team, want string) {
	n.t.Helper()
	testutil.Eventually(n.t, team+" to have spent "+want, func() bool {
		usage := n.api(http.MethodGet, "sys/quotas/rate-limit/budget/usage?key="+team, "").body
		return strings.Contains(usage, `"used":`+want+"}") || strings.Contains(usage, `"used":`+want+",")
	})
}

func TestTeamBudgetsForAModelServer(t *testing.T) {
	t.Parallel()
	m := startModelServer(t)
	all := startCluster(t, example(t, "llm-budgets.hcl", "ADA_TOKEN", "ada", "HELPDESK_TOKEN", "helpdesk", "MODEL_SERVER", m.url)+
		`access_log { path = "../access.log" }`)
	// Each subtest goes on from the last one's state.
	t.Run("reports show money", func(t *testing.T) { reportsShowMoney(t, all.forSubtest(t)) })
	t.Run("prices are objects", func(t *testing.T) { pricesAreObjects(t, all.forSubtest(t)) })
	t.Run("parallel calls", func(t *testing.T) { parallelCalls(t, all.forSubtest(t), m) })
	t.Run("the leader crashes", func(t *testing.T) { leaderCrashesInMidStream(t, all.forSubtest(t), m) })
}

func reportsShowMoney(t *testing.T, all nodes) {
	n := all[0]
	// The budget must not start afresh while the test runs.
	n.cli("quota", "patch", "budget", "period=total")
	wantStatus(t, http.StatusOK, send(http.MethodPost, n.chatURL(""), chatBody("llama3:8b", 500), bearer("ada")...))
	n.awaitSpend("research", "0.00028")
	wantContains(t, n.cli("quota", "usage", "budget"), "0.00028", "212.49972", "212.5 (override)")
	wantContains(t, n.cli("quota", "report", "budget"), "research", "0.00028", "212.5")
	wantContains(t, n.cli("quota", "explain", "-user=ada", "-model=other", "POST", "/v1/chat/completions"), "has no price", "rate=212.5")
	wantContains(t, n.get("/v1/usage", bearer("ada")...).body, `"limit":212.5,"used":0.00028`, `"unit":"tokens"`)

	log := filepath.Join(n.dir, "access.log")
	testutil.Eventually(t, "the call's line", func() bool { return strings.Contains(fileText(log), "llama3:8b") })
	wantContains(t, fileText(log), `,"model":"llama3:8b","input_tokens":1000,"cached_input_tokens":0,"output_tokens":100,"spend":0.00028,"usage_estimated":false`)
	testutil.Equal(t, "a prompt or an answer in a log", strings.Contains(fileText(log)+n.log.String(), "a secret"), false)
}

func pricesAreObjects(t *testing.T, all nodes) {
	n := all[0]
	n.cli("model", "write", "org/dear:*", "output_price=5")
	n.cli("model", "patch", "org/dear:*", "output_price=10000")
	wantContains(t, all[1].cli("model", "list"), "org/dear:*", "llama*")
	wantContains(t, all[1].api(http.MethodGet, "sys/models/org%2Fdear:%2A", "").body, `"output_price":10000`)
	wantContains(t, n.cli("export"), `model "org/dear:*"`, "output_price = 10000", "input_price  = 0\n")
	wantContains(t, n.cli("history"), "org/dear:*")
	n.writeConfig("../prices.hcl", `model "org/applied" { input_price = 1.5 }`)
	n.cli("apply", filepath.Join(n.dir, "prices.hcl"))
	wantContains(t, n.cli("model", "read", "org/applied"), "1.5")
	n.cli("model", "delete", "org/applied")
	for body, fault := range map[string]string{`{}`: "write 0 for one that is free", `{"input_price":-1}`: "input_price", `{"input_price":1e-7}`: "6 decimal places"} {
		r := n.api(http.MethodPut, "sys/models/bad", body)
		wantStatus(t, http.StatusBadRequest, r)
		wantContains(t, r.body, fault)
	}
	wantContains(t, n.api(http.MethodPut, "sys/models/LLAMA*", `{"input_price":1}`).body, "letter case is ignored")
}

// parallelCalls makes calls that each reserve 1 and cost 1.
func parallelCalls(t *testing.T, all nodes, m *modelServer) {
	all[0].cli("quota", "delete", "tokens")
	all[0].cli("quota", "override", "write", "budget", "support", "rate=10")
	for _, n := range all {
		// A read makes the node catch up with the writes.
		n.cli("quota", "override", "read", "budget", "support")
	}
	m.calls.Store(0)
	got := atOnce(100, func(i int) reply {
		return send(http.MethodPost, all.at(i).chatURL(""), chatBody("org/dear:1", 100), bearer("helpdesk")...)
	})
	// A busy machine may also get 503, which is never an overspend.
	if calls := m.calls.Load(); calls > 10 || calls == 0 || int(calls) != got[200] || (got[503] == 0 && !maps.Equal(got, map[int]int{200: 10, 429: 90})) {
		t.Errorf("%d calls reached the backend, and the clients got %v", calls, got)
	}
}

// leaderCrashesInMidStream has a stream on the leader and one on a follower, which each reserve 4 and cost 1.
func leaderCrashesInMidStream(t *testing.T, all nodes, m *modelServer) {
	all[0].cli("quota", "override", "write", "budget", "research", "rate=10")
	all[0].cli("quota", "reset", "budget")
	leader := all.leader()
	survivor := all[0]
	if survivor == leader {
		survivor = all[1]
	}
	var stream *bufio.Reader
	for _, n := range []*node{leader, survivor} {
		n.cli("quota", "override", "read", "budget", "research")
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, n.chatURL("?hold"), strings.NewReader(chatBody("org/dear:1", 400)))
		testutil.Must(t, err)
		request.Header.Set("Authorization", "Bearer ada")
		response, err := http.DefaultClient.Do(request)
		testutil.Must(t, err)
		t.Cleanup(func() { _ = response.Body.Close() })
		testutil.Equal(t, "the status", response.StatusCode, http.StatusOK)
		stream = bufio.NewReader(response.Body)
		_, err = stream.ReadString('\n')
		testutil.Must(t, err)
	}
	leader.kill()
	survivor.awaitSpend("research", "8")
	testutil.Eventually(t, "the new leader to refuse what the reservations leave no room for", func() bool {
		r := send(http.MethodPost, survivor.chatURL(""), chatBody("org/dear:1", 400), bearer("ada")...)
		if r.status == http.StatusOK {
			t.Fatal("a call has overspent the budget")
		}
		return r.status == http.StatusTooManyRequests
	})
	close(m.release)
	rest, err := io.ReadAll(stream)
	testutil.Must(t, err)
	testutil.Equal(t, "the rest of the stream", string(rest), "\ndata: [DONE]\n\n")
	// The dead node's call keeps its reservation.
	survivor.awaitSpend("research", "5")
}
