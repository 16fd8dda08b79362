package proxy

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/authd-proxy/authd/internal/observe/logdedup"
	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// slowQuota refills too slowly to matter in a test.
func slowQuota(name string, rate int, lines ...string) string {
	return fmt.Sprintf("\nquota \"rate-limit\" %q {\nrate = %d\ninterval = \"1d\"\n%s\n}\n", name, rate, strings.Join(lines, "\n"))
}

const (
	quotaHeadersOn = "\nquota_config { enable_rate_limit_response_headers = true }\n"
	oneSlot        = "\nquota \"concurrency\" \"slots\" { max_concurrent = 1 }\n"
	twoUsers       = "\nuser \"u1\" { tokens = [\"u1\"] }\nuser \"u2\" { tokens = [\"u2\"] }\n"
)

func from(address string) string { return "X-Forwarded-For: " + address }

// scriptedResponse answers with the status, cost and size that the query asks for.
func scriptedResponse(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	query := r.URL.Query()
	if query.Has("cost") {
		w.Header().Set("X-Tokens", query.Get("cost"))
	}
	if status, err := strconv.Atoi(query.Get("status")); err == nil {
		w.WriteHeader(status)
	}
	size, _ := strconv.Atoi(query.Get("size"))
	_, _ = w.Write(make([]byte, size))
}

func TestRefusalHasVaultsBodyAndRetryAfter(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+slowQuota("q", 1))
	n.get("/").is(200).has("X-Ratelimit-Limit", "").has("RateLimit", "")
	got := n.get("/kv/x?secret=1").is(429).has("Content-Type", "application/json").has("X-Ratelimit-Limit", "")
	testutil.Equal(t, "the body", got.body, `{"errors":["request path \"kv/x\": rate limit quota exceeded"]}`+"\n")
	if wait, _ := strconv.Atoi(got.Header.Get("Retry-After")); wait > 86400 || wait < 86400-int(testutil.Timeout.Seconds()) {
		t.Errorf("Retry-After is %d, want about a day", wait)
	}
	testutil.Equal(t, "the body", n.get(`/%22%0A<é`).body, `{"errors":["request path \"\\\"\\n\u003cé\": rate limit quota exceeded"]}`+"\n")
	record := n.recordOf("/kv/x")
	testutil.Equal(t, "the record", fmt.Sprint(record.Ending, " ", record.DecidedBy.Quota.Name), "rate_limited q")
	n.expect("/sys/health", "", 200, 200)
}

func TestRetryAfterIsTrue(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+`
quota "rate-limit" "q" {
  rate     = 1
  interval = "1200ms"
}`)
	var got reply
	testutil.Eventually(t, "a refusal", func() bool { got = n.get("/"); return got.StatusCode == http.StatusTooManyRequests })
	wait, err := strconv.Atoi(got.Header.Get("Retry-After"))
	testutil.Must(t, err)
	time.Sleep(time.Duration(wait) * time.Second) // the wait is the thing under test
	n.get("/").is(200)
}

func TestQuotaHeaders(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+openRoute("ECHO")+slowQuota("tight", 7, "burst = 3")+slowQuota("wide", 11, "stack = true")+
		slowQuota("unseen", 1, "shadow = true")+oneSlot)
	first := n.get("/").has("X-Ratelimit-Limit", "7").has("X-Ratelimit-Remaining", "2").has("X-Ratelimit-Reset", "12343")
	for name, want := range map[string]string{
		"RateLimit-Policy": `"slots";q=1;qu="concurrent-requests", "tight";q=7;w=86400;authd-burst=3, "wide";q=11;w=86400`,
		"RateLimit":        `"slots";r=0, "tight";r=2;t=12343, "wide";r=10;t=7855`,
	} {
		testutil.Equal(t, name, strings.Join(slices.Sorted(strings.SplitSeq(first.Header.Get(name), ", ")), ", "), want)
	}
	n.get("/").has("X-Ratelimit-Remaining", "1")
	n.get("/").has("X-Ratelimit-Remaining", "0")
	got := n.get("/").is(429)
	wait := got.Header.Get("Retry-After")
	got.has("X-Ratelimit-Limit", "7").has("X-Ratelimit-Remaining", "0").has("X-Ratelimit-Reset", wait).has("RateLimit", `"tight";r=0;t=`+wait)
	n.get("/sys/health").is(200).has("X-Ratelimit-Limit", "")
}

