package agent

import (
	"slices"
	"time"

	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxRefusalExtension is the longest that a refusal is remembered beyond its wait. Without
// it, a flood on a bucket that refills every microsecond would ask every time.
const maxRefusalExtension = 10 * time.Millisecond

// maxAsks bounds the requests that wait for the ledger.
const maxAsks = 1 << 17

// askState is the asks that have no answer yet. They keep their numbers from one
// session to the next, so that the ledger can tell which it has charged.
type askState struct {
	// asks holds those that were sent, from number floor on; an answered one is nil.
	asks       []*pendingAsk
	firstAskID uint64
	// openAsks also counts those that wait for a session.
	openAsks int
	spare    []*pendingAsk
}

type pendingAsk struct {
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
		a.finishUnavailable(r)
		return
	}
	ask := a.newAsk(r)
	for i := range r.Charges {
		charge := &r.Charges[i]
		ks := r.keys[i]
		switch {
		case charge.Refused || charge.Quota.Measure == quota.Slots:
		case ks != nil && ks.nodeBucket != nil:
			ks.nodeBucket.reserved += charge.Cost
			r.acquired[i] = true
		default:
			ask.items = append(ask.items, wire.Item{Ref: refOf(charge), Revision: a.currentDefinition(charge.Quota).Revision, Amount: charge.Cost})
			ask.charges = append(ask.charges, i)
		}
	}
	a.startAnswerTimer(r, a.needsLedger(r))
	a.sendAsk(ask)
	for _, i := range ask.charges {
		a.noteDemand(&r.Charges[i])
	}
}

func (a *Agent) newAsk(r *Request) *pendingAsk {
	var ask *pendingAsk
	if last := len(a.spare) - 1; last >= 0 {
		ask = a.spare[last]
		a.spare = a.spare[:last]
	} else {
		ask = &pendingAsk{}
	}
	*ask = pendingAsk{request: r, items: ask.items[:0], charges: ask.charges[:0]}
	r.ask = ask
	a.openAsks++
	return ask
}

func (a *Agent) closeAsk(ask *pendingAsk) {
	ask.request = nil
	if ask.firstSent != 0 {
		a.asks[ask.id-a.firstAskID] = nil
	}
	a.openAsks--
	for len(a.asks) > 0 && a.asks[0] == nil {
		a.asks = a.asks[1:]
		a.firstAskID = a.firstAskID + 1
	}
	if len(a.spare) < 1024 {
		a.spare = append(a.spare, ask)
	}
}

func (a *Agent) sendAsk(ask *pendingAsk) {
	if !a.welcomed {
		return
	}
	m := wire.Message{Kind: wire.Ask, N: int64(a.version), Items: ask.items}
	if ask.firstSent == 0 {
		ask.id = a.firstAskID + uint64(len(a.asks))
		ask.firstSent = a.now
		a.asks = append(a.asks, ask)
		a.stats.Asks++
	} else {
		m.Flags = wire.Resent | wire.Withdrawn.If(ask.request == nil)
		m.Span = a.now.Sub(ask.firstSent)
	}
	m.ID = ask.id
	ask.lastSent = a.now
	a.batchHasAsk = true
	a.send(m)
}

// withdrawAsk parts an ask from its request, and has the ledger refund what it may have charged.
func (a *Agent) withdrawAsk(ask *pendingAsk) {
	ask.request.ask = nil
	ask.request = nil
	if ask.firstSent == 0 {
		a.closeAsk(ask)
	} else {
		a.sendAsk(ask)
	}
}

// unreserve lets go of the tokens that a request had reserved in this node's own buckets.
func (a *Agent) unreserve(r *Request) {
	for i, ks := range r.keys {
		if !r.acquired[i] || r.Charges[i].Quota.Measure == quota.Slots {
			continue
		}
		a.lockShard(ks.shard)
		r.acquired[i] = false
		if ks.nodeBucket != nil {
			ks.nodeBucket.reserved = max(0, ks.nodeBucket.reserved-r.Charges[i].Cost)
			a.unpark(ks)
		}
	}
}

