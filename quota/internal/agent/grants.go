package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// A key is hot once it has asked hotAsks times within a grant's life.
	hotAsks   = 4
	heatSlots = 4096
	// wantPause is how long a node that was given nothing waits to try again.
	wantPause = 25 * time.Millisecond
)

// heat counts the asks of the last key to fall in its slot, so that a one-off key needs no cell.
type heat struct {
	tag, asks uint32
	since     bucket.Time
}

// grant is a hot key's tokens in hand, and its demand for more.
type grant struct {
	// id is zero while nothing is in hand.
	id           uint64
	tokens, size int64
	// permit lets checks that cost nothing pass with no tokens in hand.
	permit  bool
	expires bucket.Time
	// remaining and fullAt are the bucket as the ledger left it.
	remaining int64
	fullAt    bucket.Time

	// Since the last Want, at wantedAt: the tokens needed, and whether any check was, or anything in hand was used.
	wantedAt      bucket.Time
	demand        int64
	checked, used bool
	wanting       bool
	wantAgainAt   bucket.Time
}

func (g *grant) covers(cost int64, now bucket.Time) bool {
	return g != nil && g.id != 0 && now < g.expires && (g.tokens >= max(cost, 1) || (cost == 0 && g.permit))
}

func (g *grant) note(cost int64) {
	g.demand = bucket.Whole(float64(g.demand) + float64(cost))
	g.checked = g.checked || cost == 0
}

func (g *grant) take(charge *quota.Charge, now bucket.Time) {
	g.note(charge.Cost)
	g.tokens = g.tokens - charge.Cost
	g.used = true
	charge.Remaining = g.remaining + g.tokens
	charge.Reset = max(0, g.fullAt.Sub(now))
}

// noteDemand records a charge that went to the ledger, and wants a grant if its key is hot.
func (a *Agent) noteDemand(charge *quota.Charge) {
	d := a.current(charge.Quota)
	ref := refOf(charge)
	if d.Consistency != quota.Cluster || !a.welcomed || a.draining {
		return
	}
	c := a.find(ref)
	if c == nil || c.grant == nil {
		h := a.warm(&ref)
		if h.asks < hotAsks {
			return
		}
		c = a.openIfRoom(d, charge.Key)
		if c == nil || charge.Cost > c.shape().Ahead()/2 {
			return
		}
		c.grant = &grant{wantedAt: h.since, demand: bucket.Whole(float64(charge.Cost) * (hotAsks - 1))}
		a.granted.Put(ref, c)
	}
	c.grant.note(charge.Cost)
	if !c.grant.covers(charge.Cost, a.now) {
		a.want(c)
	}
}

func (a *Agent) warm(ref *bucket.Ref) *heat {
	hash := a.hash(ref)
	h := &a.heat[hash/shardCount%heatSlots]
	if tag := uint32(hash >> 32); h.tag != tag || a.now.Sub(h.since) > bucket.GrantLife {
		*h = heat{tag: tag, since: a.now}
	}
	h.asks++
	return h
}

// want asks for half as much again as the recent demand would use in a grant's life.
func (a *Agent) want(c *cell) {
	g := c.grant
	if g.wanting || a.now < g.wantAgainAt || a.draining {
		return
	}
	elapsed := max(a.now.Sub(g.wantedAt), 5*time.Millisecond)
	tokens := max(g.demand, bucket.Whole(1.5*float64(g.demand)*float64(bucket.GrantLife)/float64(elapsed)))
	a.tell(wire.Want, 0, wire.Item{Ref: c.ref, Flags: wire.Permit.If(g.checked), Revision: c.rule.Revision, Amount: tokens})
	g.wanting = true
	g.wantedAt = a.now
	g.demand = 0
	g.checked = false
	g.used = false
}

func (a *Agent) onGrant(id uint64, item wire.Item) {
	c := a.find(item.Ref)
	wanted := c != nil && c.grant != nil && c.grant.wanting
	if wanted {
		c.grant.wanting = false
	}
	switch {
	case id == 0 && wanted:
		c.grant.wantAgainAt = a.now.Add(wantPause)
	case id == 0:
	case !wanted || a.draining || item.Revision != c.rule.Revision:
		a.tell(wire.Return, id, item)
	default:
		a.giveBack(c)
		g := c.grant
		g.id = id
		g.tokens = item.Amount
		g.size = item.Amount
		g.permit = item.Flags.Has(wire.Permit)
		g.expires = g.wantedAt.Add(bucket.GrantLife)
		g.remaining = item.Remaining
		g.fullAt = a.now.Add(item.Reset)
		c.refusal = nil
	}
}

func (a *Agent) onRecall(id uint64, ref bucket.Ref) {
	if c := a.find(ref); c != nil && c.grant != nil && c.grant.id == id {
		a.giveBack(c)
		c.grant.wantAgainAt = a.now.Add(wantPause)
	}
}

func (a *Agent) giveBack(c *cell) {
	a.hold(c.shard)
	if g := c.grant; g != nil && g.id != 0 {
		a.tell(wire.Return, g.id, wire.Item{Ref: c.ref, Amount: g.tokens})
		g.id = 0
		g.tokens = 0
	}
}

// tickGrants renews the grants that are in use ahead of need, so that no request has to.
func (a *Agent) tickGrants() {
	for ref, c := range a.granted.All() {
		a.hold(c.shard)
		g := c.grant
		if a.now >= g.expires {
			a.giveBack(c)
		}
		switch {
		case g.id != 0 && g.used && (2*g.tokens < g.size || g.expires.Sub(a.now) < bucket.GrantLife/2):
			a.want(c)
		case g.id == 0 && !g.wanting && a.now.Sub(g.wantedAt) > 2*bucket.GrantLife:
			c.grant = nil
			a.granted.Delete(ref)
		}
	}
}

// dropGrants is for when the ledger that made them is gone.
func (a *Agent) dropGrants() {
	for ref, c := range a.granted.All() {
		a.hold(c.shard)
		c.grant = nil
		a.granted.Delete(ref)
	}
}
