package agent

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// floodPause is the longest that a refusal is remembered beyond its wait. Without
// it, a flood on a bucket that refills every microsecond would ask every time.
const floodPause = 10 * time.Millisecond

// maxAsks bounds the requests that wait for the ledger.
const maxAsks = 1 << 17

// asking is the asks that have no answer yet. They keep their numbers from one
// session to the next, so that the ledger can tell which it has charged.
type asking struct {
	// asks holds those that were sent, from number floor on; an answered one is nil.
	asks  []*ask
	floor uint64
	// openAsks also counts those that wait for a session.
	openAsks int
	spare    []*ask
}

type ask struct {
	id uint64
	// request is nil once the ask is void.
	request *Request
	items   []wire.Item
	// charges gives each item's index among the request's charges.
	charges []int
	// firstSent is zero until a ledger may have seen the ask.
	firstSent, lastSent bucket.Time
}

// askLedger sends all of a request's shared charges in one ask, even those
// that a grant would cover, so that the ledger takes them together or not at all.
func (a *Agent) askLedger(r *Request) {
	if a.openAsks >= maxAsks {
		a.giveUp(r)
		return
	}
	k := a.newAsk(r)
	for i := range r.Charges {
		charge := &r.Charges[i]
		c := r.cells[i]
		switch {
		case charge.Refused || charge.Quota.Measure == quota.Slots:
		case c != nil && c.own != nil:
			c.own.reserved += charge.Cost
			r.holds[i] = true
		default:
			k.items = append(k.items, wire.Item{Ref: refOf(charge), Revision: a.current(charge.Quota).Revision, Amount: charge.Cost})
			k.charges = append(k.charges, i)
		}
	}
	a.await(r, a.needsLedger(r))
	a.sendAsk(k)
	for _, i := range k.charges {
		a.noteDemand(&r.Charges[i])
	}
}

func (a *Agent) newAsk(r *Request) *ask {
	var k *ask
	if last := len(a.spare) - 1; last >= 0 {
		k = a.spare[last]
		a.spare = a.spare[:last]
	} else {
		k = &ask{}
	}
	*k = ask{request: r, items: k.items[:0], charges: k.charges[:0]}
	r.ask = k
	a.openAsks++
	return k
}

func (a *Agent) closeAsk(k *ask) {
	k.request = nil
	if k.firstSent != 0 {
		a.asks[k.id-a.floor] = nil
	}
	a.openAsks--
	for len(a.asks) > 0 && a.asks[0] == nil {
		a.asks = a.asks[1:]
		a.floor = a.floor + 1
	}
	if len(a.spare) < 1024 {
		a.spare = append(a.spare, k)
	}
}

func (a *Agent) sendAsk(k *ask) {
	if !a.welcomed {
		return
	}
	m := wire.Message{Kind: wire.Ask, N: int64(a.version), Items: k.items}
	if k.firstSent == 0 {
		k.id = a.floor + uint64(len(a.asks))
		k.firstSent = a.now
		a.asks = append(a.asks, k)
		a.stats.Asks++
	} else {
		m.Flags = wire.Again | wire.Void.If(k.request == nil)
		m.Span = a.now.Sub(k.firstSent)
	}
	m.ID = k.id
	k.lastSent = a.now
	a.batchHasAsk = true
	a.send(m)
}

// voidAsk parts an ask from its request, and has the ledger refund what it may have charged.
func (a *Agent) voidAsk(k *ask) {
	k.request.ask = nil
	k.request = nil
	if k.firstSent == 0 {
		a.closeAsk(k)
	} else {
		a.sendAsk(k)
	}
}

// unreserve lets go of the tokens that a request had reserved in this node's own buckets.
func (a *Agent) unreserve(r *Request) {
	for i, c := range r.cells {
		if !r.holds[i] || r.Charges[i].Quota.Measure == quota.Slots {
			continue
		}
		a.hold(c.shard)
		r.holds[i] = false
		if c.own != nil {
			c.own.reserved = max(0, c.own.reserved-r.Charges[i].Cost)
			a.unpark(c)
		}
	}
}