func TestPolicyFieldIsInWholeNumbers(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+openRoute("ECHO"))
	for fields, want := range map[string]string{
		"rate = 0.1":                         "q=1;w=10",
		"rate = 5\ninterval = \"500ms\"":     "q=10;w=1;authd-burst=5",
		"rate = 7\nperiod = \"week\"":        "q=7;w=604800",
		"rate = 7\nperiod = \"month\"":       "q=7",
		"rate = 9999\ncount = \"bytes_out\"": `q=9999;qu="content-bytes";w=1`,
	} {
		n.write("quota \"rate-limit\" \"é\" {\n" + fields + "\n}")
		n.get("/").has("RateLimit-Policy", `"%C3%A9";`+want)
	}
}

func TestBucketsByAddress(t *testing.T) {
	t.Parallel()
	text := openRoute("ECHO") + slowQuota("q", 1)
	trusting := start(t, listener(trustLoopback)+text)
	wary := start(t, text)
	for i, address := range []string{"192.0.2.1", "192.0.2.2", "192.0.2.1"} {
		trusting.expect("/", from(address), []int{200, 200, 429}[i])
		wary.expect("/", from(address), []int{200, 429, 429}[i])
	}
	trusting.expect("/", from("::ffff:192.0.2.2"), 429)
	trusting.expect("/", from("2001:db8::1"), 200)
	trusting.expect("/", from("2001:db8::2"), 429)
}

func TestEverySpellingOfAPathCounts(t *testing.T) {
	t.Parallel()
	spellings := []string{"/login/", "//login", "/x/../login", "/%6cogin", "/%2Flogin"}
	n := start(t, openRoute("ECHO")+slowQuota("q", len(spellings), `path = "login"`))
	for _, path := range spellings {
		n.expect(path, "", 200)
	}
	n.expect("/login", "", 429)
	n.expect("/logins", "", 200)
}

func TestQuotasSeeTheCaller(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`
namespace "n1" {}
namespace "n1/c" {}
user "parent" {
  namespace = "n1"
  tokens    = ["parent"]
}
user "child" {
  namespace = "n1/c"
  tokens    = ["child"]
}
user "gold" {
  namespace = "n1/c"
  roles     = ["gold"]
  tokens    = ["gold"]
}`+slowQuota("tenant", 2, `path = "n1"`, "inheritable = true")+slowQuota("gold", 1, `role = "gold"`, `group_by = "header:x-project"`))
	n.expect("/", bearer("parent"), 200)
	n.expect("/", bearer("child"), 200, 429)
	n.get("/", bearer("gold"), "X-Project: a").is(200)
	n.get("/", bearer("gold"), "X-Project: b").is(200)
	n.get("/", bearer("gold"), "X-Project: a").is(429)
}

func TestStackedQuotasAreChargedTogether(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+twoUsers+slowQuota("each", 5, `group_by = "entity_then_ip"`)+slowQuota("cap", 10, `group_by = "none"`, "stack = true"))
	n.expect("/", bearer("u1"), 200, 200, 200, 200, 200, 429, 429, 429)
	n.expect("/", bearer("u2"), 200, 200, 200, 200, 200, 429)
}

func TestDenialsAreChargedOnlyByAddress(t *testing.T) {
	t.Parallel()
	n := start(t, twoUsers+namedRoute("api", match(`path_prefix = "/api"`), `auth { users = ["u1"] }`)+slowQuota("shared", 1, `group_by = "none"`))
	denials := func() {
		n.expect("/api", bearer("wrong"), 401)
		n.expect("/api", bearer("u2"), 403)
		n.expect("/missing", bearer("u2"), 404)
	}
	denials()
	n.expect("/api", bearer("u1"), 200, 429)
	n.write(slowQuota("shared", 3, `group_by = "ip"`))
	denials()
	n.expect("/api", bearer("wrong"), 429)
}

