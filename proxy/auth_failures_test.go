package proxy

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/feature"
	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

// loginProtection is the manual's recipe, with a refill too slow to matter.
func loginProtection(lines ...string) string {
	return slowQuota("guesses", 10, append(lines, `count = "auth_failures"`, `block_interval = "15m"`)...)
}

// forEachProtocol runs test with a client of HTTP/1.1, and with one of HTTP/2.
func forEachProtocol(t *testing.T, test func(t *testing.T, client *http.Client)) {
	t.Parallel()
	t.Run("HTTP/1.1", func(t *testing.T) { test(t, &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}) })
	t.Run("HTTP/2", func(t *testing.T) { test(t, newHTTP2Client(t)) })
}

// logins is requests that are sent in parallel.
type logins struct {
	n      *node
	client *http.Client
	sent   sync.WaitGroup

	mu       sync.Mutex
	statuses map[int]int
}

func (l *logins) send(path, header string) {
	request, err := http.NewRequest(http.MethodGet, "http://"+l.n.address+path, nil)
	testutil.Must(l.n.t, err)
	request.Header.Set("Authorization", header[len("Authorization: "):])
	l.sent.Go(func() {
		response, err := l.client.Do(request)
		if err != nil {
			l.n.t.Error(err)
			return
		}
		_ = response.Body.Close()
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.statuses == nil {
			l.statuses = map[int]int{}
		}
		l.statuses[response.StatusCode]++
	})
}

func (l *logins) get(want map[int]int) {
	l.n.t.Helper()
	l.sent.Wait()
	if !maps.Equal(l.statuses, want) {
		l.n.t.Errorf("the statuses are %v, want %v", l.statuses, want)
	}
}

// newSlowIssuer is an introspection endpoint that answers only once release is called.
func newSlowIssuer(t *testing.T) (issuer *backend, release func()) {
	released := make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	issuer = newBackend(t, func(w http.ResponseWriter, r *http.Request) {
		<-released
		introspect(w, r)
	})
	t.Cleanup(release)
	return issuer, release
}

func (n *node) awaitInFlight(count int64) {
	n.t.Helper()
	testutil.Eventually(n.t, fmt.Sprintf("%d requests in flight", count), func() bool { return n.proxy.inFlight.Load() == count })
}

func forEachAccounting(t *testing.T, test func(t *testing.T, client *http.Client, start func(config string) *node)) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		for _, level := range []feature.Level{feature.First, feature.Current} {
			for _, consistency := range []string{"cluster", "strict", "node"} {
				t.Run(fmt.Sprintf("%s at level %d", consistency, level), func(t *testing.T) {
					test(t, client, func(config string) *node {
						n := start(t, config+loginProtection(fmt.Sprintf("consistency = %q", consistency)))
						n.limiter.SetLevel(level)
						return n
					})
				})
			}
		}
	})
}

func TestRightLoginsInParallelAllPass(t *testing.T) {
	forEachAccounting(t, func(t *testing.T, client *http.Client, start func(string) *node) {
		issuer, release := newSlowIssuer(t)
		n := start(oauthProvider(issuer.URL))
		l := &logins{n: n, client: client}
		for i := range 14 {
			l.send("/o", active(`"jti":`+strconv.Itoa(i)))
		}
		issuer.await(t, 10)
		n.awaitInFlight(14)
		release()
		l.get(map[int]int{200: 14})
		// They have cost nothing.
		n.expect("/o", active(`"active":false`), 401, 401, 401, 401, 401, 401, 401, 401, 401, 401, 429)
	})
}

func TestRightPasswordsInParallelAllPass(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, client *http.Client) {
		config := namingRoute + slowQuota("guesses", 1, `count = "auth_failures"`, `block_interval = "15m"`)
		hash := passwordHash(t, "pw")
		for i := range 30 {
			config += fmt.Sprintf("user \"u%d\" { %s }\n", i, hash)
		}
		l := &logins{n: start(t, config), client: client}
		for i := range 30 {
			l.send("/", basic("u"+strconv.Itoa(i), "pw"))
		}
		l.get(map[int]int{200: 30})
	})
}

func TestAFloodOfGuessesIsHeldToTheLimit(t *testing.T) {
	forEachAccounting(t, func(t *testing.T, client *http.Client, start func(string) *node) {
		issuer, release := newSlowIssuer(t)
		n := start(twoUsers + guarded("own") + oauthProvider(issuer.URL))
		flood := &logins{n: n, client: client}
		for i := range 40 {
			flood.send("/o", active(`"active":false`, `"jti":`+strconv.Itoa(i)))
		}
		issuer.await(t, 10)
		// A right guess needs no slow check, and must still not overtake the wrong ones.
		right := &logins{n: n, client: client}
		right.send("/own", bearer("u1"))
		testutil.Eventually(t, "the others to wait", func() bool { return n.proxy.attempts.Waiting() == 31 })
		release()
		flood.get(map[int]int{401: 10, 429: 30})
		right.get(map[int]int{429: 1})
		testutil.Equal(t, "the guesses tried", issuer.requests.Load(), 10)
	})
}

// busyCounter counts the attempts that must wait for those of other nodes.
type busyCounter struct {
	*limiter.Limiter
	busy atomic.Int64
}

