package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func TestAVerdictFinishesTheRequestThatAsked(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	first := n.request(q).waits()
	second := n.request(q).waits()
	n.sends(ask(0), ask(1))
	n.receives(refused(1, time.Minute))
	second.is(quota.Limited).retriesAfter(time.Minute)
	first.waits()
	n.receives(admitted(0))
	if charge := first.is(quota.Admitted).Charges[0]; charge.Remaining != 9 || charge.Reset != time.Minute {
		t.Errorf("the charge is %+v", charge)
	}
}

func TestACostAboveTheBurstNeedsNoAsk(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	n.requestCosting(11, q).is(quota.TooCostly)
	n.sendsNothing()
}

func TestANewLeaderGetsTheOpenAsksUnderTheirOldIDs(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	n.request(q)
	r := n.request(q)
	n.sends(ask(0), ask(1))
	n.receives(admitted(0))
	n.wait(300 * ms)
	n.changeLeader()
	n.sends(synced, with(wire.Resent, 300*ms, ask(1)))
	n.receives(admitted(1))
	r.is(quota.Admitted)
}

func TestACancelledAskIsWithdrawnUntilALedgerConfirms(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	r := n.request(q)
	n.sends(ask(0))
	n.agent.Cancel(&r.Request, n.now)
	r.is(quota.Unavailable)
	withdrawal := with(wire.Resent|wire.Withdrawn, 0, ask(0))
	n.sends(withdrawal)

	n.receives(admitted(0))
	n.changeLeader()
	n.sends(synced, withdrawal)
	n.receives(wire.Message{Kind: wire.Verdict, Flags: wire.Withdrawn})
	n.changeLeader()
	n.sends(synced)
}

func TestANodeBucketIsOnlyReservedUntilTheVerdict(t *testing.T) {
	shared := rate(10, time.Hour)
	local := rate(1, time.Hour)
	local.ID = 2
	local.Consistency = quota.Node
	for name, test := range map[string]struct {
		verdict wire.Message
		parked  quota.Outcome
	}{
		"admitted": {admitted(0), quota.Limited},
		"refused":  {refused(0, time.Minute), quota.Admitted},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, shared, local)
			n.request(shared, local).waits()
			parked := n.request(local).waits()
			n.sends(ask(0))
			n.receives(test.verdict)
			parked.is(test.parked)
		})
	}
}

func TestARefusalIsCachedFromWhenItWasAskedFor(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	n.request(q)
	n.sends(ask(0))
	n.wait(100 * ms)
	n.receives(refused(0, time.Second))
	n.wait(890 * ms)
	n.request(q).is(quota.Limited).retriesAfter(110 * ms)
	n.sendsNothing()
	n.wait(10 * ms)
	n.request(q).waits()
	n.sends(ask(1))
}

func TestACachedRefusalDoesNotCoverACheaperRequest(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	n.requestCosting(5, q)
	n.receives(refused(0, time.Minute))
	n.requestCosting(5, q).is(quota.Limited)
	n.requestCosting(4, q).waits()
}

func TestWhatEndsACachedRefusal(t *testing.T) {
	q := rate(10, time.Hour)
	for name, end := range map[string]func(*node){
		"Forget":            func(n *node) { n.receives(message(wire.Forget, 0, 0)) },
		"Forget of all":     func(n *node) { n.receives(with(wire.All, 0, message(wire.Forget, 0, 0))) },
		"Reset":             func(n *node) { n.receives(message(wire.Reset, 1, 0)) },
		"a new session":     func(n *node) { n.changeLeader() },
		"a refund":          func(n *node) { n.agent.Spend(q, ref.Key, -1, n.now) },
		"five idle seconds": func(n *node) { n.wait(5300 * ms) },
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, q)
			n.request(q)
			n.sends(ask(0))
			n.receives(refused(0, time.Minute))
			n.request(q).is(quota.Limited)
			end(n)
			n.request(q).waits()
		})
	}
}

func TestARefusalWithNoCacheIsAskedAgain(t *testing.T) {
	q := rate(10, time.Hour)
	n := newNode(t, q)
	r := n.request(q)
	n.receives(with(wire.NoCache, 0, refused(0, time.Minute)))
	r.is(quota.Limited)
	n.request(q).waits()
	n.sends(ask(0), ask(1))
}

func TestASpendIsResentUntilItIsSettled(t *testing.T) {
	q := rate(100, time.Hour)
	n := newNode(t, q)
	n.agent.Spend(q, ref.Key, 30, n.now)
	n.agent.Spend(q, ref.Key, 20, n.now)
	n.sends(message(wire.Spend, 1, 30), message(wire.Spend, 2, 20))
	n.receives(wire.Message{Kind: wire.Settled, ID: 1})
	n.changeLeader()
	n.sends(synced, message(wire.Spend, 2, 20))
	if n.agent.Drained() {
		t.Error("the node is drained with a spend unsettled")
	}
	n.receives(wire.Message{Kind: wire.Settled, ID: 2})
	if !n.agent.Drained() {
		t.Error("the node is not drained with every spend settled")
	}
}
