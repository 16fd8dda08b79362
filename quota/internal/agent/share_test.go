package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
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
