package agent_test

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/agent"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/ledger"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// step is the resolution of a cluster's clock.
const step = 100 * time.Microsecond

// cluster is three agents and a real ledger, which is on the first agent's node. Nothing in it fails or is
// random.
type cluster struct {
	t      *testing.T
	agents []*agent.Agent
	ledger *ledger.Ledger
	// delay is the time that a frame takes from one node to another.
	delay time.Duration
	now   bucket.Time
	due   map[bucket.Time][]func()
}

func newCluster(t *testing.T, delay time.Duration, quotas ...*quota.Definition) *cluster {
	c := &cluster{t: t, ledger: ledger.New(100, seed), delay: delay, now: bucket.Time(1_800_000_000 * time.Second), due: map[bucket.Time][]func(){}}
	set := quota.NewSet(quotas, quota.Exemptions{})
	c.ledger.SetMembers([]string{"0", "1", "2"})
	c.ledger.SetQuotas(set, 1, c.now)
	c.ledger.Lead(1, c.now)
	for i := range 3 {
		a := agent.New(agent.Config{Node: fmt.Sprint(i), MaxKeys: 100, Seed: seed + uint64(i), Replica: c.ledger, Wake: func() {}})
		a.SetMembers(3)
		a.SetQuotas(set, 1, c.now)
		a.SetLeader("0", 1, c.now)
		c.agents = append(c.agents, a)
	}
	c.tick()
	c.wait(300 * ms)
	return c
}

func (c *cluster) after(d time.Duration, run func()) {
	at := c.now.Add(max(step, d.Truncate(step)))
	c.due[at] = append(c.due[at], run)
}

func (c *cluster) tick() {
	c.ledger.Tick(c.now)
	for _, a := range c.agents {
		a.Tick(c.now)
	}
	c.after(10*ms, c.tick)
}

func (c *cluster) wait(d time.Duration) {
	for range d / step {
		c.now = c.now.Add(step)
		due := c.due[c.now]
		delete(c.due, c.now)
		for _, run := range due {
			run()
		}
		if len(due) > 0 {
			c.pump()
		}
	}
}

func (c *cluster) waitUntil(done func() bool) {
	c.t.Helper()
	for deadline := c.now.Add(time.Minute); !done(); c.wait(step) {
		if c.now > deadline {
			c.t.Fatal("still waiting after a minute")
		}
	}
}

// pump sends the frames and commits the checkpoint that are ready.
func (c *cluster) pump() {
	for i, a := range c.agents {
		name := fmt.Sprint(i)
		c.carry(i, a.Flush("0", nil, c.now), func(frame []byte) error { return c.ledger.Receive(name, frame, c.now) })
		c.carry(i, c.ledger.Flush(name, nil, c.now), func(frame []byte) error { return a.Receive(frame, c.now) })
	}
	if c.ledger.Checkpoint(c.now) != nil {
		c.after(2*c.delay+2*ms, func() { c.ledger.Committed(1, true, c.now) })
	}
}

func (c *cluster) carry(node int, frames []byte, receive func([]byte) error) {
	for r := bytes.NewReader(frames); r.Len() > 0; {
		frame, err := wire.ReadFrame(r, nil)
		if err != nil {
			c.t.Fatal(err)
		}
		c.after(time.Duration(min(node, 1))*c.delay, func() {
			if err := receive(frame); err != nil {
				c.t.Fatal(err)
			}
		})
	}
}

// start begins a request that costs 1 in each of quotas, and calls then a step after its answer.
func (c *cluster) start(node int, quotas []*quota.Definition, then func(*request)) {
	r := &request{t: c.t}
	for _, d := range quotas {
		r.Charges = append(r.Charges, quota.Charge{Quota: d, Cost: 1})
	}
	r.Done = func() {
		r.done = true
		c.after(0, func() { then(r) })
	}
	var decided bool
	r.Decision, decided = c.agents[node].TryAdmit(r.Charges, c.now)
	if decided {
		r.Done()
	} else {
		c.agents[node].Begin(&r.Request, c.now)
	}
	c.pump()
}

// request makes one request, and waits for its answer.
func (c *cluster) request(node int, quotas ...*quota.Definition) (answered *request) {
	c.t.Helper()
	c.start(node, quotas, func(r *request) { answered = r })
	c.waitUntil(func() bool { return answered != nil })
	return answered
}

func (c *cluster) asks() (sum uint64) {
	for _, a := range c.agents {
		sum += a.Stats(c.now).Asks
	}
	return sum
}

// hold keeps the slots of an admitted request for d, and then calls then.
func (c *cluster) hold(node int, r *request, d time.Duration, then func()) {
	c.after(d, func() {
		for i := range r.Charges {
			if r.Decision.Outcome == quota.Admitted {
				c.agents[node].Release(&r.Charges[i], c.now)
			}
		}
		then()
	})
}

func withID(id uint64, d *quota.Definition) *quota.Definition {
	d.ID = id
	return d
}
