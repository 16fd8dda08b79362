package agent

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

const (
	// hotKeyAsks is the number of asks within bucket.GrantLife that makes a key hot.
	hotKeyAsks     = 4
	hotKeyCounters = 4096
	// wantRetryDelay is how long a node waits to send another Want after it got nothing, or after a
	// Recall.
	wantRetryDelay = 25 * time.Millisecond
	// maxBulkGrowth is the most that a Want for a bulk grant asks, as a multiple of the demand since the last.
	// A few requests at once must not take much of a day's allowance, which a failure would leave spent.
	maxBulkGrowth = 8
)

// hotKeyCounter counts the recent asks of one key without giving it a keyState. Keys that hash to the same
// counter replace each other, which only delays a grant.
type hotKeyCounter struct {
	// tag is the high half of the hash of the key that is being counted.
	tag   uint32
	asks  uint32
	since bucket.Time
}

// grant is the tokens that the ledger has given this node for a hot key, and the demand that sizes the
// next Want.
type grant struct {
	// id is the ledger's number for the grant, or zero while the node holds none.
	id uint64
	// tokens is what is left of size. The ledger has debited all of size already.
	tokens int64
	size   int64
	// ledgerAt is the leader's time when it debited them, which dates the charges that they pay.
	ledgerAt int64
	// permit lets zero-cost charges pass even when tokens is zero.
	permit bool
	// expires is bucket.GrantLife after the Want was sent. The ledger counts the same span from when it
	// got the Want, so the node always stops using a grant before the ledger stops waiting for it.
	expires bucket.Time
	// remaining is what the ledger's bucket held after the grant. With fullAt, it serves only to fill in
	// charges.
	remaining int64
	fullAt    bucket.Time

	// wantedAt is when the last Want was sent.
	wantedAt bucket.Time
	// demand is the tokens that requests have needed since wantedAt.
	demand int64
	// sawZeroCost says that a zero-cost charge has come since wantedAt, so the next Want asks for a
	// permit.
	sawZeroCost bool
	// used says that a charge was paid from the grant since wantedAt. An unused grant is not renewed.
	used bool
	// wanting says that a Want has no answer yet. There is at most one for a key.
	wanting bool
	// wantAgainAt is the earliest time for the next Want.
	wantAgainAt bucket.Time
}

// covers reports whether the grant, which may be nil, can pay cost now.
func (g *grant) covers(cost int64, now bucket.Time) bool {
	return g != nil && g.id != 0 && now < g.expires && (g.tokens >= max(cost, 1) || (cost == 0 && g.permit))
}

func (g *grant) addDemand(cost int64) {
	g.demand = bucket.FloorTokens(float64(g.demand) + float64(cost))
	g.sawZeroCost = g.sawZeroCost || cost == 0
}

func (g *grant) take(charge *quota.Charge, now bucket.Time) {
	g.addDemand(charge.Cost)
	g.tokens -= charge.Cost
	g.used = true
	charge.Paid.LedgerAt = g.ledgerAt
	charge.Remaining = g.remaining + g.tokens
	charge.Reset = max(0, g.fullAt.Sub(now))
}

// runsLow reports whether the grant, which may be nil, is half used and may be renewed now.
func (g *grant) runsLow(now bucket.Time) bool {
	return g != nil && g.id != 0 && 2*g.tokens < g.size && !g.wanting && now >= g.wantAgainAt
}

// renewLowGrants renews the grants that a request has left low. A burst can use up the other half long
// before the next tick.
func (a *Agent) renewLowGrants(keys []*keyState) {
	for _, ks := range keys {
		if ks != nil && ks.grant.runsLow(a.now) {
			a.requestGrant(ks)
		}
	}
}

// noteAsk records the demand of each charge in an ask. If one of them can have no grant, such requests will
// always ask, and a bulk grant for another would only hold tokens idle.
func (a *Agent) noteAsk(ask *pendingAsk) {
	charges := ask.request.Charges
	alwaysAsks := slices.ContainsFunc(ask.charges, func(i int) bool {
		return !bucket.MayGrant(a.currentDefinition(charges[i].Quota), charges[i].Key, charges[i].Cost)
	})
	for _, i := range ask.charges {
		if charge := &charges[i]; !alwaysAsks || bucket.MaxBulkGrant(charge.Quota, charge.Key) == 0 {
			a.noteDemand(charge)
		}
	}
}

