package agent_test

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// Requests and tickets are numbered by one counter, so the first request's ticket is the second number.
const firstTicket = 2

func acquire(ticket uint64) wire.Message {
	return wire.Message{Kind: wire.Acquire, ID: ticket, N: 1, Items: []wire.Item{{Ref: ref, Revision: 1}}}
}

func hold(change int64) wire.Message { return message(wire.Hold, 0, change) }

// takeSlot has one request admitted with a slot that the node may fill for validity.
func (n *node) takeSlot(q *quota.Definition, validity time.Duration) *request {
	n.t.Helper()
	r := n.request(q).waits()
	n.sends(acquire(firstTicket))
	n.receives(with(0, validity, message(wire.Slot, firstTicket, 0)))
	return r.is(quota.Admitted)
}

func TestAnOwnedSlotIsReusedOnlyWhileItIsValid(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	n.release(n.takeSlot(q, 200*ms))
	n.wait(190 * ms)
	n.release(n.request(q).is(quota.Admitted))
	n.sendsNothing()
	n.wait(10 * ms)
	n.request(q).waits()
}

func TestExtendSlotsCountsFromThePing(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	n.release(n.takeSlot(q, 100*ms))
	pingedAt := n.now
	n.wait(100 * ms)
	n.receives(wire.Message{Kind: wire.ExtendSlots, N: int64(pingedAt), Span: 300 * ms})
	n.wait(190 * ms)
	n.release(n.request(q).is(quota.Admitted))
	n.wait(10 * ms)
	n.request(q).waits()
}

func TestAPollTakesAnIdleSlotAtOnce(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	n.release(n.takeSlot(q, time.Second))
	n.receives(message(wire.Poll, 9, 0))
	n.sends(hold(-1), message(wire.Polled, 9, 0))
}

func TestAPollTakesABusySlotWhenItComesFree(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	r := n.takeSlot(q, time.Second)
	n.receives(message(wire.Poll, 9, 0))
	n.sends(message(wire.Polled, 9, 0))
	n.release(r)
	n.sends(hold(-1))
}

func TestAnUnusedSlotGoesBackWithinASecond(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	n.release(n.takeSlot(q, time.Minute))
	n.wait(time.Second)
	n.sends(hold(-1))
}

func TestANewLeaderHearsOfSlotsInUseBeforeSynced(t *testing.T) {
	q := slots(5)
	n := newNode(t, q)
	n.takeSlot(q, time.Second)
	n.changeLeader()
	n.sends(hold(1), synced)
}

func TestARefusedTicketIsBusy(t *testing.T) {
	q := slots(1)
	n := newNode(t, q)
	r := n.request(q)
	n.receives(with(wire.Refused, 0, message(wire.Slot, firstTicket, 0)))
	r.is(quota.Busy)
}

func TestAQueuedRequestWaitsForTheQueueTimeout(t *testing.T) {
	q := slots(1)
	q.QueueTimeout = 5 * time.Second
	q.MaxQueue = 1
	n := newNode(t, q)
	r := n.request(q)
	n.sends(with(wire.Queue, 0, acquire(firstTicket)))
	n.receives(with(wire.Refused|wire.Queue, 0, message(wire.Slot, firstTicket, 0)))
	n.wait(4990 * ms)
	r.waits()
	n.isDegraded(false)
	n.wait(10 * ms)
	r.is(quota.Busy)
	n.sends(message(wire.Cancel, firstTicket, 0))
}
