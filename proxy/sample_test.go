package proxy

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/adaptive"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// samplingLimiter shows a test the samples that the proxy takes.
type samplingLimiter struct {
	Limiter
	samples chan adaptive.Sample
}

func (l samplingLimiter) Sample(_ *quota.Charge, s adaptive.Sample) { l.samples <- s }

func startSampled(t *testing.T, handler http.HandlerFunc, backendLines string) (*node, chan adaptive.Sample) {
	samples := make(chan adaptive.Sample, 16)
	text := fmt.Sprintf(`
backend "b" {
  urls = [%q]
  %s
}
route "all" {
  backend = "b"
  auth { required = false }
}
quota "concurrency" "q" {
  max_concurrent = 8
  adaptive {}
}`, newBackend(t, handler).URL, backendLines)
	return start(t, text, func(c *Config) { c.Limiter = samplingLimiter{c.Limiter, samples} }), samples
}

func nextSample(t *testing.T, samples chan adaptive.Sample) adaptive.Sample {
	t.Helper()
	select {
	case s := <-samples:
		return s
	case <-time.After(testutil.Timeout):
		t.Fatal("no sample was taken")
		return adaptive.Sample{}
	}
}

func TestWhichStatusesAreSamples(t *testing.T) {
	t.Parallel()
	n, samples := startSampled(t, func(w http.ResponseWriter, r *http.Request) {
		status, _ := strconv.Atoi(r.URL.Path[1:])
		w.WriteHeader(status)
	}, "")
	for _, status := range []int{404, 429, 500} {
		n.get(fmt.Sprint("/", status)).is(status)
	}
	if len(samples) > 0 {
		t.Fatalf("an error was sampled as %+v", <-samples)
	}
	for status, want := range map[int]adaptive.Outcome{200: adaptive.Answered, 503: adaptive.Overloaded, 504: adaptive.Overloaded} {
		n.get(fmt.Sprint("/", status)).is(status)
		if got := nextSample(t, samples); got.Outcome != want {
			t.Errorf("%d was sampled as %+v", status, got)
		}
	}
}

func TestATimeoutIsASampleOfOverload(t *testing.T) {
	t.Parallel()
	n, samples := startSampled(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, `response_timeout = "20ms"`)
	n.get("/").is(http.StatusGatewayTimeout)
	if got := nextSample(t, samples); got.Outcome != adaptive.Overloaded {
		t.Errorf("got %+v", got)
	}
}

func TestAStreamIsSampledAtItsHead(t *testing.T) {
	t.Parallel()
	n, samples := startSampled(t, func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}, "")
	n.dial().request("GET /")
	if got := nextSample(t, samples); got.Outcome != adaptive.Answered {
		t.Errorf("got %+v", got)
	}
}

func TestASlowUploadIsNotTheBackendsLatency(t *testing.T) {
	t.Parallel()
	const pause = 300 * time.Millisecond
	arrived := make(chan struct{})
	n, samples := startSampled(t, func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		_, _ = io.Copy(io.Discard, r.Body)
	}, "")
	began := time.Now()
	c := n.dial().request("POST /", "Transfer-Encoding: chunked").send("1\r\na\r\n")
	<-arrived
	// The pause is the client's slowness, and not a wait for the proxy.
	time.Sleep(pause)
	c.send("0\r\n\r\n").reply().is(http.StatusOK)
	if got := nextSample(t, samples); got.Latency > time.Since(began)-pause/10 {
		t.Errorf("the sample of %v includes the client's pause", got.Latency)
	}
}

func TestAnOpenCircuitIsNoSample(t *testing.T) {
	t.Parallel()
	n, samples := startSampled(t, answerUnavailable, "fail_status_codes = [503]\nfail_timeout = \"1h\"\nwhen_all_ejected = \"refuse\"")
	n.get("/first").is(503)
	testutil.Equal(t, "the backend's own 503", nextSample(t, samples).Outcome, adaptive.Overloaded)
	n.recordOf("/first")
	n.get("/second").is(503)
	testutil.Equal(t, "the ending", n.recordOf("/second").Ending, "circuit_open")
	testutil.Equal(t, "further samples", len(samples), 0)
}

func answerUnavailable(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusServiceUnavailable)
}

func TestThePolicyHeaderHasTheAdaptiveLimit(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute(newBackend(t, answerUnavailable).URL)+quotaHeadersOn+`
quota "concurrency" "q" {
  max_concurrent = 4
  adaptive { min_concurrent = 3 }
}`)
	n.get("/").is(503).has("RateLimit-Policy", `"q";q=4;qu="concurrent-requests"`)
	testutil.Eventually(t, "the header to have the lower limit", func() bool {
		return n.get("/").Header.Get("RateLimit-Policy") == `"q";q=3;qu="concurrent-requests"`
	})
}
