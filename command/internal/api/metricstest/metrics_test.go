package metricstest

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/command/internal/api/apitest"
	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/observe/accesslog"
	"github.com/authd-proxy/authd/internal/observe/certexpiry"
	"github.com/authd-proxy/authd/internal/observe/metrics"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/settings"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

const busyPolicy = `
backend "api" { urls = [%[1]q] }
route "api" {
  backend = "api"
  match { path_prefix = "/api" }
}
user "alice" {
  tokens                  = ["alice-token"]
  metric_labels           = { team = "a \"b\"" }
  max_concurrent_requests = 3
}
namespace "acme" {}
namespace "acme/eng" {}
user "bob" {
  tokens    = ["bob-token"]
  namespace = "acme/eng"
}
quota "rate-limit" "daily" {
  user           = "alice"
  rate           = 3
  interval       = "1d"
  block_interval = "1h"
}
quota "rate-limit" "trial" {
  user     = "alice"
  rate     = 1
  interval = "1d"
  shadow   = true
}
quota "concurrency" "slots" { max_concurrent = 5 }
quota "concurrency" "adaptive" {
  path           = "elsewhere"
  max_concurrent = 5
  adaptive { min_concurrent = 1 }
}
quota "lease-count" "keys" { max_leases = 1 }
`

// site is a node in front of a backend that holds /api/slow, fails /api/fail and drops /api/drop.
type site struct {
	*testing.T
	*apitest.Node
	proxyURL string
	release  func()
}

func newSite(t *testing.T) site {
	t.Parallel()
	held := make(chan struct{})
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/api/slow":
			<-held
		case "/api/fail":
			w.WriteHeader(http.StatusInternalServerError)
		case "/api/drop":
			panic(http.ErrAbortHandler)
		}
	}))
	s := site{T: t, Node: apitest.Start(t), release: sync.OnceFunc(func() { close(held) })}
	t.Cleanup(backend.Close)
	t.Cleanup(s.release)
	files, err := config.Parse("policy.hcl", fmt.Appendf(nil, busyPolicy, backend.URL))
	testutil.Must(s, err)
	var changes []policy.Change
	for _, block := range files.Blocks {
		changes = append(changes, policy.Put(block.Object))
	}
	s.write(changes...)
	testutil.Must(s, s.Proxy.Listen([]settings.Listener{{Name: "test", Address: "127.0.0.1:0"}}))
	commit, err := s.Audit.Prepare([]settings.AuditDevice{{Type: "file", Name: "local", Path: "/dev/null"}})
	testutil.Must(s, err)
	testutil.Must(s, commit())
	s.Metrics.WatchAccessLog(accesslog.New(hclog.NewNullLogger()))
	s.Metrics.WatchTracing(func() (sent, dropped uint64) { return 0, 0 })
	s.Metrics.WatchCertificates(func() []certexpiry.Certificate {
		return []certexpiry.Certificate{{ID: certexpiry.ID{Use: certexpiry.Admin}, NotAfter: time.Unix(1, 0)}}
	})
	s.proxyURL = "http://" + s.Proxy.Addresses()["test"]
	return s
}

func (s site) write(changes ...policy.Change) {
	s.Helper()
	result, err := s.Cluster.Write(s.Context(), policy.Command{Changes: changes})
	testutil.Must(s, err)
	if result.Err != nil {
		s.Fatal(result.Err)
	}
}

