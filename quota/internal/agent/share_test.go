package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func (n *node) isDegraded(want bool) {
	n.t.Helper()
	if got := n.agent.OnShare(); got != want {
		n.t.Fatalf("OnShare is %t, want %t", got, want)
	}
}

func TestAnUnansweredAskStartsDegradedModeAndAWelcomeEndsIt(t *testing.T) {
	q := rate(9, 1000*time.Hour)
	n := newNode(t, q)
	first := n.request(q)
	n.wait(890 * ms)
	first.waits()
	n.isDegraded(false)
	n.wait(10 * ms)
	n.isDegraded(true)

	first.is(quota.Admitted)
	n.request(q).is(quota.Admitted)
	n.request(q).is(quota.Admitted)
	n.request(q).is(quota.Limited)
	n.sends(ask(0), hello)

	n.receives(wire.Message{Kind: wire.Welcome})
	n.isDegraded(false)
	n.sends(synced, message(wire.Spend, 1, 3), with(wire.Resent|wire.Withdrawn, 900*ms, ask(0)))
	n.request(q).waits()
}

func TestWhatAShareHasRefilledIsNotReported(t *testing.T) {
	q := rate(9, 9*time.Second)
	n := newNode(t, q)
	n.request(q)
	n.wait(900 * ms)
	n.requestCosting(2, q).is(quota.Admitted)
	n.sends(ask(0), hello)
	// The share refills a token in 3 s.
	n.wait(3100 * ms)
	n.receives(wire.Message{Kind: wire.Welcome})
	n.sends(synced, message(wire.Spend, 1, 2), with(wire.Resent|wire.Withdrawn, 4*time.Second, ask(0)))
}

func TestAStrictRequestGetsNoShare(t *testing.T) {
	q := rate(9, time.Hour)
	q.Consistency = quota.Strict
	n := newNode(t, q)
	r := n.request(q)
	n.wait(2890 * ms)
	r.waits()
	n.wait(10 * ms)
	r.is(quota.Unavailable)
}

func TestAPausedProcessReadsItsAnswersBeforeItTimesOut(t *testing.T) {
	q := rate(9, time.Hour)
	n := newNode(t, q)
	n.wait(time.Second)
	r := n.request(q)
	n.sends(ask(0))
	n.now = n.now.Add(time.Second)
	n.wait(40 * ms)
	r.waits()
	n.receives(admitted(0))
	r.is(quota.Admitted)
	n.isDegraded(false)
}

func TestDegradedModeHasAShareOfTheSlots(t *testing.T) {
	q := slots(4)
	n := newNode(t, q)
	first := n.request(q)
	n.wait(900 * ms)
	first.is(quota.Admitted)
	n.request(q).is(quota.Admitted)
	n.request(q).is(quota.Busy)
	n.sends(acquire(firstTicket), hello)
	n.receives(wire.Message{Kind: wire.Welcome})
	n.sends(hold(2), synced)
}

func TestAShareIsRoundedUpToOneRequest(t *testing.T) {
	q := rate(9, 9*time.Hour)
	n := newNode(t, q)
	first := n.requestCosting(5, q)
	n.wait(900 * ms)
	first.is(quota.Admitted)
	// The share refills a token in 3 hours.
	n.requestCosting(5, q).is(quota.Limited).retriesAfterAbout(15 * time.Hour)
	n.request(q).is(quota.Limited).retriesAfterAbout(9 * time.Hour)
	n.sends(wire.Message{Kind: wire.Ask, N: 1, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: 5}}}, hello)

	// A link that comes and goes lets no second one pass.
	n.receives(wire.Message{Kind: wire.Welcome})
	second := n.requestCosting(5, q)
	n.wait(900 * ms)
	second.is(quota.Limited)
	n.now = n.now.Add(second.Decision.RetryAfter)
	n.requestCosting(5, q).is(quota.Admitted)
}

// committed is a replica in which every bucket has spent so many tokens.
type committed float64

func (c committed) Balance(_ *bucket.Rule, _ quota.Key, now bucket.Time) bucket.State {
	return bucket.State{Spent: float64(c), At: now}
}

func (committed) Charged(string, uint64) uint64 { return 0 }

func TestARequestAboveTheShareNeedsTheCommittedBalance(t *testing.T) {
	q := rate(90, 1000*time.Hour)
	for name, test := range map[string]struct {
		spent committed
		cost  int64
		want  quota.Outcome
	}{
		"above a full share":               {40, 50, quota.Admitted},
		"above a full share and the rest":  {41, 50, quota.Limited},
		"above a small share":              {70, 20, quota.Admitted},
		"above a small share and the rest": {71, 20, quota.Limited},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNodeWith(t, test.spent, q)
			first := n.requestCosting(test.cost, q)
			n.wait(900 * ms)
			first.is(test.want)
			n.requestCosting(test.cost, q).is(quota.Limited)
		})
	}
}