func (b *busyCounter) Admit(ctx context.Context, charges []quota.Charge) quota.Decision {
	decision := b.Limiter.Admit(ctx, charges)
	if decision.Outcome == quota.Busy {
		b.busy.Add(1)
	}
	return decision
}

func TestNodesShareTheChecksThatABucketAllows(t *testing.T) {
	t.Parallel()
	for claim, want := range map[string]map[int]int{`"active":true`: {200: 10}, `"active":false`: {429: 10}} {
		issuer, release := newSlowIssuer(t)
		config := oauthProvider(issuer.URL) + loginProtection(`consistency = "strict"`)
		one := start(t, config)
		shared := &busyCounter{Limiter: one.limiter}
		other := start(t, config, func(c *Config) { c.Limiter = shared })
		first := &logins{n: one, client: one.client}
		second := &logins{n: other, client: other.client}
		for i := range 10 {
			first.send("/o", active(claim, `"jti":`+strconv.Itoa(i)))
		}
		issuer.await(t, 10)
		for i := range 10 {
			second.send("/o", active(claim, `"jti":`+strconv.Itoa(i)))
		}
		testutil.Eventually(t, "the second node to be told to wait", func() bool { return shared.busy.Load() > 0 || issuer.requests.Load() > 10 })
		testutil.Equal(t, "the checks in progress", issuer.requests.Load(), 10)
		release()
		first.sent.Wait()
		second.get(want)
	}
}

func TestOnlyAGuessCountsAsAFailure(t *testing.T) {
	t.Parallel()
	s := secretSigner(t)
	published := newSigner(t, "k")
	n := start(t, twoUsers+slowQuota("guesses", 3, `count = "auth_failures"`)+guarded("own")+
		jwtProvider("corp", withSecret)+jwtProvider("web", withSecret, `audience = ["web"]`)+
		jwtProvider("keys", newIssuer(t, published).at("jwks_url", "/keys"), `timeout = "30s"`, `required_claims = ["org"]`)+
		oauthProvider(newBackend(t, introspect).URL)+guarded("both", `methods = ["keys", "corp"]`)+guarded("listed", `methods = ["listed"]`)+`
auth "api_key" "listed" {
  credential "c" {
    key        = "old"
    expires_at = "2020-01-01T00:00:00Z"
  }
}`)
	issued := &policy.Key{LeaseID: "k", User: "u1", Hash: policy.HashToken("issued")}
	issued.ExpiresAt.Time = time.Now().Add(-time.Second)
	n.apply(policy.Put(issued))
	expired := at("exp", -time.Hour)
	for _, request := range [][2]string{
		{"/corp", s.bearer(expired)}, {"/both", s.bearer(expired)}, {"/corp", s.bearer(at("nbf", time.Hour))}, {"/web", s.bearer()},
		{"/keys", published.bearer(`"org":"a"`, expired)}, {"/keys", published.bearer()},
		{"/o", active(expired)}, {"/listed", "X-Api-Key: old"}, {"/own", bearer("issued")},
	} {
		n.expect(request[0], request[1], 401, 401, 401, 401)
	}
	n.apply(policy.Delete(policy.RefOf(issued)))
	n.expect("/own", "X-Api-Key: issued", 401, 401, 401, 401)
	testutil.Equal(t, "whether the audit log sees a failed login", n.recordOf("/corp").AuthFailed, true)

	// A forged token is a guess whatever it claims, and so is a wrong key beside a genuine token.
	forged := newSigner(t, "k")
	n.get("/keys", forged.bearer(`"org":"a"`, expired)).is(401)
	n.get("/keys", forged.bearer()).is(401)
	n.get("/corp", s.bearer(expired), "X-Api-Key: guess").is(401)
	n.get("/corp", s.bearer()).is(429)
}

func TestACredentialForAnotherRouteIsNoGuess(t *testing.T) {
	t.Parallel()
	s := secretSigner(t)
	published := newSigner(t, "k")
	n := start(t, twoUsers+slowQuota("guesses", 4, `count = "auth_failures"`)+guarded("own")+
		guarded("lenient", "required = false", "ignore_invalid_credentials = true")+jwtProvider("corp", withSecret)+
		jwtProvider("keys", newIssuer(t, published).at("jwks_url", "/keys"), `timeout = "30s"`)+
		oauthProvider(newBackend(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, `{"active":false}`) }).URL)+`
auth "api_key" "listed" {
  credential "c" { key = "partner" }
}`)
	n.get("/keys", published.bearer()).is(200)
	for _, request := range [][2]string{
		{"/own", s.bearer()}, {"/own", s.bearer(at("exp", -time.Hour))}, {"/own", published.bearer()}, {"/own", "X-Api-Key: partner"},
		{"/no-route", s.bearer()}, {"/keys", s.bearer()}, {"/corp", published.bearer()}, {"/corp", bearer("u1")}, {"/o", s.bearer()},
	} {
		n.expect(request[0], request[1], 401, 401, 401, 401, 401)
	}
	n.expect("/lenient", s.bearer(), 200, 200, 200, 200, 200)

	forged := newSigner(t, "k")
	n.get("/own", forged.bearer()).is(401)
	n.get("/corp", forged.bearer()).is(401)
	n.get("/own", s.bearer(), "X-Api-Key: guess").is(401)
	n.get("/own", s.bearer(), bearer("guess")).is(401)
	n.get("/corp", s.bearer()).is(429)
}
