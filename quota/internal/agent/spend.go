package agent

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/detmap"
	"github.com/authd-proxy/authd/quota/internal/refund"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxUnsettled bounds the spends that await Settled. Further ones are summed in their keys' shares, and
// reported later.
const maxUnsettled = 1 << 16

// spendState is the spends that are not known to be committed. Every new session sends them again, and the
// ledger skips those that it has charged.
type spendState struct {
	// unsettled is in order: unsettled[i] has the number settled+1+i.
	unsettled []pendingSpend
	// settled is the number of the last spend that is known to be committed.
	settled uint64
	// resets is the resets that this node has heard of. No refund crosses one.
	resets refund.Resets
	// attempts holds the attempts that a ledger has counted, until they are settled.
	attempts detmap.Map[attempt, struct{}]
}

type pendingSpend struct {
	item wire.Item
	// refunds is the reservation that a negative amount belongs to, or nil.
	refunds *quota.Reservation
}

func (s *spendState) lastSpend() uint64 { return s.settled + uint64(len(s.unsettled)) }

// TrySpend charges amount to a node bucket or a grant. If it reports false, the caller must use Spend.
func (a *Agent) TrySpend(d *quota.Definition, key quota.Key, amount int64, now bucket.Time) bool {
	ref := bucket.Ref{Quota: d.ID, Key: key}
	s := &a.shards[a.shardOf(&ref)]
	s.Lock()
	defer s.Unlock()
	ks := s.current(ref)
	if ks == nil || amount < 0 {
		return false
	}
	if ks.nodeBucket != nil {
		ks.nodeBucket.add(amount, now)
		return true
	}
	if !ks.grant.covers(amount, now) {
		return false
	}
	ks.grant.take(&quota.Charge{Cost: amount}, now)
	return true
}

// Spend charges an amount that is known only afterwards, or refunds a negative one in full. To refund a
// charge, use Settle.
func (a *Agent) Spend(d *quota.Definition, key quota.Key, amount int64, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	a.spend(a.currentDefinition(d), key, amount)
}

func (a *Agent) spend(d *quota.Definition, key quota.Key, amount int64) {
	if amount == 0 || d.Measure == quota.Slots {
		return
	}
	if d.Consistency == quota.Node {
		ks := a.openKeyForSpend(d, key)
		a.openNodeBucket(ks)
		ks.nodeBucket.add(amount, a.now)
		a.unpark(ks)
		return
	}
	ref := bucket.Ref{Quota: d.ID, Key: key}
	if ks := a.findKey(ref); ks != nil {
		a.invalidateAfterSpend(ks, amount)
	}
	if !a.onShare && len(a.unsettled) < maxUnsettled {
		a.sendSpend(ref, amount)
	} else {
		a.deferSpend(a.openKeyForSpend(d, key), amount)
	}
}

// invalidateAfterSpend drops the cached refusal and returns the grant if the spend may have made them
// wrong. It does not wait for the ledger's Forget or Recall.
func (a *Agent) invalidateAfterSpend(ks *keyState, amount int64) {
	if ks.refusal != nil && (!ks.refusal.blocked || amount > 0) && a.welcomed {
		ks.refusal = nil
	}
	if g := ks.grant; g != nil && amount > 0 {
		g.addDemand(amount)
		g.remaining = max(0, g.remaining-amount)
		if !wire.HasHeadroom(g.remaining, amount) {
			a.returnGrant(ks)
		}
	}
}

func (a *Agent) sendSpend(ref bucket.Ref, amount int64) {
	a.queueSpend(pendingSpend{item: wire.Item{Ref: ref, Amount: amount}})
}

func (a *Agent) queueSpend(spend pendingSpend) {
	a.unsettled = append(a.unsettled, spend)
	a.sendPendingSpend(a.lastSpend(), spend)
}

func (a *Agent) sendPendingSpend(number uint64, spend pendingSpend) {
	if spend.refunds == nil {
		a.sendItem(wire.Spend, number, spend.item)
		return
	}
	m := a.refundMessage(spend.item, spend.refunds)
	m.ID = number
	a.send(m)
}

func (a *Agent) onSettled(number uint64) {
	if number > a.settled && number <= a.lastSpend() {
		a.unsettled = a.unsettled[number-a.settled:]
		a.settled = number
		if len(a.unsettled) == 0 {
			a.unsettled = nil
		}
		a.reportOwed()
	}
}
