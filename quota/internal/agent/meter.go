package agent

import (
	"math"
	"time"

	"golang.org/x/time/rate"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
)

// meter is a bucket that one node keeps by itself.
type meter struct {
	shape *bucket.Shape
	// limiter holds the tokens, unless they come back by the calendar. State holds all else.
	limiter *rate.Limiter
	state   bucket.State
}

func instant(t bucket.Time) time.Time { return time.Unix(0, int64(t)) }

func newMeter(shape *bucket.Shape, state bucket.State, now bucket.Time) meter {
	m := meter{shape: shape, state: shape.Advance(state, now)}
	if !shape.Rolling() {
		return m
	}
	m.limiter = rate.NewLimiter(rate.Limit(shape.PerSecond()), int(shape.Burst))
	if spent := m.state.Spent; spent > 0 {
		// A Limiter gives out only whole tokens, so they are taken early enough for the fraction to be back.
		whole := math.Ceil(spent)
		m.reserve(now.Add(-shape.TimeFor(whole-spent)), bucket.Whole(whole))
	}
	m.state.Spent = 0
	return m
}

// read returns the bucket up to date. It never lets time run backwards, which makes a Limiter mint tokens.
func (m *meter) read(now bucket.Time) bucket.State {
	m.state = m.shape.Advance(m.state, max(now, m.state.At))
	state := m.state
	if m.limiter != nil {
		state.Spent = float64(m.shape.Burst) - m.limiter.TokensAt(instant(state.At))
	}
	return state
}

// add spends amount, into debt if need be, or refunds it.
func (m *meter) add(amount int64, now bucket.Time) {
	m.state = m.shape.Advance(m.state, max(now, m.state.At))
	if m.limiter == nil {
		m.state = m.state.Plus(amount)
	} else if amount != 0 {
		m.reserve(m.state.At, amount)
	}
}

func (m *meter) reserve(at bucket.Time, amount int64) {
	if amount > m.shape.Burst {
		// A Limiter refuses more than its burst, even as debt.
		m.limiter.SetBurstAt(instant(at), int(amount))
		defer m.limiter.SetBurstAt(instant(at), int(m.shape.Burst))
	}
	m.limiter.ReserveN(instant(at), int(amount))
}

// ownBucket is the bucket of a quota with consistency "node".
type ownBucket struct {
	meter
	// reserved is the tokens that requests will take if the ledger admits them.
	reserved int64
	// parked are the requests whose fate hangs on those.
	parked []*Request
}

// openOwn starts from the cluster's account, in case the quota was once shared.
func (a *Agent) openOwn(c *cell) {
	if c.own == nil {
		c.own = &ownBucket{meter: newMeter(c.shape(), a.config.Replica.Balance(c.rule, c.ref.Key, a.now), a.now)}
	}
}

func (a *Agent) rewriteOwn(c *cell, old *bucket.Rule) {
	if c.own == nil {
		return
	}
	state := c.own.shape.Carry(c.own.read(a.now), c.shape(), a.now)
	if old.Consistency == quota.Node && c.rule.Consistency != quota.Node {
		// What this node spent alone now counts for the cluster.
		known := a.config.Replica.Balance(c.rule, c.ref.Key, a.now)
		a.spend(c.rule.Definition, c.ref.Key, bucket.Whole(math.Ceil(max(0, state.Spent-known.Spent))))
	}
	c.own.meter = newMeter(c.shape(), state, a.now)
	a.unpark(c)
	if c.rule.Consistency != quota.Node {
		c.own = nil
	}
}

func (a *Agent) unpark(c *cell) {
	for _, r := range c.own.parked {
		r.parkedOn = nil
		a.runnable = append(a.runnable, r)
	}
	c.own.parked = nil
}
