package limiter_test

import (
	"bytes"
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/authd-proxy/authd/internal/limiter"
	"github.com/authd-proxy/authd/quota"
)

func TestCommitsAtOneRequestASecond(t *testing.T) {
	const seconds = 60
	for name, load := range map[string]struct {
		quota *quota.Definition
		// late says that the amount is known only after the request.
		late bool
		most int
	}{
		"refills at once":         {rate(100, time.Second), false, 2},
		"refills at once, late":   {rate(100, time.Second), true, 2},
		"slots":                   {slots(5), false, 2},
		"refills between two":     {rate(10, 7*time.Second), false, seconds},
		"strict":                  {slow(1000, strict), false, seconds},
		"strict, with late costs": {slow(1000, strict), true, seconds},
	} {
		t.Run(name, func(t *testing.T) {
			onThreeNodes(t, func(t *testing.T, c *cluster) {
				before := c.commitCount()
				for range seconds {
					owed := charges(client(0), 1, load.quota)
					if load.late {
						owed[0].Cost = 0
					}
					if got := c.admit(1, owed); got.Outcome != quota.Admitted {
						t.Fatalf("got %+v", got)
					}
					c.nodes[1].Release(owed)
					if load.late {
						c.nodes[1].Spend(load.quota, client(0), 1)
					}
					time.Sleep(time.Second)
				}
				if got := c.commitCount() - before; got > load.most {
					t.Errorf("%d commits in %d s, want at most %d", got, seconds, load.most)
				}
			}, load.quota)
		})
	}
}

func TestSpendsThatNeededNoCheckpointAreNotChargedAgain(t *testing.T) {
	d := rate(100, time.Second)
	onThreeNodes(t, func(t *testing.T, c *cluster) {
		for range 20 {
			c.nodes[2].Spend(d, client(0), 20)
			time.Sleep(time.Second)
		}
		c.elect(1)
		time.Sleep(100 * time.Millisecond)
		c.expect(quota.Admitted, 2, d)
	}, d)
}

func TestDrainWarnsOfSpendingThatNoLeaderHas(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := slow(10)
		c := newCluster(t, 1, 0, d)
		c.isolate(1)
		var log bytes.Buffer
		node := limiter.New(limiter.Config{NodeID: name(1), Logger: hclog.New(&hclog.LoggerOptions{Output: &log})})
		node.SetQuotas(quota.NewSet([]*quota.Definition{d}, quota.Exemptions{}), 1)
		node.Start(port{c, 1})
		if got := node.Admit(context.Background(), charges(client(0), 1, d)); got.Outcome != quota.Admitted {
			t.Errorf("got %+v", got)
		}
		node.Drain(context.Background())
		node.Close()
		if !strings.Contains(log.String(), "quota drain incomplete") {
			t.Errorf("Drain logged:\n%s", &log)
		}
	})
}
