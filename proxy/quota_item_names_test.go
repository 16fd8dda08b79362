package proxy

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func wantItemNames(t *testing.T, got reply, want string) {
	t.Helper()
	for _, field := range []string{"RateLimit", "RateLimit-Policy"} {
		var names []string
		for item := range strings.SplitSeq(strings.Join(got.Header.Values(field), ", "), ", ") {
			name, _, _ := strings.Cut(item, ";")
			names = append(names, name)
		}
		slices.Sort(names)
		testutil.Equal(t, "the names in "+field, strings.Join(names, " "), want)
	}
}

func TestQuotasOfOneNameAreDistinctItems(t *testing.T) {
	t.Parallel()
	n := start(t, quotaHeadersOn+openRoute("ECHO")+slowQuota("api", 1)+`quota "concurrency" "api" { max_concurrent = 9 }`)
	wantItemNames(t, n.get("/").is(200), `"api" "api/concurrency"`)
	wantItemNames(t, n.get("/").is(429), `"api"`)
	// The rate limit exempts this path, and the other quota keeps its name.
	wantItemNames(t, n.get("/sys/health").is(200), `"api/concurrency"`)
}

func TestAQuotaDoesNotTakeTheNameOfABackendsItem(t *testing.T) {
	t.Parallel()
	b := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("RateLimit", `"api";r=5, "api/authd";r=6`)
		w.Header().Set("RateLimit-Policy", `"api";q=9, "api/authd";q=9`)
	})
	n := start(t, quotaHeadersOn+openRoute(b.URL)+slowQuota("api", 9)+oneSlot)
	wantItemNames(t, n.get("/").is(200), `"api" "api/authd" "api/authd/authd" "slots"`)
}
