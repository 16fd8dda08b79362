package e2e

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/authd-proxy/authd/internal/testutil"
)

const signingSecret = "a secret of at least thirty-two bytes"

// settling is a cluster whose charges are settled later, and the nodes of it that take requests.
type settling struct{ limits }

func TestChargesThatAreSettledLater(t *testing.T) {
	t.Parallel()
	b := startBackend(t)
	settleOn(t, startCluster(t, b.openRoute()+limitsPolicy), b)
}

func TestMixedReleasesSettleCharges(t *testing.T) {
	needFirstRelease(t)
	t.Parallel()
	b := startBackend(t)
	all := newCluster(t, 3, b.openRoute()+limitsPolicy)
	all[2].program = *firstRelease
	all.start()
	for name, leader := range map[string]*node{"the old release leads": all[2], "the new release leads": all[0]} {
		all.moveLeaderTo(leader)
		t.Run(name, func(t *testing.T) { settleOn(t, all[:2], b) })
	}
}

func settleOn(t *testing.T, serving nodes, b *backend) {
	for name, run := range map[string]func(settling){
		"logins in parallel": settling.parallelLogins,
		"expired tokens":     settling.expiredTokens,
		"a refund and reset": settling.refundAcrossReset,
		"a reported cost":    settling.reportedCost,
	} {
		t.Run(name, func(t *testing.T) { run(settling{limits{t, serving.forSubtest(t), b}}) })
	}
}

func (s settling) serve(handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	s.Cleanup(server.Close)
	return server.URL
}

// guard writes the login protection, and the route /login with a provider of this type.
func (s settling) guard(provider string) {
	s.quota("guesses", `"rate": 10, "count": "auth_failures", "block_interval": "15m", "consistency": "strict"`)
	s.put("auth-providers/sso", provider)
	s.put("routes/login", fmt.Sprintf(`"match": {"path_prefix": "/login"}, "url": %q, "auth": {"methods": ["sso"]}`, s.backend.url))
}

func (s settling) wantLogins(want map[int]int, count int, token func(i int) string) {
	s.Helper()
	if got := atOnce(count, func(i int) reply { return s.at(i).get("/login", bearer(token(i))...) }); !maps.Equal(got, want) {
		s.Errorf("%d logins got %v, want %v", count, got, want)
	}
}

func (s settling) parallelLogins() {
	var calls atomic.Int64
	issuer := s.serve(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		time.Sleep(100 * time.Millisecond) // a slow issuer is the thing under test
		_, _ = fmt.Fprintf(w, `{"active": %t, "sub": "ann"}`, r.PostFormValue("token")[0] == 'r')
	})
	s.guard(fmt.Sprintf(`"type": "oauth", "introspection_url": %q, "timeout": "30s"`, issuer))
	s.wantLogins(map[int]int{200: 14}, 14, func(i int) string { return fmt.Sprint("right", i) })
	calls.Store(0)
	s.wantLogins(map[int]int{401: 10, 429: 40}, 50, func(i int) string { return fmt.Sprint("wrong", i) })
	s.Logf("%d of 50 guesses reached the issuer", calls.Load())
}

func (s settling) expiredTokens() {
	s.guard(fmt.Sprintf(`"type": "jwt", "algorithms": ["HS256"], "secret": %q`, signingSecret))
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"sub": "ann", "exp": 1}).SignedString([]byte(signingSecret))
	testutil.Must(s, err)
	s.wantLogins(map[int]int{401: 12}, 12, func(int) string { return token })
}

// meter writes a quota of 1,000 and the route /metered, whose requests pay 100 at first.
func (s settling) meter(handler http.HandlerFunc) {
	s.quota("metered", `"path": "metered", "rate": 1000, "interval": "8000h", "consistency": "strict"`)
	s.put("routes/metered", fmt.Sprintf(
		`"match": {"path_prefix": "/metered"}, "url": %q, "auth": {"required": false}, "cost": 100, "cost_header": "X-Tokens"`, s.serve(handler)))
}

func (s settling) wantRemaining(want string, r reply) {
	s.Helper()
	testutil.Equal(s, "X-Ratelimit-Remaining", r.header.Get("X-Ratelimit-Remaining"), want)
}

func (s settling) reportedCost() {
	s.meter(func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Tokens", "900") })
	s.wantRemaining("100", s.at(1).get("/metered"))
}

func (s settling) refundAcrossReset() {
	arrived := make(chan struct{})
	release := make(chan struct{})
	s.meter(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/metered/long" {
			close(arrived)
			select {
			case <-release:
			case <-r.Context().Done():
			}
			w.Header().Set("X-Tokens", "1")
		}
		_, _ = io.WriteString(w, "done")
	})
	long := make(chan reply, 1)
	go func() { long <- s.at(1).get("/metered/long") }()
	select {
	case <-arrived:
	case r := <-long:
		s.Fatalf("the long request got %v", r)
	}
	s.at(1).cli("quota", "reset", "metered")
	s.wantRemaining("900", s.at(1).get("/metered"))
	close(release)
	wantStatus(s, http.StatusOK, <-long)
	s.wantRemaining("800", s.at(1).get("/metered"))
}
