package agent_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func stacked(id uint64, d *quota.Definition) *quota.Definition {
	d.Stack = true
	return withID(id, d)
}

// load has clients send so many requests in all, to each node in turn, and returns the number admitted. Each
// client pauses between an answer and its next request.
func (c *cluster) load(requests, clients int, pause time.Duration, quotas ...*quota.Definition) (admitted int) {
	c.t.Helper()
	sent := 0
	answered := 0
	var next func()
	next = func() {
		if sent == requests {
			return
		}
		sent++
		c.start(sent%3, quotas, func(r *request) {
			answered++
			if r.Decision.Outcome == quota.Admitted {
				admitted++
			}
			c.after(pause, next)
		})
	}
	for range clients {
		next()
	}
	c.waitUntil(func() bool { return answered == requests })
	return admitted
}

func TestAHotKeyUnderADailyQuotaRarelyAsksAndStaysExact(t *testing.T) {
	for _, traffic := range []struct {
		perSecond int64
		clients   int
		pause     time.Duration
	}{
		{1000, 1, 5 * ms}, {1000, 6, 10 * ms}, {5000, 1, step}, {20_000, 24, ms}, {100_000, 48, 2 * ms},
	} {
		for name, day := range map[string]*quota.Definition{"period": daily(1500), "interval": rate(1500, 24*time.Hour)} {
			t.Run(fmt.Sprint(name, traffic), func(t *testing.T) {
				quotas := []*quota.Definition{rate(traffic.perSecond, time.Second), stacked(2, day)}
				c := newCluster(t, 300*time.Microsecond, quotas...)
				if admitted := c.load(2400, traffic.clients, traffic.pause, quotas...); admitted != 1500 {
					t.Errorf("%d requests were admitted", admitted)
				}
				t.Logf("%d asks", c.asks())
				if c.asks() > 2400/15 {
					t.Errorf("2400 requests took %d asks", c.asks())
				}
			})
		}
	}
}

func TestOneNodeCountsDownABulkGrantExactly(t *testing.T) {
	q := daily(600)
	c := newCluster(t, ms, q)
	for left := int64(599); left >= 0; left-- {
		if got := c.request(0, q).is(quota.Admitted).Charges[0].Remaining; got != left {
			t.Fatalf("%d are said to be left, want %d", got, left)
		}
		c.wait(ms)
	}
	c.request(0, q).is(quota.Limited)
}

func TestNoBulkGrantIsWantedBesideAQuotaThatAlwaysAsks(t *testing.T) {
	day := daily(1500)
	login := stacked(2, rate(10, time.Hour))
	n := newNode(t, day, login)
	for range 10 {
		n.request(day, login).waits()
	}
	n.receives()
	for _, m := range n.ledger.Take() {
		if m.Kind != wire.Ask {
			t.Errorf("the node sent %+v", m)
		}
	}
}

func TestAFewRequestsWantLittleOfADailyQuota(t *testing.T) {
	q := daily(1500)
	n := newNode(t, q)
	for range 4 {
		n.request(q).waits()
	}
	n.sends(ask(0), ask(1), ask(2), ask(3), want(32))
}