// noteDemand records a charge that went to the ledger, and requests a grant if its key is hot.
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
		if ks == nil || !bucket.MayGrant(d, charge.Key, charge.Cost) {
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

// countAsk counts one ask for ref, and returns its counter.
func (a *Agent) countAsk(ref *bucket.Ref) *hotKeyCounter {
	hash := a.hash(ref)
	h := &a.hotKeys[hash/shardCount%hotKeyCounters]
	if tag := uint32(hash >> 32); h.tag != tag || a.now.Sub(h.since) > bucket.GrantLife {
		*h = hotKeyCounter{tag: tag, since: a.now}
	}
	h.asks++
	return h
}

// requestGrant sends a Want for 1.5 times what the recent demand would use within bucket.GrantLife.
func (a *Agent) requestGrant(ks *keyState) {
	g := ks.grant
	if g.wanting || a.now < g.wantAgainAt || a.draining {
		return
	}
	elapsed := max(a.now.Sub(g.wantedAt), 5*time.Millisecond)
	tokens := max(g.demand, bucket.FloorTokens(1.5*float64(g.demand)*float64(bucket.GrantLife)/float64(elapsed)))
	if bucket.MaxBulkGrant(ks.rule.Definition, ks.ref.Key) > 0 {
		tokens = min(tokens, bucket.FloorTokens(maxBulkGrowth*float64(g.demand)))
	}
	a.sendItem(wire.Want, 0, wire.Item{Ref: ks.ref, Flags: wire.Permit.If(g.sawZeroCost), Revision: ks.rule.Revision, Amount: tokens})
	g.wanting = true
	g.wantedAt = a.now
	g.demand = 0
	g.sawZeroCost = false
	g.used = false
}

// onGrant installs a grant in place of the key's last one, whose rest goes back. A grant that the node no
// longer wants goes back at once. An id of zero means that the ledger gave nothing.
func (a *Agent) onGrant(id uint64, ledgerAt int64, item wire.Item) {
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
		g := ks.grant
		// The rest of the last grant was still out when the ledger counted.
		g.remaining = item.Remaining + g.tokens
		a.returnGrant(ks)
		g.id = id
		g.ledgerAt = ledgerAt
		g.tokens = item.Amount
		g.size = item.Amount
		g.permit = item.Flags.Has(wire.Permit)
		g.expires = g.wantedAt.Add(bucket.GrantLife)
		g.fullAt = a.now.Add(item.Reset)
		ks.refusal = nil
	}
}

// onRecall returns the grant with that id. If the node no longer holds it, its Return is on the way
// already.
func (a *Agent) onRecall(id uint64, ref bucket.Ref) {
	if ks := a.findKey(ref); ks != nil && ks.grant != nil && ks.grant.id == id {
		a.returnGrant(ks)
		ks.grant.wantAgainAt = a.now.Add(wantRetryDelay)
	}
}

// returnGrant stops using the key's grant, if there is one, and sends the unused tokens to the ledger.
func (a *Agent) returnGrant(ks *keyState) {
	a.lockShard(ks.shard)
	if g := ks.grant; g != nil && g.id != 0 {
		a.sendItem(wire.Return, g.id, wire.Item{Ref: ks.ref, Amount: g.tokens})
		g.id = 0
		g.tokens = 0
	}
}

// tickGrants returns expired grants, and forgets keys that are no longer hot. It renews a grant that is in
// use when half of its tokens or of its life is gone, so that no request has to wait.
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

// dropGrants discards all grants when the session ends. Their unused tokens are not returned, and stay
// spent.
func (a *Agent) dropGrants() {
	for ref, ks := range a.keysWithGrant.All() {
		a.lockShard(ks.shard)
		ks.grant = nil
		a.keysWithGrant.Delete(ref)
	}
}
