package sim

import (
	"math/rand/v2"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// request is one request, all on the same key, and what became of it.
type request struct {
	node       *node
	nodeStarts int
	charges    []quota.Charge
	// ended is when the request was refused, or let go of its slots.
	arrived, answered, ended time.Duration
	decision                 quota.Decision
	// outage is node.outage if the request was answered in degraded mode, and else zero.
	outage int
	// term is that of the leader whom the node followed when it answered.
	term uint64
	// lost marks a request whose node crashed before it ended.
	lost bool
}

func (r *request) admitted() bool { return r.answered != never && r.decision.Outcome == quota.Admitted }

func (r *request) refused() bool { return r.answered != never && r.decision.Outcome != quota.Admitted }

// charge returns what r owes d, or nil.
func (r *request) charge(d *quota.Definition) *quota.Charge {
	for i := range r.charges {
		if r.charges[i].Quota.ID == d.ID {
			return &r.charges[i]
		}
	}
	return nil
}

// send makes a request after a delay, which holds its slots for a while if it is admitted.
func (w *world) send(n *node, delay time.Duration, cost int64, holds time.Duration, quotas ...*quota.Definition) {
	w.after(delay, func() {
		// A node serves nobody until it has caught up with a leader.
		if !w.awake(n) || n.knownLeader == nil {
			return
		}
		r := &request{node: n, nodeStarts: n.starts, arrived: w.now, answered: never, ended: never}
		for _, d := range quotas {
			r.charges = append(r.charges, quota.Charge{Quota: d, Cost: cost})
		}
		w.history = append(w.history, r)
		if decision, decided := n.agent.TryAdmit(r.charges, w.clock(n)); decided {
			w.answer(r, decision, holds)
			return
		}
		waiting := &accounts.Request{Charges: r.charges}
		waiting.Done = func() { w.answer(r, waiting.Decision, holds) }
		n.agent.Begin(waiting, w.clock(n))
		w.pump(n)
	})
}

func (w *world) answer(r *request, decision quota.Decision, holds time.Duration) {
	n := r.node
	r.answered = w.now
	r.decision = decision
	r.term = n.knownTerm
	// Done runs under the agent's lock, so read the mode in a later event.
	w.after(0, func() {
		if n.onShare {
			r.outage = n.outage
		}
	})
	if r.refused() || holds == 0 {
		r.ended = w.now
		return
	}
	w.on(n, holds, func() { w.release(r) })
}

func (w *world) release(r *request) {
	r.ended = w.now
	for i := range r.charges {
		if c := &r.charges[i]; c.Quota.Measure == quota.Slots && !c.Refused && !r.node.agent.TryRelease(c) {
			r.node.agent.Release(c, w.clock(r.node))
		}
	}
}

// pattern is a way of spreading load over time and nodes.
type pattern string

const (
	even   pattern = "even"
	skewed pattern = "skewed"
	// bursty load comes in clumps, each to one node.
	bursty pattern = "bursty"
)

type arrival struct {
	node *node
	at   time.Duration
}

// arrivals returns about perSecond requests a second, in clumps of at most clump.
func (w *world) arrivals(p pattern, perSecond float64, span time.Duration, clump int) (all []arrival) {
	favourite := pick(w.random, w.nodes...)
	for at := time.Duration(0); at < span; {
		n := pick(w.random, w.nodes...)
		size := 1
		if p == skewed && w.random.IntN(20) > 0 {
			n = favourite
		}
		if p == bursty {
			size = 1 + w.random.IntN(max(1, clump))
		}
		for i := range size {
			all = append(all, arrival{n, at + time.Duration(i)*time.Microsecond})
		}
		mean := time.Duration(float64(size) / perSecond * float64(time.Second))
		at += time.Duration(size)*time.Microsecond + w.between(mean/2, mean*3/2)
	}
	return all
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func rateLimit(id uint64, consistency quota.Consistency, perSecond float64, burst int64) *quota.Definition {
	allowance := quota.Allowance{Rate: perSecond, Burst: burst}
	return &quota.Definition{ID: id, Revision: 1, Consistency: consistency, Primary: allowance, Secondary: allowance, Interval: time.Second}
}

func concurrency(id uint64, consistency quota.Consistency, slots int, queueTimeout time.Duration) *quota.Definition {
	return &quota.Definition{ID: id, Revision: 1, Measure: quota.Slots, Consistency: consistency, Max: slots, QueueTimeout: queueTimeout, MaxQueue: 1000}
}

// negligibleRate is a rate too slow to matter.
const negligibleRate = 1e-6

// ideal is the one bucket that the cluster is compared with. It shares no code with the real ones.
type ideal struct {
	quota.Allowance
	spent float64
	at    time.Duration
}

func (b *ideal) level(at time.Duration) float64 {
	b.spent = max(0, b.spent-b.Rate*(at-b.at).Seconds())
	b.at = at
	return float64(b.Burst) - b.spent
}

func (b *ideal) take(cost int64, at time.Duration) bool {
	if b.level(at) < float64(cost)-1e-6 {
		return false
	}
	b.spent += float64(cost)
	return true
}
