package sim

import (
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
)

// TestGoodClients checks what is promised to a client that keeps to its limits, or waits as it is told.
func TestGoodClients(t *testing.T) {
	trySeeds(t, 36, map[string]trial{"under": underTheLimit, "at": atTheLimit, "retry-after": waitsAsTold, "logins": logins})
}

// keepTo puts the nodes far apart, and sends pauses and spikes that use at most a part of a quota's rate
// and burst, and a stacked monthly quota up to its last token. It returns the first quota.
func (w *world) keepTo(part float64) *quota.Definition {
	const span = time.Second
	w.net.loss = 0
	if len(w.nodes) > 1 {
		w.net.delay = pick(w.random, 5*ms, 10*ms, 20*ms, 40*ms)
	}
	// The leader takes a second to believe that the delay has grown, and measures it at once in a new term.
	w.elect(w.leader)
	w.run(w.handoverTime())
	perSecond := pick(w.random, 9.0, 100, 200)
	d := rateLimit(1, w.shared(), perSecond, pick[int64](w.random, 10, 10, 40))
	d.BlockInterval = time.Minute
	allowance := quota.Allowance{Rate: part * perSecond, Burst: int64(part * float64(d.Primary.Burst))}
	arrivals := conforming(w.pausesAndSpikes(perSecond, span, int(d.Primary.Burst)), allowance)
	month := w.daily(2, quota.Cluster, int64(len(arrivals)))
	month.Period = quota.Month
	month.BlockInterval = time.Minute
	w.write(d, month)
	w.load(arrivals, span, d, month)
	w.checkBound(d)
	return d
}

// underTheLimit: a client 10% under its limit is never refused, wherever the nodes are.
func underTheLimit(w *world) {
	d := w.keepTo(0.9)
	w.figures.noteFor(d, "requests refused", float64(len(w.requests(d, (*request).refused))))
	w.checkNone(d, "a client within its limit was refused", (*request).refused)
}

// atTheLimit: a client that an ideal bucket would never refuse is never blocked.
func atTheLimit(w *world) {
	d := w.keepTo(1)
	w.checkNone(d, "a client at its limit was blocked", func(r *request) bool { return r.decision.Outcome == quota.Blocked })
}

// waitsAsTold: a lone client under stacked quotas gets in when it has waited for Retry-After.
func waitsAsTold(w *world) {
	w.spreadOut()
	var stack []*quota.Definition
	for id := range uint64(2) {
		consistency := pick(w.random, quota.Cluster, quota.Cluster, quota.Strict)
		d := rateLimit(id+1, consistency, pick(w.random, 3.0, 8, 30), pick[int64](w.random, 2, 4))
		d.BlockInterval = pick(w.random, 0, 0, 200*ms)
		stack = append(stack, d)
	}
	if w.oneIn(3) {
		stack[1] = w.daily(2, stack[1].Consistency, 8)
	}
	w.write(stack...)
	loneClient{w, stack, w.oneIn(2)}.ask(pick(w.random, w.nodes...), 0)
	w.run(2 * time.Second)
}

// loneClient makes one request at a time.
type loneClient struct {
	*world
	stack []*quota.Definition
	// roams says that it takes the same request from node to node. Otherwise it stays at one node, and varies
	// the cost and the quotas. No node can know that a cheaper request has passed at another since it refused.
	roams bool
}

// ask makes a request. If that is refused, the client may wait as it is told and repeat it.
func (c loneClient) ask(n *node, wait time.Duration) {
	quotas := c.stack
	cost := int64(1)
	if !c.roams {
		quotas = pick(c.random, c.stack, c.stack, c.stack[:1])
		cost = pick[int64](c.random, 1, 1, 2)
	}
	c.sendPlan(n, wait, plan{cost: cost, onAnswer: func(r *request) {
		if r.refused() && c.oneIn(2) {
			c.repeat(r, quotas)
		} else {
			c.ask(c.nextNode(n), c.between(0, 20*ms))
		}
	}}, quotas...)
}

func (c loneClient) repeat(refused *request, quotas []*quota.Definition) {
	// The header says at least a second. A wait that long would hide all the errors at these rates.
	wait := max(refused.decision.RetryAfter, 10*ms)
	c.sendPlan(c.nextNode(refused.node), wait, plan{cost: refused.cost, onAnswer: func(r *request) {
		if r.refused() {
			c.failf("a client that had waited %v as it was told was refused at %v: %+v", wait, r.arrived, r.decision)
		}
		c.ask(r.node, 0)
	}}, quotas...)
}

func (c loneClient) nextNode(last *node) *node {
	if c.roams {
		return pick(c.random, c.nodes...)
	}
	return last
}

// logins: checks that are under way make others wait, so right logins all pass, and guesses never exceed the limit.
func logins(w *world) {
	const tries = 24
	w.spreadOut()
	d := rateLimit(1, w.shared(), negligibleRate, 8)
	d.Measure = quota.AuthFailures
	d.BlockInterval = time.Minute
	w.write(d)
	guesses := pick[int64](w.random, 0, d.Primary.Burst-1, tries)
	var logIn func(n *node, wait time.Duration, guess bool)
	logIn = func(n *node, wait time.Duration, guess bool) {
		w.sendPlan(n, wait, plan{lasts: w.between(ms, 40*ms), guess: guess, onAnswer: func(r *request) {
			if r.decision.Outcome == quota.Busy {
				logIn(n, w.between(10*ms, 50*ms), guess)
			}
		}}, d)
	}
	for i := range int64(tries) {
		logIn(pick(w.random, w.nodes...), w.between(0, 2*ms), i < guesses)
	}
	decided := func(r *request) bool { return r.ended != never && r.decision.Outcome != quota.Busy }
	for deadline := w.now + 10*time.Second; len(w.requests(d, decided)) < tries && w.now < deadline; {
		w.run(100 * ms)
	}
	want := int64(tries)
	if guesses == tries {
		want = d.Primary.Burst
	}
	if got := int64(len(w.requests(d, (*request).admitted))); got != want {
		w.failf("%d of %d logins were checked, of which %d were guesses; want %d", got, tries, guesses, want)
	}
}