func (a *Agent) onVerdict(m *wire.Message) {
	if m.ID-a.floor >= uint64(len(a.asks)) || a.asks[m.ID-a.floor] == nil {
		return
	}
	k := a.asks[m.ID-a.floor]
	r := k.request
	if r == nil && m.Flags.Has(wire.Void) {
		a.closeAsk(k)
	}
	if r == nil || len(m.Items) != len(k.items) {
		return
	}
	a.stats.RoundTrips++
	a.stats.RoundTripTime += a.now.Sub(k.lastSent)
	decision := a.readVerdict(k, m)
	for i, c := range r.cells {
		if r.holds[i] && decision.Outcome == quota.Admitted && r.Charges[i].Quota.Measure != quota.Slots {
			a.hold(c.shard)
			if c.own != nil {
				c.own.take(&r.Charges[i], a.now)
			}
		}
	}
	a.unreserve(r)
	r.ask = nil
	a.closeAsk(k)
	a.finish(r, decision)
}

func (a *Agent) readVerdict(k *ask, m *wire.Message) quota.Decision {
	charges := k.request.Charges
	var ruling ruling
	for n, answer := range m.Items {
		i := k.charges[n]
		charge := &charges[i]
		charge.Remaining = max(0, answer.Remaining)
		charge.Reset = answer.Reset
		if !answer.Flags.Has(wire.Refused) {
			// If this node's own bucket refuses the next request, the wait must allow for this one too.
			if answer.Wait > 0 && slices.Contains(k.request.holds, true) {
				a.remember(charge, answer, k.lastSent)
			}
			continue
		}
		outcome := limitedOrBlocked(answer.BlockedFor > 0)
		wait := max(answer.Wait, answer.BlockedFor)
		if answer.Flags.Has(wire.TooCostly) {
			outcome = quota.TooCostly
			wait = 0
		}
		ruling.refuse(charges, i, outcome, wait)
		// Where a quota has just gone into shadow or out of it, the ledger's version has decided.
		if m.Flags.Has(wire.Refused) && ruling.finding != refused {
			ruling.decision = quota.Decision{Outcome: outcome, By: i, RetryAfter: wait}
		}
		charge.BlockStarted = answer.Flags.Has(wire.BlockStarted)
		showBlock(charge, answer.BlockedFor)
		if !(m.Flags | answer.Flags).Has(wire.Fleeting) {
			a.remember(charge, answer, k.lastSent)
		}
	}
	if !m.Flags.Has(wire.Refused) {
		return quota.Decision{}
	}
	return ruling.decision
}

func (a *Agent) remember(charge *quota.Charge, answer wire.Item, asked bucket.Time) {
	d := a.quotas.ByID(charge.Quota.ID)
	if d == nil || d.Revision != answer.Revision {
		return
	}
	c := a.openIfRoom(d, charge.Key)
	if c == nil {
		return
	}
	if c.refusal == nil {
		c.refusal = &refusal{}
	}
	lasts := answer.BlockedFor
	if shape := c.shape(); lasts == 0 {
		lasts = answer.Wait
		if d.Consistency == quota.Cluster && shape.Ahead() >= 1 {
			// The pause must be short beside the time that the bucket takes to fill, or refill would be lost.
			lasts = max(lasts, min(floodPause, shape.TimeFor(float64(shape.Burst))/8))
		}
	}
	*c.refusal = refusal{
		foreseen: !answer.Flags.Has(wire.Refused),
		need:     max(charge.Cost, 1), blocked: answer.BlockedFor > 0, epoch: a.epoch.Load(), remaining: charge.Remaining,
		until: asked.Add(lasts), retryAt: max(a.now.Add(max(answer.Wait, answer.BlockedFor)), asked.Add(lasts)),
		fullAt: a.now.Add(answer.Reset), heardAt: a.now,
	}
}

func (a *Agent) onForget(m *wire.Message) {
	a.eachCell(m, func(c *cell) { c.refusal = nil })
}

// eachCell visits the cells that a message is about.
func (a *Agent) eachCell(m *wire.Message, visit func(*cell)) {
	if !m.Flags.Has(wire.All) {
		for _, item := range m.Items {
			if c := a.find(item.Ref); c != nil {
				visit(c)
			}
		}
	} else if g := a.groups.Get(m.First().Quota); g != nil {
		for _, c := range g.cells {
			a.hold(c.shard)
			visit(c)
		}
	}
}
