package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/authd-proxy/authd/internal/wallclock"
	"github.com/authd-proxy/authd/quota"
)

const month = 30 * 24 * time.Hour

// hostClock is one node's clock, and what its driver makes of it. Offsets are from the world's time.
type hostClock struct {
	offset time.Duration
	keeper *wallclock.Keeper
	// ahead is what the node's agent and ledger were last told.
	ahead time.Duration
}

// clockRun is a world whose nodes keep time as real ones do.
type clockRun struct {
	*world
	hosts map[*node]*hostClock
}

func (w *world) keepTime() *clockRun {
	c := &clockRun{w, map[*node]*hostClock{}}
	for _, n := range w.nodes {
		c.hosts[n] = &hostClock{keeper: wallclock.NewKeeper(0)}
	}
	var tick func()
	tick = func() {
		for _, n := range w.nodes {
			c.compare(n)
		}
		w.after(250*ms, tick)
	}
	tick()
	return c
}

func (c *clockRun) compare(n *node) {
	host := c.hosts[n]
	host.keeper.Observe(host.offset, time.Unix(1, int64(c.now)))
	var readings []wallclock.Reading
	for _, other := range c.nodes {
		if c.connected(n, other) {
			readings = append(readings, c.hosts[other].keeper.Reading())
		}
	}
	if !host.keeper.FollowMajority(readings, len(c.nodes)) {
		host.keeper.FollowBest(readings)
	}
	if step := host.keeper.Reading().Agreed - (n.skew - host.ahead); step > 0 {
		n.skew += step
	} else if step < 0 {
		host.ahead -= step
		n.ledger.SetClockAhead(host.ahead, c.clock(n))
		n.agent.SetClockAhead(host.ahead)
	}
}

// boot restarts n with a clock that is already wrong.
func (c *clockRun) boot(n *node, offset time.Duration) {
	c.crash(n)
	c.hosts[n] = &hostClock{offset: offset, keeper: wallclock.NewKeeper(offset)}
	n.skew = offset
	c.start(n)
	c.compare(n)
}

// expect sends one request, and checks its outcome and the longest wait that it may be told.
func (c *clockRun) expect(n *node, d *quota.Definition, want quota.Outcome, maxRetryAfter time.Duration) {
	c.send(n, 0, 1, 0, d)
	c.run(time.Second)
	if got := c.history[len(c.history)-1].decision; got.Outcome != want || got.RetryAfter > maxRetryAfter {
		c.failf("at %v, %s decided %+v on quota %d, want outcome %d", c.now, n.name, got, d.ID, want)
	}
}

func monthly(id uint64, consistency quota.Consistency) *quota.Definition {
	d := rateLimit(id, consistency, 1, 1)
	d.Period = quota.Month
	return d
}

// restOfMonth is from the start of the world's clock, at noon on 15 January.
const restOfMonth = 16*24*time.Hour + 12*time.Hour

func TestOneWrongClock(t *testing.T) {
	trySeeds(t, 12, map[string]trial{"changes nothing": oneWrongClock})
}

// oneWrongClock sets any node's clock ahead or behind, briefly, for long or from its start, and has
// every node lead in turn.
func oneWrongClock(w *world) {
	w.net.loss = 0
	spent := monthly(1, quota.Strict)
	blocking := rateLimit(2, quota.Strict, 0.01, 1)
	blocking.BlockInterval = time.Hour
	own := monthly(3, quota.Node)
	w.write(spent, blocking, own)
	c := w.keepTime()
	wrong := pick(w.random, w.nodes...)
	c.expect(wrong, spent, quota.Admitted, 0)
	c.expect(wrong, blocking, quota.Admitted, 0)
	c.send(wrong, 0, 1, 0, blocking)
	c.run(time.Second)
	offset := pick(w.random, month, -month)
	c.hosts[wrong].offset = offset
	// Without a majority against it, only a brief error can be told from the truth.
	outvoted := len(w.nodes) >= 3
	if outvoted && w.random.IntN(2) == 0 {
		c.boot(wrong, offset)
		c.run(4 * time.Second)
	}
	c.expect(wrong, own, quota.Admitted, 0)
	if outvoted && w.random.IntN(2) == 0 {
		c.run(wallclock.StepDelay)
	}
	for range 2 {
		for range w.nodes {
			c.expect(wrong, spent, quota.Limited, restOfMonth)
			c.expect(wrong, own, quota.Limited, restOfMonth)
			c.expect(w.leader, blocking, quota.Blocked, time.Hour)
			w.stepDown()
			c.run(time.Second)
		}
		c.hosts[wrong].offset = 0
	}
}

func TestSpendingDatedByClocksThatWereAllAheadEndsWithTheTruePeriod(t *testing.T) {
	t.Parallel()
	w := newWorld(rand.New(rand.NewPCG(1, 0)), 3, network{delay: ms}, flaw{})
	d := monthly(1, quota.Strict)
	w.write(d)
	c := w.keepTime()
	setAll := func(offset, wait time.Duration) {
		for _, host := range c.hosts {
			host.offset = offset
		}
		c.run(wallclock.StepDelay + 5*time.Second + wait)
	}
	setAll(month, 0)
	c.expect(w.leader, d, quota.Admitted, 0)
	setAll(0, 10*time.Minute)
	w.stepDown()
	c.run(time.Second)
	c.expect(w.leader, d, quota.Limited, restOfMonth)
	setAll(restOfMonth, 0)
	c.expect(w.leader, d, quota.Admitted, 0)
	if len(w.violations) > 0 {
		t.Error(w.violations)
	}
}