func TestCost(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO", "cost = 4")+slowQuota("q", 10))
	n.expect("/", "", 200, 200, 429)
	n.write(openRoute("ECHO", "cost = 11"))
	if got := n.get("/").is(400).has("Retry-After", ""); !strings.Contains(got.body, "cost of 11 is above the burst of 10") {
		t.Errorf("the body is %s", got.body)
	}
}

func TestReportedCost(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+openRoute(newBackend(t, scriptedResponse).URL, `cost_header = "x-tokens"`)+
		slowQuota("tokens", 100)+slowQuota("calls", 1000, "stack = true", "cost = 1"))
	// Each answer shows what is left once its own cost is taken.
	for _, step := range [][2]string{{"cost=30", "70"}, {"cost=0", "70"}, {"", "69"}, {"cost=-5", "68"}, {"cost=NaN", "67"}, {"cost=2.5", "64"}, {"cost=5000", "0"}} {
		n.get("/?"+step[0]).is(200).has("X-Ratelimit-Remaining", step[1])
	}
	if wait, _ := strconv.Atoi(n.get("/").is(429).Header.Get("Retry-After")); wait < 49*86400 {
		t.Errorf("Retry-After is %d, which does not cover the debt", wait)
	}
	n.write(slowQuota("tokens", 100, `path = "elsewhere"`))
	n.get("/").has("X-Ratelimit-Remaining", "992")
}

func TestGRPCIsChargedByItsTrailerAndRefusedInItsOwnTerms(t *testing.T) {
	t.Parallel()
	_, client, ctx := startGRPC(t, slowQuota("tokens", 6))
	for _, want := range []codes.Code{codes.OK, codes.OK, codes.ResourceExhausted} {
		_, err := client.Check(ctx, &healthpb.HealthCheckRequest{})
		testutil.Equal(t, "the code", status.Code(err), want)
	}
}

func TestCountingErrors(t *testing.T) {
	t.Parallel()
	n := start(t, twoUsers+openRoute(newBackend(t, scriptedResponse).URL)+slowQuota("q", 2, `count = "errors"`))
	n.expect("/", "", 200, 200, 200)
	n.expect("/?status=500", "", 500, 500, 500)
	n.expect("/?status=422", "", 422)
	n.expect("/", bearer("wrong"), 401)
	n.expect("/", "", 429)
}

func TestCountingBytes(t *testing.T) {
	t.Parallel()
	b := newBackend(t, scriptedResponse)
	out := start(t, openRoute(b.URL)+slowQuota("q", 100_000, `count = "bytes_out"`))
	out.post("/", io.LimitReader(zeros{}, 200_000)).is(200)
	out.expect("/?size=60000", "", 200, 200, 429)
	in := start(t, openRoute(b.URL)+slowQuota("q", 100_000, `count = "bytes_in"`))
	in.expect("/?size=200000", "", 200)
	for _, status := range []int{200, 200, 429} {
		in.post("/", io.LimitReader(zeros{}, 60_000)).is(status)
	}
}

func TestAuthFailuresLockAnAddressOut(t *testing.T) {
	t.Parallel()
	n := start(t, listener(trustLoopback)+namingRoute+twoUsers+`user "ann" { `+passwordHash(t, "pw")+` }`+slowQuota("q", 3, `count = "auth_failures"`))
	n.expect("/", basic("ann", "pw"), 200, 200, 200, 200)
	n.expect("/", bearer("u1"), 200, 200, 200, 200)
	n.expect("/", "", 401, 401, 401, 401)
	n.expect("/", basic("ann", "wrong"), 401)
	n.expect("/", bearer("wrong"), 401)
	// A right credential beside it does not make a guess free.
	n.get("/", bearer("wrong"), "X-Api-Key: u2").is(200)
	for _, credential := range []string{basic("ann", "wrong"), bearer("wrong"), basic("ann", "pw"), bearer("u1"), ""} {
		n.expect("/", credential, 429)
	}
	n.get("/", basic("ann", "pw"), from("192.0.2.1")).is(200)
}

// countInParallel counts the requests that get status, of one for each header.
func (n *node) countInParallel(status int, headers ...string) (count int) {
	var wires []*rawConn
	for _, header := range headers {
		wires = append(wires, n.dial().request("GET /", header))
	}
	for _, w := range wires {
		if w.reply().StatusCode == status {
			count++
		}
	}
	return count
}

