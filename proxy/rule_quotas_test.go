package proxy

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/observe/traffic"
	"github.com/authd-proxy/authd/internal/testutil"
	"github.com/authd-proxy/authd/quota"
)

func patientQuotaReads(c *Config) { c.quotaReadTimeout = testutil.Timeout }

const rulesOnBalance = `
rule "low" {
  when   = "path == '/export' && quotas.credit.remaining < 3"
  action = "deny"
}
rule "before" {
  action  = "set_header"
  headers = { "X-Left" = "{{quotas.credit.remaining}} of {{quotas.credit.limit}}, {{quotas.credit.known}}" }
}
rule "after" {
  phase   = "response"
  action  = "set_header"
  headers = { "X-Used" = "{{quotas['credit'].used}}" }
}`

func TestARuleActsBeforeTheLimit(t *testing.T) {
	t.Parallel()
	n := start(t, twoUsers+namedRoute("api", rulesOnBalance)+balance("credit", 4, byEntity), patientQuotaReads)
	hasHeader(t, n.get("/export", bearer("u1")).has("X-Used", "1").seen().Header, "X-Left", "4 of 4, true")
	hasHeader(t, n.get("/export", bearer("u1")).has("X-Used", "2").seen().Header, "X-Left", "3 of 4, true")
	n.expect("/export", bearer("u1"), 403, 403)
	n.expect("/export", bearer("u2"), 200)
	for user, want := range map[string]int{"u1": 403, "u2": 0} {
		found, err := n.proxy.Explain(n.view, traffic.Question{User: user, Target: "/export"})
		testutil.Must(t, err)
		testutil.Equal(t, "the explained status for "+user, found.Status, want)
	}
	n.expect("/other", bearer("u1"), 200, 200, 429)

	n.write(balance("credit", 5_000_000, byEntity, `path = "elsewhere/"`))
	if left := n.get("/", bearer("u2")).seen().Header.Get("X-Left"); !strings.HasSuffix(left, "of 5000000, true") {
		t.Errorf("a large amount reads %q", left)
	}
}

func TestARuleReadsFreeSlots(t *testing.T) {
	t.Parallel()
	b, release := newHoldingBackend(t)
	n := start(t, `quota "concurrency" "work" { max_concurrent = 2 }
`+openRoute(b.URL, `rule "shed" {
  when   = "path == '/cheap' && slots.work.remaining <= 1"
  action = "deny"
  status = 503
}`), patientQuotaReads)
	held := n.dial().request("GET /hold")
	b.await(t, 1)
	n.expect("/cheap", "", 503)
	release()
	held.reply().is(200)
	testutil.Eventually(t, "the slot to be free", func() bool { return n.get("/cheap").StatusCode == http.StatusOK })
}

// unreadableLimiter admits as usual, but cannot read a bucket.
type unreadableLimiter struct{ Limiter }

func (unreadableLimiter) Remaining(context.Context, *quota.Definition, quota.Key) (int64, bool, error) {
	return 0, false, errors.New("no leader")
}

func TestAQuotaThatCannotBeReadCountsAsUnspentAndStillLimits(t *testing.T) {
	t.Parallel()
	n := start(t, openRoute("ECHO", rulesOnBalance)+balance("credit", 4), func(c *Config) { c.Limiter = unreadableLimiter{c.Limiter} })
	n.expect("/export", "", 200, 200, 200)
	hasHeader(t, n.get("/export").seen().Header, "X-Left", "4 of 4, false")
	n.expect("/export", "", 429)
}
