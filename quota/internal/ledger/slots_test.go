package ledger_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

func oneSlot() *quota.Definition {
	return &quota.Definition{ID: 1, Revision: 1, Measure: quota.Slots, Max: 1, MaxQueue: 1}
}

func acquire(ticket uint64) wire.Message { return message(wire.Acquire, ticket, 0) }

func hold(change int64) wire.Message { return message(wire.Hold, 0, change) }

// slot assigns the last free slot, to be filled for validity.
func slot(ticket uint64, validity time.Duration) wire.Message {
	m := message(wire.Slot, ticket, 0)
	m.Span = validity
	return m
}

func noSlot(ticket uint64) wire.Message { return with(wire.Refused, message(wire.Slot, ticket, 0)) }

// answersPoll checks for a Poll, and sends holds before its Polled.
func (n *node) answersPoll(holds ...wire.Message) {
	n.t.Helper()
	round := n.receivesOne(wire.Poll).ID
	n.sends(append(holds, message(wire.Polled, round, 0))...)
}

// takenByB returns a cluster whose only slot node b holds.
func takenByB(t *testing.T) *cluster {
	c := newCluster(t, oneSlot())
	c.b.sends(acquire(1))
	c.b.receives(slot(1, 700*ms))
	return c
}

func TestAnIdleSlotMovesToTheNodeThatWantsIt(t *testing.T) {
	c := takenByB(t)
	c.a.sends(acquire(2))
	c.a.receivesNothing()
	c.b.answersPoll(hold(-1))
	c.a.receives(slot(2, 700*ms))
}

func TestATicketIsRefusedOnlyAfterAPoll(t *testing.T) {
	c := takenByB(t)
	c.a.sends(acquire(2))
	c.a.receivesNothing()
	c.b.answersPoll()
	c.a.receives(noSlot(2))
}

func TestAnUnansweredPollEndsAfter400ms(t *testing.T) {
	c := takenByB(t)
	c.a.sends(acquire(2))
	c.wait(390 * ms)
	c.a.receivesNothing()
	c.wait(10 * ms)
	c.a.receives(noSlot(2))
}

func TestTheQueueIsBoundedAndGetsTheNextSlot(t *testing.T) {
	c := takenByB(t)
	c.a.sends(with(wire.Queue, acquire(2)))
	c.b.answersPoll()
	c.a.receives(with(wire.Queue, noSlot(2)))
	c.a.sends(with(wire.Queue, acquire(3)))
	c.b.answersPoll()
	c.a.receives(noSlot(3))
	c.b.sends(hold(-1))
	c.a.receives(slot(2, 700*ms))
}

func TestSlotsAreExtendedOnlyWithinTheLease(t *testing.T) {
	c := takenByB(t)
	ping := wire.Message{Kind: wire.Ping, N: 123}
	c.wait(490 * ms)
	c.b.sends(ping)
	c.b.receives(wire.Message{Kind: wire.ExtendSlots, N: 123, Span: 210 * ms}, wire.Message{Kind: wire.Poll, ID: 2})
	c.wait(10 * ms)
	c.b.sends(ping)
	c.b.receivesNothing()
}

func TestANewLeaderCountsTheSlotsInUseBeforeItAssignsAny(t *testing.T) {
	c := takenByB(t)
	c.failOver()
	c.a.sends(synced, acquire(2))
	c.a.receivesNothing()
	c.b.sends(hold(1), synced)
	c.b.answersPoll()
	c.a.receives(noSlot(2))
}

func TestANewLeaderWaitsForASilentMemberUntilItsSlotsHaveExpired(t *testing.T) {
	c := takenByB(t)
	c.failOver()
	c.a.sends(synced, acquire(2))
	c.wait(690 * ms)
	c.a.receivesNothing()
	c.wait(10 * ms)
	c.commit()
	c.a.receives(slot(2, 700*ms))
}

func TestASilentNodeLosesItsSlotsAfterFourSeconds(t *testing.T) {
	c := takenByB(t)
	c.wait(3900 * ms)
	c.a.sends(with(wire.Queue, acquire(2)))
	c.commit()
	c.a.receives(with(wire.Queue, noSlot(2)))
	c.wait(100 * ms)
	c.a.receivesNothing()
	c.wait(10 * ms)
	c.a.receives(slot(2, 590*ms))
}
