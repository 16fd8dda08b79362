package agent

import (
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// A key is hot once it has asked hotAsks times within a grant's life.
	hotKeyAsks     = 4
	hotKeyCounters = 4096
	// wantRetryDelay is how long a node that was given nothing waits to try again.
	wantRetryDelay = 25 * time.Millisecond
)

// hotKeyCounter counts the asks of the last key to fall in its slot, so that a one-off key needs no cell.
type hotKeyCounter struct {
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
	wantedAt          bucket.Time
	demand            int64
	sawZeroCost, used bool
	wanting           bool
	wantAgainAt       bucket.Time
}

func (g *grant) covers(cost int64, now bucket.Time) bool {
	return g != nil && g.id != 0 && now < g.expires && (g.tokens >= max(cost, 1) || (cost == 0 && g.permit))
}

func (g *grant) addDemand(cost int64) {
	g.demand = bucket.FloorTokens(float64(g.demand) + float64(cost))
	g.sawZeroCost = g.sawZeroCost || cost == 0
}

func (g *grant) take(charge *quota.Charge, now bucket.Time) {
	g.addDemand(charge.Cost)
	g.tokens = g.tokens - charge.Cost
	g.used = true
	charge.Remaining = g.remaining + g.tokens
	charge.Reset = max(0, g.fullAt.Sub(now))
}

// noteDemand records a charge that went to the ledger, and wants a grant if its key is hot.
func (a *Agent) noteDemand(charge *quota.Charge) {
	d := a.currentDefinition(charge.Quota)
	ref := refOf(charge)
	if d.Consistency != quota.Cluster || !a.welcomed || a.draining {
		return
	}
	ks := a.findKey(ref)
	if ks == nil || ks.grant == nil {
		h := a.countAsk(&ref)
		if h.asks < hotKeyAsks {
			return
		}
		ks = a.openKeyIfRoom(d, charge.Key)
		if ks == nil || charge.Cost > ks.shape().Ahead()/2 {
			return
		}
		ks.grant = &grant{wantedAt: h.since, demand: bucket.FloorTokens(float64(charge.Cost) * (hotKeyAsks - 1))}
		a.keysWithGrant.Put(ref, ks)
	}
	ks.grant.addDemand(charge.Cost)
	if !ks.grant.covers(charge.Cost, a.now) {
		a.requestGrant(ks)
	}
}

func (a *Agent) countAsk(ref *bucket.Ref) *hotKeyCounter {
	hash := a.hash(ref)
	h := &a.hotKeys[hash/shardCount%hotKeyCounters]
	if tag := uint32(hash >> 32); h.tag != tag || a.now.Sub(h.since) > bucket.GrantLife {
		*h = hotKeyCounter{tag: tag, since: a.now}
	}
	h.asks++
	return h
}

// requestGrant asks for half as much again as the recent demand would use in a grant's life.
func (a *Agent) requestGrant(ks *keyState) {
	g := ks.grant
	if g.wanting || a.now < g.wantAgainAt || a.draining {
		return
	}
	elapsed := max(a.now.Sub(g.wantedAt), 5*time.Millisecond)
	tokens := max(g.demand, bucket.FloorTokens(1.5*float64(g.demand)*float64(bucket.GrantLife)/float64(elapsed)))
	a.sendItem(wire.Want, 0, wire.Item{Ref: ks.ref, Flags: wire.Permit.If(g.sawZeroCost), Revision: ks.rule.Revision, Amount: tokens})
	g.wanting = true
	g.wantedAt = a.now
	g.demand = 0
	g.sawZeroCost = false
	g.used = false
}

func (a *Agent) onGrant(id uint64, item wire.Item) {
	ks := a.findKey(item.Ref)
	wanted := ks != nil && ks.grant != nil && ks.grant.wanting
	if wanted {
		ks.grant.wanting = false
	}
	switch {
	case id == 0 && wanted:
		ks.grant.wantAgainAt = a.now.Add(wantRetryDelay)
	case id == 0:
	case !wanted || a.draining || item.Revision != ks.rule.Revision:
		a.sendItem(wire.Return, id, item)
	default:
		a.returnGrant(ks)
		g := ks.grant
		g.id = id
		g.tokens = item.Amount
		g.size = item.Amount
		g.permit = item.Flags.Has(wire.Permit)
		g.expires = g.wantedAt.Add(bucket.GrantLife)
		g.remaining = item.Remaining
		g.fullAt = a.now.Add(item.Reset)
		ks.refusal = nil
	}
}

func (a *Agent) onRecall(id uint64, ref bucket.Ref) {
	if ks := a.findKey(ref); ks != nil && ks.grant != nil && ks.grant.id == id {
		a.returnGrant(ks)
		ks.grant.wantAgainAt = a.now.Add(wantRetryDelay)
	}
}

func (a *Agent) returnGrant(ks *keyState) {
	a.lockShard(ks.shard)
	if g := ks.grant; g != nil && g.id != 0 {
		a.sendItem(wire.Return, g.id, wire.Item{Ref: ks.ref, Amount: g.tokens})
		g.id = 0
		g.tokens = 0
	}
}

// tickGrants renews the grants that are in use ahead of need, so that no request has to.
func (a *Agent) tickGrants() {
	for ref, ks := range a.keysWithGrant.All() {
		a.lockShard(ks.shard)
		g := ks.grant
		if a.now >= g.expires {
			a.returnGrant(ks)
		}
		switch {
		case g.id != 0 && g.used && (2*g.tokens < g.size || g.expires.Sub(a.now) < bucket.GrantLife/2):
			a.requestGrant(ks)
		case g.id == 0 && !g.wanting && a.now.Sub(g.wantedAt) > 2*bucket.GrantLife:
			ks.grant = nil
			a.keysWithGrant.Delete(ref)
		}
	}
}

// dropGrants is for when the ledger that made them is gone.
func (a *Agent) dropGrants() {
	for ref, ks := range a.keysWithGrant.All() {
		a.lockShard(ks.shard)
		ks.grant = nil
		a.keysWithGrant.Delete(ref)
	}
}
