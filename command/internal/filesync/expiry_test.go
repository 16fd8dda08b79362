package filesync

import (
	"fmt"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/config"
	"github.com/authd-proxy/authd/internal/policy"
)

func expiringIn(t *testing.T, year int) *config.Files {
	return parse(t, fmt.Sprintf(`
quota "rate-limit" "a" {
  path       = "a"
  rate       = 1
  expires_at = "%d-01-01T00:00:00Z"
}
list "l" {
  entries     = ["brief", "lasting"]
  expirations = { brief = "%[1]d-01-01T00:00:00Z" }
}`, year))
}

func TestABlockThatHasExpiredIsSkipped(t *testing.T) {
	n := &testNode{T: t, cluster: &machine{policy.NewState()}, dir: t.TempDir()}
	n.start(expiringIn(t, 2001))
	n.want("", "it expired at 2001-01-01T00:00:00Z, so the block is skipped", "entries that have expired, and are skipped: 1")
	if list := policy.Get[*policy.List](n.cluster.state, "l"); fmt.Sprint(list.Entries, list.Expirations) != "[lasting] map[]" {
		t.Errorf("got %+v", list)
	}
	n.apiWrites("a=7")
	n.reloadFiles(expiringIn(t, 2001))
	n.reloadFiles(expiringIn(t, 2002))
	n.want("a=7")
}

func TestARestartRevivesNothingThatExpiredButTakesALaterDeadline(t *testing.T) {
	n := &testNode{T: t, cluster: &machine{policy.NewState()}, dir: t.TempDir()}
	n.start(expiringIn(t, 2200))
	n.want("a=1")
	n.cluster.state, _ = n.cluster.state.Apply(policy.Command{Expire: time.Date(2200, 1, 1, 0, 0, 0, 0, time.UTC)})
	n.start(expiringIn(t, 2200))
	n.want("")
	n.start(expiringIn(t, 2201))
	n.want("a=1")
}
