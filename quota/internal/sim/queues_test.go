package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

func TestQueues(t *testing.T) {
	trySeeds(t, 4, map[string]trial{"fair": fairTurns, "priorities": strictPriorities, "faults": orderedQueueThroughFaults})
}

func placeOf(class uint8, caller byte) quota.Place {
	return quota.Place{Class: class, Caller: quota.Key{2, 1, caller}}
}

// orderedQueue returns a quota whose queue the clients can fill, and the nodes that share that queue.
func (w *world) orderedQueue() (*quota.Definition, []*node) {
	w.net.loss = 0
	d := concurrency(1, pick(w.random, quota.Cluster, quota.Strict, quota.Node), pick(w.random, 1, 3), 4*time.Second)
	d.MaxQueue = pick(w.random, 8, 20)
	w.write(d)
	if d.Consistency == quota.Node {
		return d, w.nodes[:1]
	}
	return d, w.nodes
}

const (
	queueSpan = 2 * time.Second
	// queuedWork is how long a request holds its slot. It is well above the time that a slot takes to change nodes.
	queuedWork = 40 * ms
)

// sendEvery has one caller send requests through nodes for queueSpan.
func (w *world) sendEvery(gap time.Duration, place quota.Place, nodes []*node, d *quota.Definition) {
	for at := w.between(0, gap); at < queueSpan; at += gap {
		w.sendPlan(pick(w.random, nodes...), at, plan{cost: 1, lasts: w.between(queuedWork, queuedWork*5/4), place: place}, d)
	}
}

// servedWhileWaiting counts the requests of one place that got a slot while r was certainly in the queue.
func (w *world) servedWhileWaiting(r *request, place quota.Place) (n int) {
	for _, other := range w.history {
		if other.place == place && other.admitted() && other.answered > r.arrived+w.roundTrip() && other.answered < r.answered-w.roundTrip() {
			n++
		}
	}
	return n
}

// fairTurns: two callers flood a quota. A third loses no request, and waits for one turn of each.
func fairTurns(w *world) {
	d, nodes := w.orderedQueue()
	heavy := placeOf(0, 'a')
	heavier := placeOf(0, 'b')
	light := placeOf(0, 'c')
	w.sendEvery(queuedWork/time.Duration(d.Max), heavy, nodes[:1], d)
	w.sendEvery(queuedWork/time.Duration(3*d.Max), heavier, nodes, d)
	w.sendEvery(8*queuedWork, light, nodes, d)
	began := w.now
	w.settle(queueSpan)
	w.checkSlotsHold(d, w.requests(d, (*request).admitted))
	w.checkNone(d, "a full queue dropped the shortest backlog", func(r *request) bool { return r.place == light && r.refused() })
	w.checkNone(d, "a caller waited for more than one turn of another", func(r *request) bool {
		return r.place == light && max(w.servedWhileWaiting(r, heavy), w.servedWhileWaiting(r, heavier)) > 1
	})
	busy := &request{arrived: began + queueSpan/4, answered: began + queueSpan}
	if a, b := w.servedWhileWaiting(busy, heavy), w.servedWhileWaiting(busy, heavier); max(a-b, b-a) > 1+d.Max {
		w.failf("two callers with backlogs got %d and %d turns", a, b)
	}
	w.checkQueueLength(d)
}

// checkQueueLength checks that the queue filled, and never held much more than MaxQueue.
func (w *world) checkQueueLength(d *quota.Definition) {
	longest := 0
	for _, r := range w.history {
		// A request may be on its way to the queue for two round trips, and on its way out for one.
		waiting := w.requests(d, func(other *request) bool {
			return other.arrived+3*w.roundTrip() <= r.answered && other.answered > r.answered+w.roundTrip()
		})
		longest = max(longest, len(waiting))
	}
	if longest > d.MaxQueue || !slices.ContainsFunc(w.history, (*request).refused) {
		w.failf("%d requests waited at once, in a queue of %d that should have overflowed", longest, d.MaxQueue)
	}
}

// strictPriorities: no slot goes to a class while a higher one waits, and callers take turns within a class.
func strictPriorities(w *world) {
	d, nodes := w.orderedQueue()
	gold := placeOf(0, 'a')
	silver := placeOf(1, 'b')
	lightSilver := placeOf(1, 'c')
	bulk := placeOf(2, 'd')
	w.sendEvery(5*queuedWork/time.Duration(d.Max), gold, nodes, d)
	w.sendEvery(queuedWork/time.Duration(d.Max), silver, nodes, d)
	w.sendEvery(10*queuedWork, lightSilver, nodes, d)
	w.sendEvery(queuedWork/time.Duration(2*d.Max), bulk, nodes, d)
	w.settle(queueSpan)
	w.checkSlotsHold(d, w.requests(d, (*request).admitted))
	w.checkNone(d, "a slot went to a lower class", func(r *request) bool {
		return (r.place != bulk && w.servedWhileWaiting(r, bulk) > 0) || (r.place == gold && w.servedWhileWaiting(r, silver) > 0)
	})
	w.checkNone(d, "a full queue dropped the stronger claim", func(r *request) bool {
		return r.refused() && (r.place == gold || r.place == lightSilver)
	})
	w.checkNone(d, "a caller waited for more than one turn in its class", func(r *request) bool {
		return r.place == lightSilver && w.servedWhileWaiting(r, silver) > 1
	})
	w.checkQueueLength(d)
}

// orderedQueueThroughFaults: every request is answered, and no slot or place in the queue is lost.
func orderedQueueThroughFaults(w *world) {
	d := concurrency(1, quota.Cluster, 4, 300*ms)
	d.MaxQueue = 5
	w.write(d)
	s := w.scheduleFaults()
	for _, a := range w.arrivals(w.pattern(), 60, faultSpan, 6) {
		place := placeOf(uint8(w.random.IntN(2)), pick[byte](w.random, 'a', 'a', 'b', 'c'))
		w.sendPlan(a.node, a.at, plan{cost: 1, lasts: w.between(1, 300*ms), place: place}, d)
	}
	s.awaitRecovery()
	w.checkWaits(d, time.Second+d.QueueTimeout, s.neverFrozen)
	w.history = nil
	w.net.loss = 0
	w.run(resendTime)
	for range 2 * (d.Max + d.MaxQueue) {
		w.send(pick(w.random, w.nodes...), 0, 1, 60*ms, d)
	}
	w.settle(0)
	if got := len(w.requests(d, (*request).admitted)); got != d.Max+d.MaxQueue {
		w.failf("after the faults, %d slots and a queue of %d take %d requests", d.Max, d.MaxQueue, got)
	}
}
