package sim

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/accounts"
)

// plan is what a client and the backend will do with one request.
type plan struct {
	// cost is paid on admission to each quota that counts requests.
	cost int64
	// lasts is the time from admission to the end of the response, for which the request holds its slots.
	lasts time.Duration
	// correction is added to the cost when the response ends. A negative one is a refund.
	correction int64
	// bytes is spent when the response ends, on each quota that counts them.
	bytes int64
	// guess says that a login fails, which costs one token of each quota that counts failures.
	guess bool
	// patience is how long the client waits for a decision. Zero is for ever.
	patience time.Duration
	// place is where the request stands in the queues for slots.
	place quota.Place
	// backend, if set, decides how long an admitted request lasts.
	backend *backend
	// onAnswer, if set, runs after the decision.
	onAnswer func(*request)
}

// request is one request, all on the same key, and what became of it.
type request struct {
	plan
	node       *node
	nodeStarts int
	charges    []quota.Charge
	// ended is when the request was refused, or its response ended.
	arrived, answered, ended time.Duration
	decision                 quota.Decision
	// outage is node.outage if the request was answered in degraded mode, and else zero.
	outage int
	// firstTerm and term are those of the leaders whom the node followed at the arrival and at the answer.
	firstTerm, term uint64
	// lost marks a request whose node crashed before it ended.
	lost bool
	// gaveUp marks a request whose client left before the decision.
	gaveUp bool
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

// finalCost returns what an admitted request owes d in all.
func (r *request) finalCost(d *quota.Definition) int64 {
	switch {
	case r.lost || d.Measure == quota.Slots:
		return r.charge(d).Cost
	case d.Measure == quota.BytesOut:
		return r.bytes
	case r.guess:
		return 1
	default:
		return r.cost + r.correction
	}
}

// send makes a request after a delay, which holds its slots for a while if it is admitted.
func (w *world) send(n *node, delay time.Duration, cost int64, holds time.Duration, quotas ...*quota.Definition) {
	w.sendPlan(n, delay, plan{cost: cost, lasts: holds}, quotas...)
}

// sendPlan makes a request after a delay. It is charged to the versions of quotas that n has by then.
func (w *world) sendPlan(n *node, delay time.Duration, p plan, quotas ...*quota.Definition) {
	w.after(delay, func() {
		// A node serves nobody until it has caught up with a leader.
		if !w.awake(n) || n.knownLeader == nil {
			return
		}
		r := &request{plan: p, node: n, nodeStarts: n.starts, firstTerm: n.knownTerm, arrived: w.now, answered: never, ended: never}
		r.charges = n.resolve(quotas, p)
		w.history = append(w.history, r)
		if decision, decided := n.agent.TryAdmit(r.charges, w.clock(n)); decided {
			w.answer(r, decision)
		} else {
			w.await(r)
		}
	})
}

func (n *node) resolve(quotas []*quota.Definition, p plan) []quota.Charge {
	charges := make([]quota.Charge, len(quotas))
	for i, d := range quotas {
		if at := slices.IndexFunc(n.quotas, func(known *quota.Definition) bool { return known.Name == d.Name }); at >= 0 {
			d = n.quotas[at]
		}
		charges[i].Quota = d
		charges[i].Place = p.place
		if d.Measure != quota.BytesOut {
			charges[i].Cost = p.cost
		}
		if d.Measure == quota.Requests && p.correction != 0 {
			charges[i].Terms = quota.Estimate
		}
		if d.Measure == quota.AuthFailures {
			charges[i].Terms = quota.Attempt
		}
	}
	return charges
}

func (w *world) await(r *request) {
	n := r.node
	waiting := &accounts.Request{Charges: r.charges}
	waiting.Done = func() { w.answer(r, waiting.Decision) }
	n.agent.Begin(waiting, w.clock(n))
	w.pump(n)
	if r.patience > 0 {
		w.on(n, r.patience, func() {
			r.gaveUp = r.answered == never
			n.agent.Cancel(waiting, w.clock(n))
		})
	}
}

func (w *world) answer(r *request, decision quota.Decision) {
	n := r.node
	r.answered = w.now
	r.decision = decision
	r.term = n.knownTerm
	// Done runs under the agent's lock, so read the mode in a later event.
	w.after(0, func() {
		if n.onShare {
			r.outage = n.outage
		}
		if r.onAnswer != nil {
			r.onAnswer(r)
		}
	})
	if r.admitted() && r.backend != nil {
		r.backend.accept(r)
		return
	}
	if r.refused() || (r.lasts == 0 && r.correction == 0 && r.bytes == 0) {
		r.ended = w.now
		return
	}
	w.on(n, r.lasts, func() { w.finish(r) })
}

// finish ends the response of an admitted request, as the proxy would.
func (w *world) finish(r *request) {
	r.ended = w.now
	agent := r.node.agent
	now := w.clock(r.node)
	for i := range r.charges {
		switch c := &r.charges[i]; {
		case c.Refused:
		case c.Quota.Measure == quota.Slots:
			if !agent.TryRelease(c) {
				agent.Release(c, now)
			}
		case c.Terms != quota.Final:
			agent.Settle(new(c.Reservation()), r.finalCost(c.Quota), now)
		case c.Quota.Measure == quota.BytesOut && r.bytes > 0:
			if !agent.TrySpend(c.Quota, c.Key, r.bytes, now) {
				agent.Spend(c.Quota, c.Key, r.bytes, now)
			}
		}
	}
}

// load sends requests of cost 1 for a span, and waits for the answers.
func (w *world) load(arrivals []arrival, span time.Duration, quotas ...*quota.Definition) {
	for _, a := range arrivals {
		w.send(a.node, a.at, 1, 0, quotas...)
	}
	w.settle(span)
}

// settle runs for a span, and then until every request has ended.
func (w *world) settle(span time.Duration) {
	w.run(span + 10*ms)
	unfinished := func(r *request) bool { return r.ended == never }
	for limit := w.now + 5*time.Second; slices.ContainsFunc(w.history, unfinished); w.run(20 * ms) {
		if w.now > limit {
			w.failf("a request has not ended by %v", w.now)
			return
		}
	}
}

// drain measures what is left of d, once all is quiet, by asking for every power of two from its burst down.
// The checks against the ideal bucket then find a single token too many or too few.
func (w *world) drain(d *quota.Definition) {
	w.run(max(0, w.deliveredBy(w.now)-w.now))
	n := pick(w.random, w.nodes...)
	d = n.resolve([]*quota.Definition{d}, plan{})[0].Quota
	// Requests that wait for a recall are overtaken, so one round may leave tokens behind.
	for range 4 {
		for cost := int64(1) << 40; cost > 0; cost /= 2 {
			if cost <= allowanceOf(d).Burst {
				w.send(n, 0, cost, 0, d)
			}
		}
		w.send(n, 0, 1, 0, d)
		w.settle(0)
		if limitOf(d).perSecond >= 1 || !w.history[len(w.history)-1].paid(d) {
			return
		}
	}
}