func TestParallelGuessesAreNotAllTried(t *testing.T) {
	t.Parallel()
	n := start(t, namingRoute+`user "ann" { `+passwordHash(t, "pw")+` }`+slowQuota("q", 5, `count = "auth_failures"`))
	testutil.Equal(t, "the first logins admitted", n.countInParallel(200, slices.Repeat([]string{basic("ann", "pw")}, 30)...), 30)
	var guesses []string
	for i := range 30 {
		guesses = append(guesses, basic("ann", strconv.Itoa(i)), bearer(strconv.Itoa(i)))
	}
	testutil.Equal(t, "the guesses tried", n.countInParallel(401, guesses...), 5)
}

func TestShadowQuotaLogsAFewLinesAndRefusesNobody(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+slowQuota("trial", 1, "shadow = true")+slowQuota("real", 40))
	testutil.Equal(t, "the requests admitted", n.countInParallel(200, slices.Repeat([]string{"X-A: 1"}, 45)...), 40)
	if lines := strings.Count(n.logged(), "would have refused a request: quota=trial"); lines == 0 || lines > 3*logdedup.LinesPerSubject {
		t.Errorf("%d lines were logged: %s", lines, n.logged())
	}
}

func TestSlotIsFreedHoweverTheRequestEnds(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, openRoute(b.URL)+oneSlot)
	n.write(strings.Replace(namedRoute("dead", match(`path_prefix = "/dead"`), "auth { required = false }"), "ECHO", refusingURL(t), 1))

	leaver := n.dial().request("GET /hold/leave")
	b.await(t, 1)
	testutil.Equal(t, "the body", n.get("/x").is(429).has("Retry-After", "1").body, `{"errors":["request path \"x\": concurrency quota exceeded"]}`+"\n")
	testutil.Must(t, leaver.Close())
	n.recordOf("/hold/leave")

	stayer := n.dial().request("GET /hold/stay")
	b.await(t, 2)
	release()
	stayer.reply().is(200)
	n.expect("/dead", "", 502, 502)
	n.expect("/", "", slices.Repeat([]int{200}, 20)...)
}

// panickingLimiter panics at the first amount that it is asked to spend.
type panickingLimiter struct {
	Limiter
	done atomic.Bool
}

func (p *panickingLimiter) Spend(*quota.Definition, quota.Key, int64) {
	if !p.done.Swap(true) {
		panic("on purpose")
	}
}

func TestPanicFreesTheSlotAndBreaksTheResponse(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO")+oneSlot+slowQuota("q", 1<<20, `count = "bytes_out"`), func(c *Config) { c.Limiter = &panickingLimiter{Limiter: c.Limiter} })
	if _, err := http.ReadResponse(n.dial().request("GET /panic").reader, nil); err == nil {
		t.Error("the client got a response")
	}
	testutil.Equal(t, "the ending", n.recordOf("/panic").Ending, traffic.Panicked)
	testutil.Equal(t, "the panic being logged", strings.Contains(n.logged(), "on purpose"), true)
	n.get("/").is(200)
}

func TestWebSocketHoldsItsSlot(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute(newBackend(t, echoMessages).URL)+namedRoute("plain", match(`path_prefix = "/plain"`), "auth { required = false }")+oneSlot)
	conn, _ := openWebSocket(t, n)
	n.get("/plain").is(429)
	testutil.Must(t, conn.CloseNow())
	n.recordOf("/socket")
	n.get("/plain").is(200)
}

func TestUsersOwnCapQueues(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, openRoute(b.URL)+`
user "ann" {
  tokens                  = ["a"]
  max_concurrent_requests = 1
  queue_timeout           = "1m"
}`)
	first := n.dial().request("GET /hold", bearer("a"))
	b.await(t, 1)
	second := n.dial().request("GET /hold", bearer("a"))
	testutil.Eventually(t, "the second request to arrive", func() bool { return n.proxy.inFlight.Load() == 2 })
	n.get("/").is(200)
	testutil.Equal(t, "the requests at the backend", b.requests.Load(), 2)
	release()
	first.reply().is(200)
	second.reply().is(200)
}
