package proxy

import (
	"fmt"
	"net/http"
	"strconv"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

func TestAnOpenCircuitAnswers503WithRetryAfter(t *testing.T) {
	t.Parallel()
	failing := newBackend(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "200")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	n := start(t, oneSlot+fmt.Sprintf(`
backend "api" {
  urls              = [%q]
  fail_status_codes = [429]
  when_all_ejected  = "refuse"
}
route "api" {
  backend = "api"
  auth { required = false }
}`, failing.URL))
	n.get("/first").is(429)
	n.recordOf("/first")
	for _, path := range []string{"/second", "/third"} {
		wait, _ := strconv.Atoi(n.get(path).is(503).Header.Get("Retry-After"))
		if wait < 100 || wait > 200 {
			t.Errorf("Retry-After is %d, want about 200", wait)
		}
		record := n.recordOf(path)
		testutil.Equal(t, "the ending and the attempts", fmt.Sprint(record.Ending, " ", record.Attempts), "circuit_open 0")
	}
}
