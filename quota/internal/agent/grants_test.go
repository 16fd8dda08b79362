package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const grantID = 7

func want(tokens int64) wire.Message {
	return wire.Message{Kind: wire.Want, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: tokens}}}
}

func grant(id uint64, tokens int64) wire.Message {
	return wire.Message{Kind: wire.Grant, ID: id, Items: []wire.Item{{Ref: ref, Revision: 1, Amount: tokens}}}
}

// hotNode returns a node that has had four asks admitted, and has just sent a Want.
func hotNode(t *testing.T) (*node, *quota.Definition) {
	q := rate(1000, time.Second)
	n := newNode(t, q)
	for range 4 {
		n.request(q).waits()
	}
	// Four tokens in the shortest span that is measured, 5 ms, are 80 in a grant's life, and the node adds half.
	n.sends(ask(0), ask(1), ask(2), ask(3), want(120))
	n.receives(admitted(0), admitted(1), admitted(2), admitted(3))
	return n, q
}

func TestAGrantAdmitsUntilItIsUsedUp(t *testing.T) {
	n, q := hotNode(t)
	n.receives(grant(grantID, 10))
	for range 10 {
		n.request(q).is(quota.Admitted)
	}
	// The seventh request found under half of the grant left, and renewed it.
	n.sends(want(210))
	n.request(q).waits()
	n.sends(ask(4))
}

func TestARecallReturnsTheUnusedTokens(t *testing.T) {
	n, q := hotNode(t)
	n.receives(grant(grantID, 10))
	n.requestCosting(3, q).is(quota.Admitted)
	n.receives(message(wire.Recall, grantID-1, 0))
	n.sendsNothing()
	n.receives(message(wire.Recall, grantID, 0))
	n.sends(message(wire.Return, grantID, 7))
	n.request(q).waits()
	n.sends(ask(4))
}

func TestAGrantExpiresCountingFromItsWant(t *testing.T) {
	n, _ := hotNode(t)
	n.wait(40 * ms)
	n.receives(grant(grantID, 10))
	n.wait(50 * ms)
	n.sendsNothing()
	n.wait(10 * ms)
	n.sends(message(wire.Return, grantID, 10))
}

func TestAnExpiredGrantAdmitsNothingEvenBeforeTheNextTick(t *testing.T) {
	n, q := hotNode(t)
	n.receives(grant(grantID, 10))
	n.now = n.now.Add(100*ms - 1)
	n.request(q).is(quota.Admitted)
	n.now++
	n.request(q).waits()
}

func TestAGrantIsRenewedWhenHalfIsUsed(t *testing.T) {
	n, q := hotNode(t)
	n.receives(grant(grantID, 10))
	n.requestCosting(6, q).is(quota.Admitted)
	n.wait(10 * ms)
	n.sends(want(90))
	n.receives(grant(grantID+1, 50))
	n.sends(message(wire.Return, grantID, 4))
	n.requestCosting(50, q).is(quota.Admitted)
}

func TestAGrantEndsWithItsSession(t *testing.T) {
	n, q := hotNode(t)
	n.receives(grant(grantID, 10))
	n.changeLeader()
	n.sends(synced)
	n.request(q).waits()
}

func TestDrainReturnsTheGrant(t *testing.T) {
	n, _ := hotNode(t)
	n.receives(grant(grantID, 10))
	n.agent.Drain(n.now)
	n.sends(message(wire.Return, grantID, 10))
}

func TestAStrictKeyWantsNoGrant(t *testing.T) {
	q := rate(1000, time.Second)
	q.Consistency = quota.Strict
	n := newNode(t, q)
	for range 5 {
		n.request(q).waits()
	}
	n.sends(ask(0), ask(1), ask(2), ask(3), ask(4))
}