func (a *Agent) onVerdict(m *wire.Message) {
	if m.ID-a.firstAskID >= uint64(len(a.asks)) || a.asks[m.ID-a.firstAskID] == nil {
		return
	}
	ask := a.asks[m.ID-a.firstAskID]
	r := ask.request
	if r == nil && m.Flags.Has(wire.Withdrawn) {
		a.closeAsk(ask)
	}
	if r == nil || len(m.Items) != len(ask.items) {
		return
	}
	a.stats.RoundTrips++
	a.stats.RoundTripTime += a.now.Sub(ask.lastSent)
	decision := a.readVerdict(ask, m)
	for i, ks := range r.keys {
		if r.acquired[i] && decision.Outcome == quota.Admitted && r.Charges[i].Quota.Measure != quota.Slots {
			a.lockShard(ks.shard)
			if ks.nodeBucket != nil {
				ks.nodeBucket.take(&r.Charges[i], a.now)
			}
		}
	}
	a.unreserve(r)
	r.ask = nil
	a.closeAsk(ask)
	a.finish(r, decision)
}

func (a *Agent) readVerdict(ask *pendingAsk, m *wire.Message) quota.Decision {
	charges := ask.request.Charges
	var result localResult
	for n, answer := range m.Items {
		i := ask.charges[n]
		charge := &charges[i]
		charge.Remaining = max(0, answer.Remaining)
		charge.Reset = answer.Reset
		if !answer.Flags.Has(wire.Refused) {
			// If this node's own bucket refuses the next request, the wait must allow for this one too.
			if answer.Wait > 0 && slices.Contains(ask.request.acquired, true) {
				a.cacheRefusal(charge, answer, ask.lastSent)
			}
			continue
		}
		outcome := limitedOrBlocked(answer.BlockedFor > 0)
		wait := max(answer.Wait, answer.BlockedFor)
		if answer.Flags.Has(wire.TooCostly) {
			outcome = quota.TooCostly
			wait = 0
		}
		result.refuse(charges, i, outcome, wait)
		// Where a quota has just gone into shadow or out of it, the ledger's version has decided.
		if m.Flags.Has(wire.Refused) && result.status != statusRefused {
			result.decision = quota.Decision{Outcome: outcome, By: i, RetryAfter: wait}
		}
		charge.BlockStarted = answer.Flags.Has(wire.BlockStarted)
		setBlocked(charge, answer.BlockedFor)
		if !(m.Flags | answer.Flags).Has(wire.NoCache) {
			a.cacheRefusal(charge, answer, ask.lastSent)
		}
	}
	if !m.Flags.Has(wire.Refused) {
		return quota.Decision{}
	}
	return result.decision
}

func (a *Agent) cacheRefusal(charge *quota.Charge, answer wire.Item, asked bucket.Time) {
	d := a.quotas.ByID(charge.Quota.ID)
	if d == nil || d.Revision != answer.Revision {
		return
	}
	ks := a.openKeyIfRoom(d, charge.Key)
	if ks == nil {
		return
	}
	if ks.refusal == nil {
		ks.refusal = &cachedRefusal{}
	}
	lifetime := answer.BlockedFor
	if shape := ks.shape(); lifetime == 0 {
		lifetime = answer.Wait
		if d.Consistency == quota.Cluster && shape.Ahead() >= 1 {
			// The pause must be short beside the time that the bucket takes to fill, or refill would be lost.
			lifetime = max(lifetime, min(maxRefusalExtension, shape.TimeFor(float64(shape.Burst))/8))
		}
	}
	*ks.refusal = cachedRefusal{
		predicted: !answer.Flags.Has(wire.Refused),
		need:      max(charge.Cost, 1), blocked: answer.BlockedFor > 0, epoch: a.epoch.Load(), remaining: charge.Remaining,
		until: asked.Add(lifetime), retryAt: max(a.now.Add(max(answer.Wait, answer.BlockedFor)), asked.Add(lifetime)),
		fullAt: a.now.Add(answer.Reset), receivedAt: a.now,
	}
}

func (a *Agent) onForget(m *wire.Message) {
	a.eachKey(m, func(ks *keyState) { ks.refusal = nil })
}

// eachKey visits the cells that a message is about.
func (a *Agent) eachKey(m *wire.Message, visit func(*keyState)) {
	if !m.Flags.Has(wire.All) {
		for _, item := range m.Items {
			if ks := a.findKey(item.Ref); ks != nil {
				visit(ks)
			}
		}
	} else if qs := a.quotaStates.Get(m.First().Quota); qs != nil {
		for _, ks := range qs.keys {
			a.lockShard(ks.shard)
			visit(ks)
		}
	}
}