func (s site) send(method, url, token, body string, want int) string {
	s.Helper()
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	testutil.Must(s, err)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	testutil.Must(s, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	testutil.Must(s, err)
	if response.StatusCode != want {
		s.Fatalf("%s: got %d, want %d: %s", url, response.StatusCode, want, text)
	}
	return string(text)
}

func (s site) visit(token, path string, statuses ...int) {
	s.Helper()
	for _, status := range statuses {
		s.send(http.MethodGet, s.proxyURL+path, token, "", status)
	}
}

func (s site) scrape() string {
	s.Helper()
	return s.send(http.MethodGet, s.URL+"/metrics", apitest.RootToken, "", http.StatusOK)
}

// expect waits for each line, since a request is counted just after its answer.
func (s site) expect(lines ...string) (scraped string) {
	s.Helper()
	defer func() {
		if s.Failed() {
			s.Log(scraped)
		}
	}()
	for _, line := range lines {
		testutil.Eventually(s, "the metrics hold "+line, func() bool {
			if strings.Contains(scraped, "\nauthd_"+line+"\n") {
				return true
			}
			scraped = s.scrape()
			return false
		})
	}
	return scraped
}

// exercise does one of everything, and returns the metrics.
func (s site) exercise() string {
	s.visit("alice-token", "/api/private-path", 200, 200, 200, 429, 429)
	s.visit("bob-token", "/api/fail", 500)
	s.visit("bob-token", "/nowhere", 404)
	s.visit("", "/api", 401)
	s.send(http.MethodPost, s.proxyURL+"/api/drop", "bob-token", "x", 502)
	for _, status := range []int{200, 429} {
		s.send(http.MethodPut, s.URL+"/v1/sys/keys", apitest.RootToken, `{"user":"bob"}`, status)
	}
	return s.expect(`route_request_duration_seconds_count{route="api"} 8`, `request_errors_total{reason="server_failed"} 1`, `concurrent_requests_current 0`)
}

func TestWhatIsCounted(t *testing.T) {
	s := newSite(t)
	scraped := s.exercise()
	const alice = `team="a \"b\"",username="alice"}`
	s.expect(
		`user_requests_total{code="2xx",`+alice+` 3`, `user_requests_total{code="4xx",`+alice+` 2`, `user_request_errors_total{`+alice+` 2`,
		`user_requests_429_total{`+alice+` 2`, `user_requests_429_total{username="bob"} 0`,
		`user_request_backend_requests_total{`+alice+` 3`, `user_concurrent_requests_capacity{`+alice+` 3`,
		`user_request_backend_errors_total{username="bob"} 2`, `user_requests_total{code="4xx",username=""} 1`,
		`namespace_requests_total{code="5xx",namespace="acme"} 2`,
		`route_requests_total{code="5xx",route="api"} 2`, `route_requests_total{code="4xx",route=""} 1`,
		`route_request_duration_seconds_bucket{route="api",le="60"} 8`, `request_errors_total{reason="unauthenticated"} 1`,
		`backend_requests_total{backend="api",code="2xx"} 3`, `backend_requests_total{backend="api",code="4xx"} 0`, `backend_request_errors_total{backend="api"} 2`,
		`quota_admitted_total{name="daily",type="rate-limit"} 3`, `quota_refused_total{name="daily",type="rate-limit"} 2`, `quota_blocked_keys{name="daily",type="rate-limit"} 1`,
		`quota_admitted_total{name="trial",type="rate-limit"} 1`, `quota_refused_total{name="trial",type="rate-limit"} 0`,
		`quota_admitted_total{name="slots",type="concurrency"} 5`, `quota_refused_total{name="slots",type="concurrency"} 0`,
		`quota_admitted_total{name="keys",type="lease-count"} 1`, `quota_refused_total{name="keys",type="lease-count"} 1`, `quota_leases_in_use{name="keys",type="lease-count"} 1`,
		`raft_role{role="leader"} 1`, `raft_has_quorum 1`, `ready 1`, `ledger_on_share 0`,
	)
	if strings.Contains(scraped, `quota_shadow_refused_total{name="trial",type="rate-limit"} 0`) {
		t.Error("the shadow quota would have refused")
	}
	for _, private := range []string{"127.0.0.1", "private-path", "-token", "user:alice"} {
		if strings.Contains(scraped, private) {
			t.Errorf("the metrics hold %q", private)
		}
	}
	gathered := s.send(http.MethodGet, s.URL+"/v1/sys/stats", apitest.RootToken, "", 200)
	if want := `{"type":"rate-limit","name":"daily","admitted":3,"refused":2,"shadow_refused":0,"blocked_keys":1,"slots_in_use":0,"queued":0}`; !strings.Contains(gathered, want) {
		t.Errorf("sys/stats lacks %s: %s", want, gathered)
	}
}

func TestGaugesFollowARequestInFlight(t *testing.T) {
	s := newSite(t)
	var client sync.WaitGroup
	client.Go(func() { s.visit("alice-token", "/api/slow", 200) })
	s.expect(`backend_active_requests{backend="api"} 1`, `backend_servers{backend="api",state="up"} 1`, `concurrent_requests_current 1`,
		`quota_slots_in_use{name="slots",type="concurrency"} 1`, `user_concurrent_requests_current{team="a \"b\"",username="alice"} 1`)
	s.release()
	client.Wait()
	s.expect(`quota_slots_in_use{name="slots",type="concurrency"} 0`)
}

func TestAClashingLabelIsPrefixedUntilItIsFree(t *testing.T) {
	s := newSite(t)
	s.visit("alice-token", "/api", 200)
	labels := map[string]string{"code": "a", "exported_code": "b", "le": "c", "exported_le": "d", "exported_exported_le": "e"}
	s.write(policy.Put(&policy.User{Name: "alice", MetricLabels: labels}), policy.Put(&policy.ProxyConfig{AnonymousMetricLabels: labels}))
	const series = `user_requests_total{code="2xx",exported_code="b",exported_exported_code="a",exported_exported_exported_le="c",exported_exported_le="e",exported_le="d",`
	s.expect(series+`username="alice"} 1`, series+`username=""} 0`)
}

func TestCountersOutlastARewriteButNotADelete(t *testing.T) {
	s := newSite(t)
	s.visit("alice-token", "/api", 200)
	s.expect(`quota_admitted_total{name="daily",type="rate-limit"} 1`)
	s.write(
		policy.Put(&policy.User{Name: "alice", MetricLabels: map[string]string{"code": "x"}}),
		policy.Put(&policy.RateLimit{Scope: policy.Scope{Name: "daily"}, Rate: 9, Accounting: policy.Accounting{GroupBy: "none"}}),
	)
	s.expect(`quota_admitted_total{name="daily",type="rate-limit"} 1`, `user_requests_total{code="2xx",exported_code="x",username="alice"} 1`)
	s.write(policy.Delete(policy.Ref{Kind: policy.KindUser, Name: "alice"}), policy.Delete(policy.Ref{Kind: policy.KindRateLimit, Name: "daily"}))
	if scraped := s.scrape(); strings.Contains(scraped, "alice") || strings.Contains(scraped, "daily") {
		t.Error("deleted objects are still reported")
	}
}

func TestLabelsOfAnonymousCallers(t *testing.T) {
	s := newSite(t)
	s.write(policy.Put(&policy.ProxyConfig{AnonymousMetricLabels: map[string]string{"dc": "eu"}}))
	s.visit("wrong", "/api", 401)
	s.expect(`user_requests_total{code="4xx",dc="eu",username=""} 1`)
}

func TestUserLabelsAreCapped(t *testing.T) {
	s := newSite(t)
	for i := range 1100 {
		for _, provider := range []string{"", "corp"} {
			s.Metrics.Observe(&traffic.Record{Caller: traffic.NewCaller(provider, fmt.Sprint("u", i)), Status: 200, Ending: traffic.Completed})
		}
	}
	s.expect(`user_requests_total{code="2xx",username="*"} 100`, `user_requests_total{code="2xx",username="corp:*"} 1100`)
	// None of those users exists, so the scrape has made room.
	s.visit("bob-token", "/api", 200)
	s.expect(`user_requests_total{code="2xx",username="bob"} 1`)
}

func TestOpenMetricsOpenNothingElse(t *testing.T) {
	s := newSite(t)
	s.send(http.MethodGet, s.URL+"/metrics", "", "", 403)
	s.API.OpenMetrics(true)
	for path, status := range map[string]int{"/metrics": 200, "/v1/sys/metrics?format=prometheus": 200, "/v1/sys/stats": 403, "/debug/pprof/heap": 403} {
		s.send(http.MethodGet, s.URL+path, "", "", status)
	}
	for path, status := range map[string]int{"": 200, "goroutine?debug=1": 200, "cmdline": 404, "profile?seconds=301": 400} {
		s.send(http.MethodGet, s.URL+"/debug/pprof/"+path, apitest.RootToken, "", status)
	}
}

func TestAShadowQuotaOnGuessesCountsEachRequestOnce(t *testing.T) {
	s := newSite(t)
	s.send(http.MethodPut, s.URL+"/v1/sys/quotas/rate-limit/guesses", apitest.RootToken, `{"count":"auth_failures","rate":1,"interval":"24h","shadow":true}`, 204)
	for range 3 {
		s.visit("wrong", "/api", 401)
	}
	s.visit("bob-token", "/api", 200)
	s.expect(`route_request_duration_seconds_count{route="api"} 4`, `quota_shadow_refused_total{name="guesses",type="rate-limit"} 3`)
}

func usualRecord() *traffic.Record {
	return &traffic.Record{
		Caller: traffic.NewCaller("", "alice"), Route: &policy.Route{Name: "api", Backend: "api"},
		Charges:  []quota.Charge{{Quota: &quota.Definition{Name: "q"}}},
		Attempts: 1, Status: 200, Total: 800 * time.Microsecond, Ending: traffic.Completed,
	}
}

func TestObserveAllocatesNothing(t *testing.T) {
	m := metrics.New()
	record := usualRecord()
	if allocations := testing.AllocsPerRun(100, func() { m.Observe(record) }); allocations != 0 {
		t.Errorf("%v allocations for each request", allocations)
	}
}

func BenchmarkObserve(b *testing.B) {
	m := metrics.New()
	record := usualRecord()
	b.ReportAllocs()
	for b.Loop() {
		m.Observe(record)
	}
}
