package agent

import (
	"github.com/authd-proxy/authd/quota"
	"github.com/authd-proxy/authd/quota/internal/bucket"
	"github.com/authd-proxy/authd/quota/internal/wire"
)

// maxUnsettled bounds the spends on their way. Further ones add up in their cells.
const maxUnsettled = 1 << 16

// spending is the spends that are not known to be committed. They are numbered
// from settled+1 on, and every new session hears them again.
type spending struct {
	unsettled []wire.Item
	settled   uint64
}

func (s *spending) lastSpend() uint64 { return s.settled + uint64(len(s.unsettled)) }

// TrySpend charges amount from what the node has in hand, or leaves it to Spend.
func (a *Agent) TrySpend(d *quota.Definition, key quota.Key, amount int64, now bucket.Time) bool {
	ref := bucket.Ref{Quota: d.ID, Key: key}
	s := &a.shards[a.shardOf(&ref)]
	s.Lock()
	defer s.Unlock()
	c := s.cells[ref]
	if c == nil || amount < 0 {
		return false
	}
	if c.own != nil {
		c.own.add(amount, now)
		return true
	}
	if !c.grant.covers(amount, now) {
		return false
	}
	c.grant.take(&quota.Charge{Cost: amount}, now)
	return true
}

// Spend charges an amount that is known only afterwards, or refunds a negative one.
func (a *Agent) Spend(d *quota.Definition, key quota.Key, amount int64, now bucket.Time) {
	a.lock(now)
	defer a.unlock()
	a.spend(a.current(d), key, amount)
}

func (a *Agent) spend(d *quota.Definition, key quota.Key, amount int64) {
	if amount == 0 || d.Measure == quota.Slots {
		return
	}
	if d.Consistency == quota.Node {
		c := a.openBucket(d, key)
		a.openOwn(c)
		c.own.add(amount, a.now)
		a.unpark(c)
		return
	}
	ref := bucket.Ref{Quota: d.ID, Key: key}
	if c := a.find(ref); c != nil {
		a.noteSpend(c, amount)
	}
	if !a.onShare && len(a.unsettled) < maxUnsettled {
		a.report(ref, amount)
	} else {
		a.owe(a.openBucket(d, key), amount)
	}
}

// noteSpend drops what the spend may have made untrue, without waiting to hear so from the ledger.
func (a *Agent) noteSpend(c *cell, amount int64) {
	if c.refusal != nil && (!c.refusal.blocked || amount > 0) && a.welcomed {
		c.refusal = nil
	}
	if g := c.grant; g != nil && amount > 0 {
		g.note(amount)
		g.remaining = max(0, g.remaining-amount)
		if !wire.Ample(g.remaining, amount) {
			a.giveBack(c)
		}
	}
}

func (a *Agent) report(ref bucket.Ref, amount int64) {
	item := wire.Item{Ref: ref, Amount: amount}
	a.unsettled = append(a.unsettled, item)
	a.tell(wire.Spend, a.lastSpend(), item)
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
